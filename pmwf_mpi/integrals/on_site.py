"""The PAW terms in the means of the probes."""

import numpy as np

from pmwf_mpi.charges.waves import EVERY_ORBITAL, Listed
from pmwf_mpi.common.arrays import Array, product, split, squared, with_precision
from pmwf_mpi.integrals.probes import Probes
from pmwf_mpi.orbitals.bloch import BlochOrbitals

# An orbital whose projections on an atom have a smaller square gets no true on-site term there.
NEGLIGIBLE_PROJECTION = 1e-7


class OnSite:
    """Sums over some atoms, for each cell R and orbital n.

    `nucleus_zRn` puts each atom's charge P† ΔS P at its nucleus, as the objectives do.
    `shape_zRn` is what that leaves out of P† (⟨φ|f|φ⟩ - ⟨φ̃|f|φ̃⟩) P; it stays 0 if the sums
    are only `for_density`.
    """

    def __init__(
        self, orbitals: BlochOrbitals, probes: Probes, n_orbitals: int, for_density: bool = False
    ) -> None:
        self._projectors = orbitals.projectors
        self._has_shapes = bool(orbitals.projectors.augmentations) and not for_density
        self._n_components = orbitals.n_components
        self._probes = probes
        self._values_az = probes.at(orbitals.atoms.positions)
        self._changes: dict[int, Array] = {}
        self.nucleus_zRn = np.zeros((len(probes), len(orbitals.mesh), n_orbitals))
        self.shape_zRn = np.zeros_like(self.nucleus_zRn)
        self.charge_a = np.zeros(len(orbitals.atoms))

    def add(self, atoms: Array, p_Rin: Array, listed: Listed = EVERY_ORBITAL) -> None:
        """From the projections of these atoms, one after another, as [R, i, s and listed n]."""
        projectors = self._projectors
        n_cells, _, n_columns = p_Rin.shape
        nucleus_zx = np.zeros((len(self._probes), n_cells * n_columns))
        shape_zx = np.zeros_like(nucleus_zx)
        for atom in atoms:
            overlap_ii = with_precision(projectors.overlaps[projectors.kinds[atom]], p_Rin.dtype)
            own_Rin, p_Rin = p_Rin[:, : len(overlap_ii)], p_Rin[:, len(overlap_ii) :]
            if not own_Rin.size:
                continue
            p_ix = own_Rin.swapaxes(0, 1).reshape(len(overlap_ii), -1)
            charge_x = (p_ix.conj() * product(overlap_ii, p_ix)).real.sum(axis=0)
            nucleus_zx += self._values_az[atom, :, None] * charge_x
            self.charge_a[atom] = charge_x.sum(dtype=float)
            if self._has_shapes:
                near = np.flatnonzero(squared(p_ix).sum(axis=0) > NEGLIGIBLE_PROJECTION)
                shape_zx[:, near] += self._shape_terms(atom, p_ix.take(near, axis=1))
        for total_zRn, part_zx in ((self.nucleus_zRn, nucleus_zx), (self.shape_zRn, shape_zx)):
            part_zRsn = split(split(part_zx, 1, n_cells), 2, self._n_components)
            total_zRn[:, :, listed] += part_zRsn.sum(axis=2)

    def _shape_terms(self, atom: int, p_ix: Array) -> Array:
        kind = self._projectors.kinds[atom]
        if kind not in self._changes:
            change_zii = self._projectors.augmentations[kind].matrices(self._probes.near_origin)
            self._changes[kind] = with_precision(change_zii, p_ix.dtype)
        change_zx = np.einsum("ix,zix->zx", p_ix.conj(), product(self._changes[kind], p_ix)).real
        return self._probes.moved(change_zx, self._values_az[atom])

"""The functions of position whose means give an orbital's norm, centre and spread."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from pmwf_mpi.common.arrays import Array, product, squared, with_precision
from pmwf_mpi.crystal.lattice import Stencil
from pmwf_mpi.crystal.vacuum import Vacuum
from pmwf_mpi.orbitals.bloch import BlochOrbitals

# An orbital whose projections on an atom have a smaller square gets no true on-site term there.
NEGLIGIBLE_PROJECTION = 1e-7


@dataclass(frozen=True)
class Probes:
    """Along the axis z: 1; the real and imaginary part of each exp(-iG·r); r⊥; and r⊥².

    The last two are left out if there is no vacuum.
    """

    stencil: Stencil
    vacuum: Vacuum

    def __len__(self) -> int:
        return self.waves.stop + 4 * bool(self.vacuum)

    @property
    def waves(self) -> slice:
        return slice(1, 1 + 2 * len(self.stencil.weights))

    @property
    def across(self) -> slice:
        return slice(self.waves.stop, self.waves.stop + 3)

    def at(self, positions_pv: Array) -> Array:
        """Their values, as [p, z]."""
        across = []
        if self.vacuum:
            across = [side.across(positions_pv) for side in self.vacuum.sides()]
        return self._table(positions_pv, across)

    def near_origin(self, offsets_pv: Array) -> Array:
        """Their change from r = 0, with no regard to the cuts."""
        values_pz = self._table(offsets_pv, [offsets_pv @ self.vacuum.across_vv])
        values_pz[:, 0] = 0
        values_pz[:, self.waves][:, ::2] -= 1
        return values_pz

    def _table(self, positions_pv: Array, across: list[Array]) -> Array:
        """With the mean over some choices of r⊥."""
        values_pz = np.ones((len(positions_pv), len(self)))
        values_pz[:, self.waves] = self.stencil.phases(positions_pv).view(float)
        if self.vacuum:
            values_pz[:, self.across] = np.mean(across, axis=0)
            values_pz[:, -1] = np.einsum("xpv,xpv->p", across, across) / len(across)
        return values_pz

    def moved(self, change_zx: Array, values_z: Array) -> Array:
        """From means of `near_origin` about an atom to those of `at`, given its values there."""
        moved_zx = change_zx.astype(float)
        wave_gx = change_zx[self.waves][::2] + 1j * change_zx[self.waves][1::2]
        wave_gx = wave_gx * np.ascontiguousarray(values_z[self.waves]).view(complex)[:, None]
        moved_zx[self.waves][::2] = wave_gx.real
        moved_zx[self.waves][1::2] = wave_gx.imag
        if self.vacuum:
            moved_zx[-1] += 2 * values_z[self.across] @ change_zx[self.across]
        return moved_zx

    def complex_waves(self, sums_zRn: Array, cells_Rv: Array) -> Array:
        """Z^g_nn as [n, g], from sums over each cell in coordinates of its own."""
        wave_gRn = sums_zRn[self.waves][::2] + 1j * sums_zRn[self.waves][1::2]
        return np.einsum("Rg,gRn->ng", self.stencil.phases(cells_Rv), wave_gRn)


@dataclass
class OnSite:
    """The PAW terms of some atoms in the probes' means, for each cell R and orbital n.

    `nucleus_zRn` puts each atom's charge P† ΔS P at its nucleus, as the objectives do.
    `shape_zRn` is what that leaves out of P† (⟨φ|f|φ⟩ - ⟨φ̃|f|φ̃⟩) P.
    """

    nucleus_zRn: Array
    shape_zRn: Array
    charge_a: Array

    def __add__(self, other: "OnSite") -> "OnSite":
        nucleus_zRn = self.nucleus_zRn + other.nucleus_zRn
        return OnSite(nucleus_zRn, self.shape_zRn + other.shape_zRn, self.charge_a + other.charge_a)


def on_site_terms(orbitals: BlochOrbitals, probes: Probes, atoms: Array, p_Rin: Array) -> OnSite:
    """From the projections of these `atoms`, one after another, as [R, i, s and n]."""
    projectors = orbitals.projectors
    n_cells, _, n_columns = p_Rin.shape
    nucleus_zx = np.zeros((len(probes), n_cells * n_columns))
    shape_zx = np.zeros_like(nucleus_zx)
    charge_a = np.zeros(len(orbitals.atoms))
    values_az = probes.at(orbitals.atoms.positions)

    @cache
    def matrices(kind: int) -> Array:
        change_zii = projectors.augmentations[kind].matrices(probes.near_origin)
        return with_precision(change_zii, p_Rin.dtype)

    for atom in atoms:
        kind = projectors.kinds[atom]
        overlap_ii = with_precision(projectors.overlaps[kind], p_Rin.dtype)
        own_Rin, p_Rin = np.split(p_Rin, [len(overlap_ii)], axis=1)
        if not own_Rin.size:
            continue
        p_ix = own_Rin.swapaxes(0, 1).reshape(len(overlap_ii), -1)
        charge_x = (p_ix.conj() * product(overlap_ii, p_ix)).real.sum(axis=0)
        nucleus_zx += np.outer(values_az[atom], charge_x)
        charge_a[atom] = charge_x.sum(dtype=float)
        if projectors.augmentations:
            near = np.flatnonzero(squared(p_ix).sum(axis=0) > NEGLIGIBLE_PROJECTION)
            p_ix = p_ix[:, near]
            change_zx = (p_ix.conj() * product(matrices(kind), p_ix)).real.sum(axis=1)
            shape_zx[:, near] += probes.moved(change_zx, values_az[atom])
    shape = (len(probes), n_cells, orbitals.n_components, n_columns // orbitals.n_components)
    nucleus_zRn = nucleus_zx.reshape(shape).sum(axis=2)
    return OnSite(nucleus_zRn, shape_zx.reshape(shape).sum(axis=2), charge_a)

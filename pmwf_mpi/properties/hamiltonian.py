"""The Hamiltonian in the localized basis. The axis P runs over the pairs (m, n) of orbitals."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import scipy
from ase import Atoms
from ase.geometry import minkowski_reduce
from numpy.typing import ArrayLike

from pmwf_mpi.common.arrays import Array, bloch_phase, dagger
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.crystal.mesh import Mesh
from pmwf_mpi.result import Result

# Replicas whose distances differ by less (Å) share a hopping, so that small errors in the centres
# do not break a symmetry of the bands.
TIE = 0.005


@dataclass(eq=False)
class Hamiltonian:
    """matrices[i, m, n] = ⟨ψ_m,0|H|ψ_n,R⟩ in eV, for the lattice vector R = cells[i]."""

    cells: Array
    matrices: Array

    def bands(self, kpoints: ArrayLike) -> Array:
        """The eigenvalues of Σ_R exp(ik·R) H(R) as [k, band], for reduced k-points."""
        phases_kR = bloch_phase(np.atleast_2d(kpoints) @ self.cells.T)
        energies_kb = []
        for phases_R in phases_kR:  # one at a time, since H(k) on a long path can fill the memory
            h_mn = np.tensordot(phases_R, self.matrices, axes=1)
            energies_kb.append(np.linalg.eigvalsh(h_mn))
        return np.array(energies_kb)


def hamiltonian(result: Result, spin: int | None = None) -> Hamiltonian:
    """The Hamiltonian between the orbitals of one spin; by default the first."""
    channel = result.channel(spin)
    if not channel.orbitals:
        raise InputError(f"spin {channel.spin} has no orbitals, and so no Hamiltonian.")
    h_kmn = dagger(channel.W) @ (channel.eigenvalues[:, :, None] * channel.W)
    return on_replicas(h_kmn, channel.centres, result.atoms, result.mesh)


def on_replicas(h_kmn: Array, centres_nv: Array, atoms: Atoms, mesh: Mesh) -> Hamiltonian:
    """H(R) on minimal-distance replicas.

    The mesh fixes R only up to a vector T of the supercell. Each element goes to the R + T that
    bring its two centres closest, the Wigner-Seitz cell of that pair, in equal parts: Pizzi et
    al., J. Phys.: Condens. Matter 32, 165902 (2020). On a shifted mesh,
    H(R + T) = exp(-ik·T) H(R).
    """
    n_orbitals = len(centres_nv)
    h_RP = _on_mesh_cells(h_kmn, mesh)
    origins_x, pairs_x, translations_xc = _nearest_replicas(centres_nv, atoms, mesh)

    counts_RP = np.zeros(h_RP.shape, int)
    np.add.at(counts_RP, (origins_x, pairs_x), 1)
    h_RP /= counts_RP
    phases_x = bloch_phase(-translations_xc @ mesh.kpoints[0])
    hoppings_x = h_RP[origins_x, pairs_x] * phases_x

    cells_xc = mesh.cells[origins_x] + translations_xc
    cells_Rc, places_x = np.unique(cells_xc, axis=0, return_inverse=True)
    matrices_RP = np.zeros((len(cells_Rc), n_orbitals**2), complex)
    matrices_RP[places_x.ravel(), pairs_x] = hoppings_x
    return Hamiltonian(cells_Rc, matrices_RP.reshape(-1, n_orbitals, n_orbitals))


def _on_mesh_cells(h_kmn: Array, mesh: Mesh) -> Array:
    """H(R) = (1/N_k) Σ_k exp(-ik·R) W^k† ε^k W^k as [R, P], for the cells of the mesh.

    Marzari, Mostofi, Yates, Souza and Vanderbilt, Rev. Mod. Phys. 84, 1419 (2012).
    """
    h_kkkP = h_kmn.reshape(*mesh.size, -1)
    h_RRRP = scipy.fft.fftn(h_kkkP, axes=(0, 1, 2), norm="forward")
    return h_RRRP.reshape(len(mesh), -1) * mesh.twist.conj()[:, None]


def _nearest_replicas(centres_nv: Array, atoms: Atoms, mesh: Mesh) -> tuple[Array, Array, Array]:
    """Each (R, P, T) for which |R + T + r_n - r_m| is least, as three lists; T is in cells."""
    cell_cv = atoms.cell.array
    periodic_c = atoms.pbc | (abs(mesh.supercell).sum(axis=1) > 1)
    reduced, change_cc = minkowski_reduce(mesh.supercell @ cell_cv, periodic_c)
    supercell_cv = np.array(reduced)
    supercell_cc = change_cc @ mesh.supercell

    apart_Pv = (centres_nv - centres_nv[:, None]).reshape(-1, 3)
    vectors_RPv = (mesh.cells @ cell_cv)[:, None] + apart_Pv
    wraps_RPc = (vectors_RPv @ np.linalg.inv(supercell_cv)).round().astype(int)
    wraps_RPc *= periodic_c
    vectors_RPv -= wraps_RPc @ supercell_cv

    # The supercell is reduced, so the search need only cover its neighbours.
    steps_gc = _neighbour_steps(periodic_c)
    nearest_gRP = _are_shortest(vectors_RPv, steps_gc @ supercell_cv)
    steps_x, origins_x, pairs_x = np.nonzero(nearest_gRP)
    supercells_xc = steps_gc[steps_x] - wraps_RPc[origins_x, pairs_x]
    return origins_x, pairs_x, supercells_xc @ supercell_cc


def _neighbour_steps(periodic_c: Array) -> Array:
    """All steps of -1, 0 or 1 along the periodic axes."""
    choices_c = [range(-reach, reach + 1) for reach in periodic_c.astype(int)]
    return np.array(list(product(*choices_c)))


def _are_shortest(vectors_RPv: Array, shifts_gv: Array) -> list[Array]:
    """For each shift, the vectors that no other shift makes shorter."""

    # Computed twice, because the lengths for all shifts take up to 27 times the memory.
    def lengths(shift_v: Array) -> Array:
        return np.linalg.norm(vectors_RPv + shift_v, axis=2)

    shortest_RP = np.full(vectors_RPv.shape[:2], np.inf)
    for shift_v in shifts_gv:
        np.minimum(shortest_RP, lengths(shift_v), out=shortest_RP)
    return [lengths(shift_v) < shortest_RP + TIE for shift_v in shifts_gv]

"""Matching two sets of localized orbitals of one input."""

from dataclasses import dataclass

import numpy as np
import scipy

from pmwf_mpi.common.arrays import Array, dagger, squared
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.crystal.mesh import Mesh
from pmwf_mpi.result import Channel, Result


@dataclass(eq=False)
class Comparison:
    """pairs[i] are the indices of two matching orbitals, and overlaps[i] is |⟨ψ|ψ'⟩|²."""

    pairs: Array
    overlaps: Array

    @property
    def r_max(self) -> float:
        """max_n |R_nn|, with R_nn = |⟨ψ_n|ψ'_n⟩|² - 1."""
        residuals_n = self.overlaps - 1
        return float(abs(residuals_n).max(initial=0))

    @property
    def r_rms(self) -> float:
        """√(Σ_n R_nn² / N)."""
        residuals_n = self.overlaps - 1
        if not len(residuals_n):
            return 0.0
        return float(np.sqrt(np.mean(residuals_n**2)))


def compare(first: Result, second: Result, spin: int | None = None) -> Comparison:
    """Pair the orbitals so that the sum of their squared overlaps is largest.

    The measures R_max and R_rms are those of Jónsson, Lehtola, Puska and Jónsson,
    J. Chem. Theory Comput. 13, 460 (2017).
    """
    if not first.provenance.identity.has_bands_of(second.provenance.identity):
        raise InputError(
            "the two results come from different inputs, so they share no canonical orbitals. "
            "Compare two runs on the same file, and with the same --spin-orbit."
        )
    bra = first.channel(spin)
    ket = second.channel(bra.spin)
    if not (bra.orbitals and ket.orbitals):
        return Comparison(pairs=np.zeros((0, 2), int), overlaps=np.zeros(0))
    overlaps_mn = _best_overlaps(bra, ket, first.mesh)
    rows, columns = scipy.optimize.linear_sum_assignment(overlaps_mn, maximize=True)
    return Comparison(pairs=np.column_stack([rows, columns]), overlaps=overlaps_mn[rows, columns])


def _best_overlaps(bra: Channel, ket: Channel, mesh: Mesh) -> Array:
    """max_R |⟨ψ_m,0|ψ'_n,R⟩|², with ⟨ψ_m,0|ψ'_n,R⟩ = (1/N_k) Σ_k exp(-ik·R) (W^k† W'^k)_mn."""
    common_b = np.intersect1d(np.arange(*bra.bands), np.arange(*ket.bands))
    bra_kbm = bra.W[:, common_b - bra.bands[0]]
    ket_kbn = ket.W[:, common_b - ket.bands[0]]
    overlaps_kmn = dagger(bra_kbm) @ ket_kbn

    # The mesh's three axes stand apart for the transform.
    mesh_axes = (0, 1, 2)
    overlaps_kkkmn = overlaps_kmn.reshape(*mesh.size, bra.orbitals, ket.orbitals)
    overlaps_RRRmn = scipy.fft.fftn(overlaps_kkkmn, axes=mesh_axes, norm="forward")
    return squared(overlaps_RRRmn).max(axis=mesh_axes)

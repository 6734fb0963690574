"""Testing on a file's plane-wave orbitals whether they have a symmetry operation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from pmwf_mpi.common.arrays import Array, batches, bloch_phase, merged, squared
from pmwf_mpi.crystal.mesh import TOLERANCE
from pmwf_mpi.crystal.spin import REVERSAL_ST, spinor_rotation
from pmwf_mpi.crystal.symmetry import Operation
from pmwf_mpi.orbitals.bands import HALF_FULL
from pmwf_mpi.orbitals.bloch import Read
from pmwf_mpi.orbitals.grids import find_waves

# Bands with a smaller occupation add too little to the test to be worth reading.
MIN_OCCUPATION = 1e-3
# Bands in memory at a time
BATCH_SIZE = 16
# A true operation changes the probe's weight only as far as the orbitals are unconverged.
WEIGHT_TOLERANCE = 0.01
# Spinors are tested at this many k-points, by this many bands at each.
PROBED_KPOINTS = 3
PROBED_BANDS = 6
# eV. Bands this close to another belong to its level.
LEVEL_WIDTH = 0.01


@dataclass
class Waves:
    """The orbitals at a file's own k-points."""

    cell_cv: Array
    kpoints_kc: Array
    miller: Callable[[int], Array]
    eigenvalues_skb: Array
    occupations_skb: Array
    read: Read


def _kept_kpoints(file: Waves, operation: Operation, sign: int) -> Array:
    shifts_kc = sign * file.kpoints_kc @ operation.inverse - file.kpoints_kc
    return np.flatnonzero(abs(shifts_kc - shifts_kc.round()).max(axis=1) < TOLERANCE)


def _image(file: Waves, operation: Operation, k: int, sign: int, c_xG: Array) -> Array:
    """Of scalar functions at a k-point that the operation keeps; `sign` < 0 conjugates them."""
    kpoint_c = file.kpoints_kc[k]
    miller_Gc = file.miller(k)
    waves_Gc = sign * (miller_Gc + kpoint_c) @ operation.inverse
    source_G, present_G = find_waves((waves_Gc - kpoint_c).round(), miller_Gc)
    if sign < 0:
        c_xG = c_xG.conj()
    return (c_xG * bloch_phase(-waves_Gc @ operation.translation))[..., source_G] * present_G


class ScalarProbes:
    """A random occupied orbital χ for each spin and k-point, with which to test operations."""

    def __init__(self, file: Waves) -> None:
        self._file = file
        self._read = file.read
        self._probe = cache(self._make_probe)

    def allow(self, operation: Operation) -> bool:
        """Test at the first k-point that the operation keeps, if need be with time reversal.

        Where it keeps none, there is nothing to test.
        """
        for sign in (1, -1):
            for k in _kept_kpoints(self._file, operation, sign)[:1]:
                return self._keeps_occupied_space(operation, int(k), sign)
        return True

    def _keeps_occupied_space(self, operation: Operation, k: int, sign: int) -> bool:
        """Whether Σ_b f_b |⟨χ|φ_b⟩|² is the same for χ and its image."""
        for spin in range(len(self._file.eigenvalues_skb)):
            probe_G, probe_weight = self._probe(spin, k)
            image_G = _image(self._file, operation, k, sign, probe_G)
            image_spin = spin
            if operation.flips_spin:
                image_spin = 1 - spin

            image_weight = self._weight(image_spin, k, image_G)
            if abs(image_weight - probe_weight) > WEIGHT_TOLERANCE * probe_weight:
                return False
        return True

    def _make_probe(self, spin: int, k: int) -> tuple[Array, float]:
        """χ and its weight."""
        f_b = self._file.occupations_skb[spin, k]
        mixture_b = f_b * np.random.default_rng(0).standard_normal(len(f_b))
        probe_G = np.zeros(len(self._file.miller(k)), complex)
        for bands in _occupied_batches(f_b):
            probe_G += mixture_b[bands] @ self._read(spin, k, bands).coefficients[:, 0]
        return probe_G, self._weight(spin, k, probe_G)

    def _weight(self, spin: int, k: int, chi_G: Array) -> float:
        f_b = self._file.occupations_skb[spin, k]
        weight = 0.0
        for bands in _occupied_batches(f_b):
            c_bG = self._read(spin, k, bands).coefficients[:, 0]
            weight += f_b[bands] @ squared(c_bG @ chi_G.conj())
        return weight


class SpinorProbes:
    """A true operation takes each band into its own level.

    The occupied space as a whole would not do: where both spins of a ferromagnet's bands are
    full, time reversal keeps it. An operation that keeps no k-point holds if it is `trusted`.
    """

    def __init__(self, file: Waves, trusted: bool) -> None:
        self._file = file
        self._read = file.read
        self._trusted = trusted

    def allow(self, operation: Operation) -> bool:
        verdict = self.test(operation)
        if verdict is None:
            return self._trusted
        return verdict

    def test(self, operation: Operation) -> bool | None:
        """None if the operation keeps no k-point."""
        turn_st = spinor_rotation(operation.cartesian(self._file.cell_cv))
        sign = 1
        if operation.flips_spin:
            sign = -1
            turn_st = REVERSAL_ST @ turn_st.conj()
        kept = _kept_kpoints(self._file, operation, sign)[:PROBED_KPOINTS].tolist()
        for k in kept:
            for band in self._probed_bands(k):
                (c_sG,) = self._read(0, k, slice(band, band + 1)).coefficients
                image_sG = turn_st @ _image(self._file, operation, k, sign, c_sG)
                if not self._is_in_level(image_sG.ravel(), k, band):
                    return False
        return bool(kept) or None

    def _probed_bands(self, k: int) -> list[int]:
        """Occupied ones, from the lowest to the highest; a smeared level may lack its top."""
        n_full = max(int((self._file.occupations_skb[0, k] > HALF_FULL).sum()), 1)
        return np.unique(np.linspace(0, n_full - 1, PROBED_BANDS).astype(int)).tolist()

    def _is_in_level(self, image_x: Array, k: int, band: int) -> bool:
        """By least squares, since pseudo-orbitals are not orthonormal."""
        energy_b = self._file.eigenvalues_skb[0, k]
        level = np.flatnonzero(abs(energy_b - energy_b[band]) < LEVEL_WIDTH)
        c_bx = merged(self._read(0, k, slice(int(level[0]), int(level[-1]) + 1)).coefficients, 1)
        if not np.isfinite(c_bx).all():
            return True  # the check of the norms names the band
        rest_x = image_x - np.linalg.lstsq(c_bx.T, image_x)[0] @ c_bx
        return bool(squared(rest_x).sum() <= WEIGHT_TOLERANCE * squared(image_x).sum())


def _occupied_batches(f_b: Array) -> list[slice]:
    last_band = int(np.flatnonzero(f_b > MIN_OCCUPATION).max(initial=-1))
    return list(batches(0, last_band + 1, BATCH_SIZE))

"""Choosing the bands of each spin channel."""

from dataclasses import dataclass

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.crossings import may_cross
from pmwf_mpi.orbitals.shells import core_counts

# Bands closer than this (eV) count as touching: which of them is chosen is then a matter of chance.
SMALL_GAP = 0.05

# A band counts as occupied above this.
HALF_FULL = 0.5

# Occupations this close to 0 or 1 are exact, up to rounding.
EXACT_OCCUPATION = 1e-6

# Smearing moves an insulator's occupations by less than this; more is a partly filled band.
ORDINARY_SMEARING = 0.25

USE_SHELLS = "--shells auto makes orbitals from entangled bands."


@dataclass(frozen=True)
class BandSet:
    """The bands start..stop of one spin; `filled` if they are exactly the occupied ones."""

    spin: int
    start: int
    stop: int
    filled: bool = False

    def __len__(self) -> int:
        return self.stop - self.start

    @property
    def slice(self) -> slice:
        return slice(self.start, self.stop)


def occupied_bands(orbitals: BlochOrbitals, spin: int) -> BandSet:
    """All bands that hold charge at any k-point."""
    f_kb = orbitals.occupations[spin]
    charged_b = (abs(f_kb) > EXACT_OCCUPATION).any(axis=0)
    stop = int(np.flatnonzero(charged_b).max(initial=-1)) + 1
    filled = (abs(f_kb[:, :stop] - 1) < EXACT_OCCUPATION).all()
    return BandSet(spin, 0, stop, bool(filled))


def core_orbitals_of_atoms(orbitals: BlochOrbitals, bands: BandSet) -> Array:
    """How many each atom has in these bands; a shell has twice as many spinors as orbitals."""
    n_skipped = bands.start // orbitals.n_components
    return orbitals.n_components * core_counts(orbitals.atoms.numbers, orbitals.valence, n_skipped)


def are_the_occupied(orbitals: BlochOrbitals, bands: BandSet) -> bool:
    """Whether these bands are full and all others empty, apart from ordinary smearing."""
    deviations_kb = orbitals.occupations[bands.spin].copy()
    deviations_kb[:, bands.slice] -= 1
    return bool(abs(deviations_kb).max() < ORDINARY_SMEARING)


def choose_bands(orbitals: BlochOrbitals, spin: int | None, bands: slice | None) -> list[BandSet]:
    """The bands to localize; by default the occupied ones of every spin."""
    if spin is None:
        return [_choose(orbitals, each, bands) for each in range(orbitals.n_spins)]
    if spin and orbitals.n_components == 2:
        raise InputError(f"{orbitals.name} gives spinors, which are one channel. Leave out --spin.")
    if spin >= orbitals.n_spins:
        raise InputError(f"{orbitals.name} has one spin channel. Leave out --spin, or use 0.")
    return [_choose(orbitals, spin, bands)]


def _choose(orbitals: BlochOrbitals, spin: int, bands: slice | None) -> BandSet:
    if bands is None:
        start = 0
        stop = _count_full(orbitals, spin)
    else:
        start, stop = _given(orbitals, bands)
    occupied = occupied_bands(orbitals, spin)
    filled = occupied.filled and start == 0 and stop == occupied.stop
    return BandSet(spin, start, stop, filled)


def _count_full(orbitals: BlochOrbitals, spin: int) -> int:
    """The number of occupied bands, which must be the lowest ones at every k-point."""
    full_kb = orbitals.occupations[spin] > HALF_FULL
    counts_k = full_kb.sum(axis=1)
    fewest = int(counts_k.min())
    most = int(counts_k.max())
    if fewest != most:
        raise InputError(
            f"{orbitals.name}: spin {spin} has from {fewest} to {most} occupied "
            "bands, depending on the k-point, as in a metal. --atoms needs the same number "
            f"everywhere; choose it with --bands START:STOP, e.g. --bands 0:{fewest}."
        )
    if not full_kb[:, :most].all():
        raise InputError(
            f"{orbitals.name}: spin {spin} has empty bands below occupied ones. "
            "Choose the bands with --bands START:STOP."
        )
    return most


def _given(orbitals: BlochOrbitals, bands: slice) -> tuple[int, int]:
    count = orbitals.eigenvalues.shape[2]
    start, stop, _ = bands.indices(count)
    # `indices` clips silently, so the ends are checked as they were given.
    furthest = max(abs(bands.start or 0), abs(bands.stop or 0))
    if start >= stop or furthest > count:
        raise InputError(
            f"--bands must select at least one of the {count} bands of {orbitals.name}, and no "
            f"more than 0:{count}."
        )
    return start, stop


def band_warnings(orbitals: BlochOrbitals, bands: BandSet, by_occupation: bool) -> list[str]:
    """Warn where the chosen bands touch others, or are only partly filled."""
    warnings = _gap_warnings(orbitals, bands)
    if warnings and orbitals.atoms.pbc.any():
        warnings[-1] += f" {USE_SHELLS}"
    elif not by_occupation:
        warnings += _entanglement_warnings(orbitals, bands)
    f_kb = orbitals.occupations[bands.spin]
    whole_kb = f_kb > HALF_FULL
    deviation = abs(f_kb - whole_kb).max()
    if by_occupation and deviation > ORDINARY_SMEARING:
        warnings.append(
            f"spin {bands.spin}: occupations are up to {deviation:.2f} from 0 or 1. The "
            f"{len(bands)} bands that are more than half full are localized."
        )
    return warnings


def _entanglement_warnings(orbitals: BlochOrbitals, bands: BandSet) -> list[str]:
    """Bands can cross between the points of a mesh, unless a gap parts them at all of those."""
    if len(orbitals.mesh) == 1:
        return []
    energies_kb = orbitals.eigenvalues[bands.spin]
    for edge in (bands.start, bands.stop):
        if 0 < edge < energies_kb.shape[1]:
            doubtful = energies_kb[:, edge].min() < energies_kb[:, edge - 1].max()
        else:  # nothing is known of the next band
            doubtful = edge > 0 and (orbitals.occupations[bands.spin, :, -1] < HALF_FULL).any()
        if doubtful:
            return [
                f"spin {bands.spin}: no gap is seen between bands {edge - 1} and {edge}, so "
                f"--bands may cut through entangled bands, which interpolate badly. {USE_SHELLS}"
            ]
    return []


def _gap_warnings(orbitals: BlochOrbitals, bands: BandSet) -> list[str]:
    if not len(bands):
        return []
    energies_kb = orbitals.eigenvalues[bands.spin]
    warnings = []
    for edge in (bands.start, bands.stop):
        if not 0 < edge < energies_kb.shape[1]:
            continue
        gap = (energies_kb[:, edge] - energies_kb[:, edge - 1]).min()
        if abs(gap) < SMALL_GAP:
            warnings.append(
                f"spin {bands.spin}: the gap between bands {edge - 1} and {edge} vanishes "
                f"({gap:.3f} eV), so the orbitals may be poorly localized or not unique."
            )
    if not warnings and may_cross(orbitals, bands.spin, bands.stop):
        warnings.append(
            f"spin {bands.spin}: the gap above band {bands.stop - 1} may close between the "
            "points of the mesh, as in graphene: a loop of k-points has a Berry phase of π. The "
            "orbitals are then poorly localized, and a polarization has no meaning."
        )
    return warnings

"""Which orbitals are wanted of entangled bands, and which bands they are made of."""

from dataclasses import dataclass
from math import ceil, inf

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.orbitals.bands import BandSet, choose_bands, core_orbitals_of_atoms
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.fermi import band_edges, counts_differ, fermi_level, is_metal
from pmwf_mpi.orbitals.shells import valence_shells
from pmwf_mpi.problem.options import Options
from pmwf_mpi.problem.parsers import AUTO, OTHER_ELEMENTS, SHELL_LETTERS

Window = tuple[float, float]

WHOLE_RANGE = (-inf, inf)
# eV above the zero; the frozen window ends here by default.
FROZEN_TOP = 2.0
# The bands beyond the valence orbitals, as (a number, a part of the orbitals), of which the larger
# counts: the least that leaves a choice, what to ask for, and the most that helps.
LEAST_SPARE = (4, 0.2)
ADVISED_SPARE = (10, 1.0)
MOST_SPARE = (32, 1.5)


@dataclass(frozen=True)
class Entangled:
    """The `shells` of each element, and the windows in eV from `zero`.

    `frozen` is None for the default. `complete` says that every atom has all its valence shells,
    and so its semicore shells too.
    """

    shells: dict[str, str]
    complete: bool
    zero: float
    frozen: Window | None
    outer: Window

    def __str__(self) -> str:
        return ",".join(f"{symbol}={letters}" for symbol, letters in self.shells.items() if letters)

    def count_valence(self, orbitals: BlochOrbitals) -> int:
        letters = "".join(self.shells[symbol] for symbol in orbitals.atoms.symbols)
        n_functions = sum(2 * SHELL_LETTERS.index(letter) + 1 for letter in letters)
        return orbitals.n_components * n_functions

    def count_semicore(self, orbitals: BlochOrbitals, bands: BandSet) -> Array:
        """The semicore orbitals that each atom gets."""
        return self.complete * core_orbitals_of_atoms(orbitals, bands)


def choose_sets(
    orbitals: BlochOrbitals, options: Options
) -> tuple[list[BandSet], Entangled | None]:
    """The bands of each spin; and, if orbitals are to be made of them by shells, which."""
    asked = options.shells or options.frozen_window or options.outer_window
    by_default = options.bands is None and options.atoms is None and is_metal(orbitals)
    if not (asked or by_default):
        return choose_bands(orbitals, options.spin, options.bands), None
    if options.atoms is not None:
        raise InputError("--atoms cannot go with --shells or the windows. Leave one of them out.")

    entangled = _entangled(orbitals, options)
    offered = choose_bands(orbitals, options.spin, options.bands or slice(None))
    try:
        return [_needed(orbitals, entangled, bands) for bands in offered], entangled
    except InputError as error:
        if asked or counts_differ(orbitals):
            raise
        orbitals.notes.append(f"{error} Only the occupied bands are localized.")
        return choose_bands(orbitals, options.spin, None), None


def _entangled(orbitals: BlochOrbitals, options: Options) -> Entangled:
    given = options.shells or {OTHER_ELEMENTS: AUTO}
    atoms = orbitals.atoms
    absent = sorted(given.keys() - {OTHER_ELEMENTS, *atoms.symbols})
    if absent:
        raise InputError(
            f"--shells names {', '.join(absent)}, which {orbitals.name} does not contain."
        )
    shells = {}
    complete = True
    for symbol, (first, *_) in sorted(atoms.symbols.indices().items()):
        own = valence_shells(atoms.numbers[first])
        shells[symbol] = given.get(symbol, given.get(OTHER_ELEMENTS, "")).replace(AUTO, own)
        complete &= set(own) <= set(shells[symbol])

    outer = options.outer_window or WHOLE_RANGE
    frozen = options.frozen_window
    if frozen is not None:
        ends = [edge for edge in frozen if np.isfinite(edge)]
        if not all(outer[0] <= edge <= outer[1] for edge in ends):
            raise InputError("--frozen-window must lie within --outer-window.")
    return Entangled(shells, complete, _zero(orbitals), frozen, outer)


def _zero(orbitals: BlochOrbitals) -> float:
    """The Fermi level of a metal, or the bottom of the conduction band, if the input has one."""
    top, bottom = band_edges(orbitals)
    level = fermi_level(orbitals)
    if level is None:
        return max(top, orbitals.eigenvalues.max())
    if is_metal(orbitals):
        return level
    return bottom


def _needed(orbitals: BlochOrbitals, entangled: Entangled, offered: BandSet) -> BandSet:
    """Those that reach into the outer window, and are low enough to help."""
    energy_kb = orbitals.eigenvalues[offered.spin] - entangled.zero
    low, high = entangled.outer
    start = max(offered.start, int((energy_kb < low).sum(axis=1).min()))
    stop = min(offered.stop, int((energy_kb <= high).sum(axis=1).max()))
    if start >= stop:
        raise InputError(f"{orbitals.name}: spin {offered.spin} has no band in --outer-window.")

    n_valence = entangled.count_valence(orbitals)
    n_core = int(entangled.count_semicore(orbitals, BandSet(offered.spin, start, stop)).sum())
    frozen_top = (entangled.frozen or (low, FROZEN_TOP))[1]
    n_below = int((energy_kb < min(frozen_top, FROZEN_TOP)).sum(axis=1).max())
    last = max(start + n_core + n_valence, n_below)

    def with_spare(spare: tuple[int, float]) -> int:
        return last + max(orbitals.n_components * spare[0], ceil(spare[1] * n_valence))

    # A whole atomic basis, or a window that the bands cover, has no more to give.
    least = with_spare(LEAST_SPARE)
    if stop == orbitals.most_bands:
        least = start + n_core + n_valence
    if stop < least and energy_kb[:, offered.stop - 1].min() <= high:
        # With --spin-orbit, each of the run's bands gives two spinors.
        per_band = 1 + (orbitals.uncoupled is not None)
        counts = (least, offered.stop, with_spare(ADVISED_SPARE))
        needed, present, advised = (ceil(count / per_band) for count in counts)
        raise InputError(
            f"{orbitals.name}: the shells {entangled} need at least {needed} bands, and there are "
            f"{present}. Ask the DFT code for {advised} bands, in a basis that has them; or "
            "choose fewer --shells, or --bands START:STOP."
        )
    n_frozen = int((energy_kb < frozen_top).sum(axis=1).max())
    if np.isinf(high):
        stop = min(stop, max(with_spare(MOST_SPARE), n_frozen))
    return BandSet(offered.spin, start, stop)

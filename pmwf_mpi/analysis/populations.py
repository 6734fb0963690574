"""Atomic charges."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..charges.weights import Weights
from ..log import Log
from ..problem import Problem
from ..result import Channel
from .moments import occupied_density


def atomic_charges(
    problem: Problem, weights: Callable[[], Weights], channels: list[Channel], log: Log
) -> Array:
    """q_A = valence - ∫ w_A n, with the density n of all occupied bands, localized or not.

    Atoms outside a region get NaN.
    """
    orbitals = problem.orbitals
    known = {channel.spin: channel._populations for channel in channels}
    total = np.zeros(len(orbitals.atoms) + 1)
    for spin in range(orbitals.spins):
        if len(known.get(spin, ())):
            total += known[spin]
        else:
            total += occupied_density(problem, spin).populations(problem, weights())
    total *= 2 / orbitals.spins
    if problem.region is not None:
        known_atoms = np.isin(np.arange(len(orbitals.atoms)), problem.region)
        return np.where(known_atoms, orbitals.valence - total[:-1], np.nan)
    if (lost := total[-1] - total[:-1].sum()) > 1e-3 * max(total[-1], 1):
        log.warn(f"{lost:.3f} electrons lie beyond every atom's cut-off. Raise --cutoff.")
    return orbitals.valence - total[:-1]

"""The quantities to maximize, behind one value-and-gradient interface."""

from ..charges.amplitudes import Amplitudes
from ..problem import Problem
from .pipek_mezey import AtomicObjective, PipekMezey, PipekMezeyResta


def atomic_objective(
    name: str, problem: Problem, amplitudes: Amplitudes, count: int
) -> AtomicObjective:
    exponent, orbitals = problem.options.exponent, problem.orbitals
    if name == "pm":
        return PipekMezey(amplitudes, exponent, count)
    return PipekMezeyResta(amplitudes, exponent, count, orbitals.stencil, orbitals.cell)

"""The limited-memory BFGS estimate of the inverse Hessian.

Nocedal, Math. Comp. 35, 773 (1980). Tangent vectors are angles between orbitals, so those of
earlier steps are used as they are, with no transport.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import get_blas_funcs

from pmwf_mpi.common.arrays import Array, as_real
from pmwf_mpi.gauge.sparse import SparseTangents
from pmwf_mpi.gauge.tangents import Tangents
from pmwf_mpi.parallel.comm import collective

# Long histories resolve flat modes, but each entry costs two copies of U.
HISTORY_ELEMENTS = 20_000_000
SHORTEST_HISTORY = 4
# Beyond this many elements, memory is scarcer still, and sparse steps resolve the flat modes.
HUGE_ELEMENTS = 50_000_000
HUGE_HISTORY = 2
LONGEST_HISTORY = 30
# The least curvature that the preconditioner assumes, in units of the objective's scale.
CURVATURE_FLOOR = 0.002
# Radians that the preconditioner may ask of one pair.
PAIR_ANGLE = 1 / 6


class Secant(NamedTuple):
    """A step s, and the gradient before it less that after it, y; scaled so that s·y = 1."""

    step_Rnm: Array
    gradient_change_Rnm: Array


def history_length(n_elements: int, n_kpoints: int) -> int:
    if n_elements > HUGE_ELEMENTS and n_kpoints == 1:
        return HUGE_HISTORY
    affordable = HISTORY_ELEMENTS // max(n_elements, 1)
    return int(np.clip(affordable, SHORTEST_HISTORY, LONGEST_HISTORY))


def preconditioner(curvature_Rnm: Array, scale: float, floor: float = CURVATURE_FLOOR) -> Array:
    """The inverse of the curvature along each pair rotation, kept positive and bounded."""
    return 1 / np.maximum(abs(curvature_Rnm), floor * scale)


def _damping(gradient_Rnm: Array, preconditioner_Rnm: Array) -> Array:
    """√(1 + (g / hθ)²), which keeps each pair's Newton step g / h below θ = PAIR_ANGLE.

    Along a pair's rotation, a sum of squares is a sinusoid of four times the angle: Pipek and
    Mezey, J. Chem. Phys. 90, 4916 (1989). Half way up, h vanishes, though the top is only π/8
    away. Undamped, one such pair would set the length of every other pair's step. A high floor on
    h would prevent that too, but would slow down soft pairs, such as an atom's lone pairs.
    """
    ratio_Rnm = abs(gradient_Rnm)
    ratio_Rnm *= preconditioner_Rnm
    ratio_Rnm /= PAIR_ANGLE
    np.square(ratio_Rnm, out=ratio_Rnm)
    ratio_Rnm += 1
    return np.sqrt(ratio_Rnm, out=ratio_Rnm)


@collective
def ascent_direction(
    tangents: Tangents | SparseTangents,
    gradient_Rnm: Array,
    history: list[Secant],
    preconditioner_Rnm: Array,
) -> Array:
    """The two-loop recursion, around the preconditioner."""
    dtype = gradient_Rnm.dtype
    if history:  # it stays in single precision when the gauge leaves it
        dtype = history[0].step_Rnm.dtype
    direction_Rnm = gradient_Rnm.astype(dtype)
    factors = []
    for step_Rnm, change_Rnm in reversed(history):
        factors.append(tangents.inner(step_Rnm, direction_Rnm))
        _add_multiple(direction_Rnm, -factors[-1], change_Rnm)
    direction_Rnm *= preconditioner_Rnm
    direction_Rnm /= _damping(gradient_Rnm, preconditioner_Rnm)
    for step_Rnm, change_Rnm in history:
        factor = factors.pop() - tangents.inner(change_Rnm, direction_Rnm)
        _add_multiple(direction_Rnm, factor, step_Rnm)
    return direction_Rnm


def secant(direction_Rnm: Array, length: float, change_Rnm: Array, slope_change: float) -> Secant:
    """The entry for a step along which the slope fell by `slope_change`. Uses up both arrays."""
    scaling = (length * slope_change) ** (-1 / 2)
    direction_Rnm *= length * scaling
    change_Rnm = change_Rnm.astype(direction_Rnm.dtype, copy=False)
    change_Rnm *= scaling
    return Secant(direction_Rnm, change_Rnm)


def _add_multiple(target: Array, factor: float, x: Array) -> None:
    """target += factor · x, without a temporary."""
    if target.size:
        flat = as_real(target).reshape(-1)
        axpy = get_blas_funcs("axpy", (flat,))
        axpy(as_real(x).reshape(-1), flat, a=factor)

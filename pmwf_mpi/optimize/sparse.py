"""The first iterations of a large cell, in the start's own orbitals and among near ones only."""

from collections.abc import Callable

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.optimize import lbfgs
from pmwf_mpi.optimize.line_search import Trial, line_search
from pmwf_mpi.optimize.objective import SparseModel, SparsePoint
from pmwf_mpi.optimize.state import State
from pmwf_mpi.optimize.steps import PRECONDITIONER_LIFETIME, SECANT_FLATTENING
from pmwf_mpi.parallel.comm import collective

# Radians by which a step may turn one orbital.
LARGEST_TURN = 0.8
# The model's own error in the gradient is larger than this.
FINEST_GRADIENT = 5e-5
# No checkpoint is written in between, so there is a limit.
MOST_ITERATIONS = 100
HISTORY_LENGTH = 20
# The relative error of a value, from rounding and from the cut series of a step.
NOISE = 1e-6


@collective
def climb_sparsely(
    model: SparseModel,
    state: State,
    tolerance: float,
    max_iterations: int,
    report: Callable[[int, float, float], None],
) -> None:
    """L-BFGS on the model, from a state at iteration 0. Then U ← T U, and is orthonormalized."""
    tangents = model.tangents
    point = model.start
    history: list[lbfgs.Secant] = []
    drift = np.inf
    trace: list[tuple[float, float]] = []
    while len(trace) < min(max_iterations, MOST_ITERATIONS):
        norm = tangents.largest_element(point.gradient_nj) / point.scale
        if norm < max(tolerance / 2, FINEST_GRADIENT):
            break
        if drift > PRECONDITIONER_LIFETIME:
            preconditioner_nj = lbfgs.preconditioner(model.curvature(point), point.scale)
            drift = 0.0
        found = _step(model, point, history, preconditioner_nj)
        if found is None:
            break
        report(len(trace), point.value, norm)
        trace.append((point.value, norm))
        point, angle = found
        drift += angle

    turn_nj = model.adopt(point)
    state.screen_drift = 0.0
    if trace:
        state.gauge = state.gauge.rotated(tangents.dense(turn_nj)[None]).polished()
        state.iteration = len(trace)
        state.trace = trace


@collective
def _step(
    model: SparseModel, start: SparsePoint, history: list[lbfgs.Secant], preconditioner_nj: Array
) -> tuple[SparsePoint, float] | None:
    """A better point and the largest angle to it, if there is one. Adds to the history."""
    tangents = model.tangents
    direction_nj = lbfgs.ascent_direction(tangents, start.gradient_nj, history, preconditioner_nj)
    slope = tangents.inner(start.gradient_nj, direction_nj)
    if not slope > 0:
        return None

    def along(length: float) -> Trial[SparsePoint]:
        point = model.turned(start, length * direction_nj)
        end_slope = tangents.inner(point.gradient_nj, direction_nj)
        return Trial(length, point.value - start.value, end_slope, point)

    longest = LARGEST_TURN / tangents.largest_turn(direction_nj)
    step = line_search(along, slope, longest, NOISE * start.value)
    if step is None:
        return None
    angle = step.length * tangents.largest_element(direction_nj)
    if step.slope < SECANT_FLATTENING * slope:
        change_nj = start.gradient_nj - step.point.gradient_nj
        history.append(lbfgs.secant(direction_nj, step.length, change_nj, slope - step.slope))
        del history[:-HISTORY_LENGTH]
    return step.point, angle

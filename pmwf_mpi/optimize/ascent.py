"""The optimizer's main loop: step uphill, and stop only at a confirmed maximum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.optimize.iterate import Iterate, Point
from pmwf_mpi.optimize.lbfgs import SHORTEST_HISTORY, history_length
from pmwf_mpi.optimize.objective import Curvature, Objective
from pmwf_mpi.optimize.saddles import escape_by_mode, escape_by_pairs
from pmwf_mpi.optimize.sparse import SparseClimb
from pmwf_mpi.optimize.state import State
from pmwf_mpi.optimize.steps import polar_step, quasi_newton_step
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.problem.sizes import Sizes

CONVERGED = "converged"
# Single precision cannot resolve a smaller gradient.
SINGLE_PRECISION_GRADIENT = 3e-6
# Radians that an escape counts for: enough to renew the preconditioner, and soon the screen.
ESCAPE_DRIFT = 1.0
# Arrays as large as U in double precision that are alive during a step, apart from the history.
STEP_COPIES = 5.5

Print = Callable[[str], None]


@dataclass(frozen=True)
class Stopping:
    """`stability` asks for a test of the lowest Hessian mode, and not only of pair rotations."""

    tolerance: float
    max_iterations: int
    stability: bool = False


@dataclass(frozen=True)
class Outcome:
    """Where the optimizer stopped, and for what `reason`. Only a maximum has a `curvature`."""

    reason: str
    gauge: Gauge
    value: float
    gradient: float
    first_iteration: int
    iterations: int
    trace: list[tuple[float, float]]
    lowest_mode: float | None
    curvature: Curvature | None

    @property
    def converged(self) -> bool:
        return self.reason == CONVERGED


@collective
def maximize(
    objective: Objective, state: State, stopping: Stopping, log: Print, poll: Callable[[], None]
) -> Outcome:
    """Climb from `state`, which is kept up to date, and can be saved whenever `poll` is called."""
    first_iteration = state.iteration
    iterate = _first_iterate(objective, state, stopping, log, poll)
    tests = _SaddleTests(iterate, stopping.stability, log)
    reason = _climb(iterate, tests, stopping, log, poll)
    return Outcome(
        reason=reason,
        gauge=state.gauge,
        value=iterate.point.value,
        gradient=iterate.point.norm,
        first_iteration=first_iteration,
        iterations=state.iteration,
        trace=state.trace,
        lowest_mode=tests.lowest_mode,
        curvature=tests.curvature,
    )


@collective
def _first_iterate(
    objective: Objective, state: State, stopping: Stopping, log: Print, poll: Callable[[], None]
) -> Iterate:
    """After sparse iterations, if the start and the objective allow them."""

    def report(iteration: int, value: float, norm: float, is_sparse: bool) -> None:
        log(_line(iteration, value, norm) + "  sparse" * is_sparse)
        if not is_sparse:
            poll()

    at_top = False
    if state.preconditioner_Rnm is None and not state.delocalized:  # L-BFGS has not begun
        climb = SparseClimb(objective, state, stopping.tolerance, stopping.max_iterations, report)
        at_top = climb.run()
    if not at_top:
        return Iterate(objective, state)

    # Going straight to the confirmation saves an evaluation.
    state.gauge = state.gauge.polished(float)
    state.screen_drift = np.inf
    iterate = Iterate(objective, state)
    if not _is_stationary(iterate.point, stopping.tolerance):
        iterate.go_on_in_single_precision()
    return iterate


@collective
def _climb(
    iterate: Iterate,
    tests: "_SaddleTests",
    stopping: Stopping,
    log: Print,
    poll: Callable[[], None],
) -> str:
    state = iterate.state
    while True:
        if len(state.trace) <= state.iteration:
            state.trace.append((iterate.point.value, iterate.point.norm))
            _log_point(log, state.iteration, iterate.point)
            poll()

        escape = None
        if _is_stationary(iterate.point, stopping.tolerance):
            escape = tests.find_escape()
            if escape is None and iterate.confirmed:
                return CONVERGED
            if escape is None:
                _confirm(iterate, log)
                continue
        tests.curvature = None
        if state.iteration >= stopping.max_iterations:
            _confirm(iterate, log)
            return "iteration limit"

        if escape is not None:
            state.history.clear()
            iterate.accept(escape, ESCAPE_DRIFT)
        elif not _step_uphill(iterate):
            if iterate.confirmed and not state.history:
                return "no further progress"
            state.history.clear()
            _confirm(iterate, log)


def _is_stationary(point: Point, tolerance: float) -> bool:
    if point.gauge.is_single:
        tolerance = max(tolerance, SINGLE_PRECISION_GRADIENT)
    return point.norm < tolerance


@collective
def _step_uphill(iterate: Iterate) -> bool:
    if iterate.state.delocalized and polar_step(iterate):
        return True
    return quasi_newton_step(iterate)


@collective
def _confirm(iterate: Iterate, log: Print) -> None:
    if not iterate.confirmed:
        iterate.confirm()
        _log_point(log, "confirmed", iterate.point)


def _log_point(log: Print, label: int | str, point: Point) -> None:
    log(_line(label, point.value, point.norm))


def _line(label: int | str, value: float, norm: float) -> str:
    return f"{label:>9}  {value:18.10f}  {norm:9.2e}"


class _SaddleTests:
    """Pairs are tested once in an iteration; the costly Hessian only at a confirmed point."""

    def __init__(self, iterate: Iterate, stability: bool, log: Print) -> None:
        self._iterate = iterate
        self._stability = stability
        self._log = log
        self._pairs_tested_in = -1
        self.lowest_mode: float | None = None
        self.curvature: Curvature | None = None

    @collective
    def find_escape(self) -> Point | None:
        iterate = self._iterate
        if self._pairs_tested_in < iterate.state.iteration:
            self._pairs_tested_in = iterate.state.iteration
            self.curvature = iterate.objective.curvature(iterate.point.gauge, rough=False)
            escape = escape_by_pairs(iterate, self.curvature.h_Rnm)
            if escape is not None:
                self._log("leaving a saddle point along pair rotations")
                return escape
        if not (self._stability and iterate.confirmed):
            return None
        self.lowest_mode, escape = escape_by_mode(iterate)
        self._log(f"lowest Hessian mode: {self.lowest_mode:.3e}")
        if escape is not None:
            self._log("leaving a saddle point along that mode")
        return escape


def optimizer_bytes(sizes: Sizes) -> float:
    """The history, and the copies of U during a step.

    Most runs end long before a long history is full, so half of it counts. The other half is
    under 100 MB over all ranks, in single precision.
    """
    n_kpoints = len(sizes.orbitals.mesh)
    n_elements = n_kpoints * sizes.n_orbitals**2
    own_elements = n_elements / (sizes.n_k_groups * sizes.n_atom_groups)
    length = history_length(n_elements, n_kpoints)
    if length > SHORTEST_HISTORY:
        length = max(length // 2, SHORTEST_HISTORY)
    history = 2 * length * own_elements * sizes.real_bytes
    return history + STEP_COPIES * sizes.gauge_bytes

"""The iterations of a large cell: many among near orbitals, and a few dense steps for the rest.

At a maximum, Γ Uᵀ is symmetric, so U is the polar factor of the derivative Γ. But Γ depends only
on each orbital's large amplitudes, which a sparse model can find. So U ← polar(Γ) gives the far
tails that belong to the model's maximum, and no turn has to be applied to U.

The model lacks terms of the gradient. So Newton steps follow, in each of which the model climbs
with what it lacks as a constant force. That gives the angles of near pairs; far pairs turn by their
gradient over their curvature. Only the first looks at all pairs, and the others at the near ones
and those that had a notable gradient there.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.gauge.tangents import Tangents
from pmwf_mpi.optimize import lbfgs
from pmwf_mpi.optimize.line_search import Trial, line_search
from pmwf_mpi.optimize.objective import Objective, SparseModel, SparsePoint
from pmwf_mpi.optimize.state import State
from pmwf_mpi.optimize.steps import LARGEST_ANGLE, PRECONDITIONER_LIFETIME, SECANT_FLATTENING
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.sparse_rows import SampledColumns

# Radians by which a step may turn one orbital.
LARGEST_TURN = 0.8
# The first climb stops here, since the model's own error in the gradient is a few times larger.
FIRST_GRADIENT = 2e-3
# But it goes on while steps exceed this many radians, since later angles are simply added up.
SMALL_STEP = 5e-3
# L-BFGS takes over unless a Newton step divides the gradient by this. One that has followed another
# is trusted to gain the next part of what that did.
LEAST_GAIN = 2.5
REPEATED_GAIN = 0.6
# Its climb gains this factor. None goes further below the tolerance than the next, or than single
# precision allows.
CLIMBED_GAIN = 25
TOLERANCE_MARGIN = 5
FINEST_GRADIENT = 1e-5
# A Newton step does not turn pairs whose gradient is this far below the tolerance, or the largest.
OMITTED_BELOW_TOLERANCE = 6
OMITTED_BELOW_GRADIENT = 100
# A step can raise a gradient that is less far below the tolerance than this to near it.
NOTABLE_BELOW_TOLERANCE = 25
# An orbital's curvature against far ones counts as at least this, in units of the scale.
LEAST_FAR_CURVATURE = 0.05
# No checkpoint is written within a climb, so there is a limit.
MOST_ITERATIONS = 100
HISTORY_LENGTH = 20
# The relative error of a value, from rounding and from the cut series of a step.
NOISE = 1e-6

# Takes an iteration, its value and gradient, and whether they are the model's.
Report = Callable[[int, float, float, bool], None]


@dataclass
class _Forced:
    """A point of the model, with the value and the gradient that include the force."""

    point: SparsePoint
    value: float
    gradient_nj: Array


@dataclass
class SparseClimb:
    """Keeps its state up to date. All climbs share their history.

    A state from a checkpoint has its tails already, and goes on with Newton steps.
    """

    objective: Objective
    state: State
    tolerance: float
    max_iterations: int
    report: Report
    _history: list[lbfgs.Secant] = field(default_factory=list)
    _preconditioner_nj: Array = field(default_factory=lambda: np.zeros(0))
    _drift: float = np.inf

    @property
    def _finest(self) -> float:
        return max(self.tolerance / TOLERANCE_MARGIN, FINEST_GRADIENT)

    @collective
    def run(self) -> bool:
        """Returns whether the state is likely to be within the tolerance."""
        state = self.state
        model = self._model()
        if model is None and state.is_trial:
            state.gauge = state.gauge.orthonormalized()
            state.is_trial = False
            model = self._model()
        if model is None:
            return False

        point = model.start
        is_new = not state.trace
        if is_new:
            start = _Forced(point, point.value, point.gradient_nj)
            point = self._climb(model, start, FIRST_GRADIENT)
        model.adopt(point)
        state.screen_drift = 0.0
        if is_new and (state.is_trial or state.iteration):
            self._polar_step(model.derivative(point))
        state.is_trial = False
        return self._newton_steps(model, point)

    @collective
    def _model(self) -> SparseModel | None:
        if self.state.iteration >= self.max_iterations:
            return None
        return self.objective.sparse_model(self.state.gauge, self.state.is_trial)

    @collective
    def _newton_steps(self, model: SparseModel, point: SparsePoint) -> bool:
        state = self.state
        tangents = Tangents.at(state.gauge)
        last_norm = np.inf
        sampled = None
        while state.iteration < self.max_iterations:
            found = self.objective.evaluate(state.gauge)
            value, scale = found.value, found.scale
            if sampled is None:
                x_Rnm = tangents.gradient(state.gauge, found.derivative_qnb)
                sampled = self._notable(model, x_Rnm[0], scale)
            else:
                x_Rnm = tangents.sampled_gradient(state.gauge, found.derivative_qnb, sampled)
            del found
            norm = tangents.largest_element(x_Rnm) / scale
            if norm < self.tolerance or norm > last_norm / LEAST_GAIN:
                return norm < self.tolerance
            self._record(value, norm, is_sparse=False)

            start = _Forced(point, value, model.tangents.picked(x_Rnm[0]))
            end = self._climb(model, start, norm / CLIMBED_GAIN)
            curvature_n = np.maximum(model.far_curvature(end), LEAST_FAR_CURVATURE * scale)
            x_Rnm /= curvature_n[state.gauge.own, None] + curvature_n
            model.tangents.put(end.angle_nj - point.angle_nj, x_Rnm[0])
            least = max(self.tolerance / OMITTED_BELOW_TOLERANCE, norm / OMITTED_BELOW_GRADIENT)
            state.gauge = _turned(state.gauge, x_Rnm, least * scale / (2 * curvature_n.max()))
            del x_Rnm
            state.iteration = len(state.trace)
            gain = LEAST_GAIN
            if np.isfinite(last_norm):
                gain = REPEATED_GAIN * last_norm / norm
            if norm < gain * self.tolerance:
                return True
            point = end
            last_norm = norm
        return False

    @collective
    def _notable(self, model: SparseModel, gradient_nm: Array, scale: float) -> SampledColumns:
        """The near pairs, and the others that have a notable gradient."""
        notable_nm = abs(gradient_nm) > scale * self.tolerance / NOTABLE_BELOW_TOLERANCE
        model.tangents.put(np.ones(model.start.angle_nj.shape, bool), notable_nm)
        return SampledColumns.covering(self.state.gauge.processes.along_atoms, notable_nm)

    @collective
    def _polar_step(self, derivative_qnb: Array) -> None:
        gauge = self.state.gauge
        pulled = replace(gauge, u_qnb=derivative_qnb)
        if gauge.n_orbitals < derivative_qnb.shape[2]:
            self.state.gauge = gauge.nearest_to(pulled)
        else:
            self.state.gauge = pulled.orthonormalized()

    @collective
    def _record(self, value: float, norm: float, is_sparse: bool) -> None:
        state = self.state
        if len(state.trace) <= state.iteration:
            state.trace.append((value, norm))
            self.report(state.iteration, value, norm, is_sparse)

    @collective
    def _climb(self, model: SparseModel, here: _Forced, limit: float) -> SparsePoint:
        """L-BFGS on the model, until its gradient is below the `limit`, and its steps are small."""
        state = self.state
        angle = 0.0
        force_nj = here.gradient_nj - here.point.gradient_nj
        for _ in range(min(self.max_iterations - state.iteration, MOST_ITERATIONS)):
            norm = model.tangents.largest_element(here.gradient_nj) / here.point.scale
            if (norm < limit and angle < SMALL_STEP) or norm < self._finest:
                break
            if self._drift > PRECONDITIONER_LIFETIME:
                curvature_nj = model.curvature(here.point)
                self._preconditioner_nj = lbfgs.preconditioner(curvature_nj, here.point.scale)
                self._drift = 0.0
            better = self._step(model, here, force_nj)
            if better is None:
                break
            self._record(here.value, norm, is_sparse=True)
            state.iteration += 1
            angle = model.tangents.largest_element(better.point.angle_nj - here.point.angle_nj)
            self._drift += angle
            here = better
        return here.point

    @collective
    def _step(self, model: SparseModel, start: _Forced, force_nj: Array) -> _Forced | None:
        """A better point, if there is one. Adds to the history."""
        tangents = model.tangents
        direction_nj = lbfgs.ascent_direction(
            tangents, start.gradient_nj, self._history, self._preconditioner_nj
        )
        slope = tangents.inner(start.gradient_nj, direction_nj)
        if not slope > 0:
            return None
        forced_slope = tangents.inner(force_nj, direction_nj)

        def along(length: float) -> Trial[_Forced]:
            point = model.turned(start.point, length * direction_nj)
            gain = point.value - start.point.value + length * forced_slope
            end = _Forced(point, start.value + gain, point.gradient_nj + force_nj)
            return Trial(length, gain, tangents.inner(end.gradient_nj, direction_nj), end)

        longest = LARGEST_TURN / tangents.largest_turn(direction_nj)
        step = line_search(along, slope, longest, NOISE * start.value)
        if step is None:
            return None
        if step.slope < SECANT_FLATTENING * slope:
            change_nj = start.gradient_nj - step.point.gradient_nj
            entry = lbfgs.secant(direction_nj, step.length, change_nj, slope - step.slope)
            self._history.append(entry)
            del self._history[:-HISTORY_LENGTH]
        return step.point


@collective
def _turned(gauge: Gauge, x_qnm: Array, least_angle: float) -> Gauge:
    tangents = Tangents.at(gauge)
    generator = tangents.bounded(x_qnm)
    if generator.angle > LARGEST_ANGLE:
        return tangents.retract(gauge, generator, LARGEST_ANGLE / generator.angle)
    return tangents.retract_sparsely(gauge, generator, least_angle)

"""The two kinds of step uphill. Each returns whether it found a better point, and moved there."""

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.gauge.matrices import add_to_diagonal, polar
from pmwf_mpi.optimize import lbfgs
from pmwf_mpi.optimize.iterate import Iterate, Point
from pmwf_mpi.optimize.line_search import Trial, line_search
from pmwf_mpi.parallel.comm import collective

# Radians; up to here the retraction's series can be orthonormalized.
LARGEST_ANGLE = 1.5
# The preconditioner is renewed once the orbitals have turned by this many radians.
PRECONDITIONER_LIFETIME = 0.25
# A step tells the curvature only if the slope fell below this part of its start.
SECANT_FLATTENING = 0.99
# The parts μ of the diagonal that a polar step tries to take away, in turn.
DIAGONAL_SHIFTS = (0.5, 0.0)
# Polar steps go on while each multiplies the value by this.
POLAR_GAIN = 1.01


@collective
def quasi_newton_step(iterate: Iterate) -> bool:
    """A line search along the L-BFGS direction."""
    state = iterate.state
    tangents = iterate.tangents
    start = iterate.point
    direction_Rnm = lbfgs.ascent_direction(
        tangents, start.gradient_Rnm, state.history, _preconditioner(iterate)
    )
    slope = tangents.inner(start.gradient_Rnm, direction_Rnm)
    if not slope > 0:
        return False
    generator = iterate.generator(direction_Rnm)

    def along(length: float) -> Trial[Point]:
        point = iterate.point_along(generator, length)
        end_slope = tangents.inner(point.gradient_Rnm, direction_Rnm)
        return Trial(length, point.value - start.value, end_slope, point)

    step = line_search(along, slope, LARGEST_ANGLE / generator.angle, iterate.noise)
    if step is None:
        return False
    angle = step.length * tangents.largest_element(direction_Rnm)
    if step.slope < SECANT_FLATTENING * slope:
        change_Rnm = start.gradient_Rnm - step.point.gradient_Rnm
        entry = lbfgs.secant(direction_Rnm, step.length, change_Rnm, slope - step.slope)
        state.history.append(entry)
        length = lbfgs.history_length(tangents.n_elements, len(tangents.processes.mesh))
        del state.history[:-length]
    iterate.accept(step.point, angle)
    return True


@collective
def _preconditioner(iterate: Iterate) -> Array:
    state = iterate.state
    if state.preconditioner_Rnm is None or state.preconditioner_drift > PRECONDITIONER_LIFETIME:
        curvature_Rnm = iterate.objective.curvature(state.gauge, rough=True).h_Rnm
        state.preconditioner_Rnm = lbfgs.preconditioner(curvature_Rnm, iterate.point.scale)
        state.preconditioner_drift = 0.0
    return state.preconditioner_Rnm


@collective
def polar_step(iterate: Iterate) -> bool:
    """U ← polar(Γ U† - μ diag(Γ U†)) U, a fixed-point step for starts far from the top.

    With μ = 0 this cannot lower a convex objective, however long the step: Journée, Nesterov,
    Richtárik and Sepulchre, J. Mach. Learn. Res. 11, 517 (2010). Taking away part of the
    diagonal makes it longer still.
    """
    start = iterate.point
    processes = start.gauge.processes
    pull_qnm = _pull(iterate)
    rows = start.gauge.own
    own_diagonal_n = np.einsum("qnn->n", pull_qnm[:, :, rows]).real.astype(float)
    diagonal_n = processes.along_k.allreduce(own_diagonal_n) / len(processes.mesh)

    for shift in DIAGONAL_SHIFTS:
        shifted_qnm = pull_qnm.copy()
        add_to_diagonal(shifted_qnm, rows, -shift * diagonal_n)
        turn_qnm = polar(processes, shifted_qnm, start.gauge.n_orbitals)
        point = iterate.point_at(start.gauge.rotated(turn_qnm), refresh=True)
        if point.value > start.value:
            iterate.state.delocalized = point.value > POLAR_GAIN * start.value
            iterate.accept(point, angle=0.0)
            return True
    iterate.state.delocalized = False
    iterate.refresh()
    return False


@collective
def _pull(iterate: Iterate) -> Array:
    """Γ U†."""
    gauge = iterate.point.gauge
    processes = gauge.processes
    # Evaluated again, so that a resumed run sees the same screened Γ as an unbroken one.
    rows_qnm = gauge.overlaps(iterate.objective.evaluate(gauge).derivative_qnb)
    if gauge.real and rows_qnm.dtype.kind == "c":
        real_Rnm = processes.to_cells(rows_qnm, axis=2).real
        rows_qnm = processes.to_kpoints(real_Rnm.astype(rows_qnm.dtype), axis=2)
    return rows_qnm

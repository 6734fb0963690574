"""Telling a saddle point from a maximum, and leaving it."""

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.gauge.tangents import Tangents
from pmwf_mpi.optimize.hessian import lowest_mode
from pmwf_mpi.optimize.iterate import SINGLE_NOISE, Iterate, Point
from pmwf_mpi.optimize.lbfgs import preconditioner
from pmwf_mpi.parallel.comm import collective

# Curvatures below these parts of the objective's scale are unstable, and not just noise.
UNSTABLE_PAIR = -1e-3
UNSTABLE_MODE = -1e-4
# Each rank offers its worst pairs, this many for each orbital.
PAIRS_PER_ORBITAL = 8
# Radians to try in turn. The top of an unstable pair is at π/4; other modes need small steps.
ESCAPE_ANGLES = (np.pi / 4, 0.3, -0.3, 0.1, -0.1)
# The relative gain that shows a real way out, in double precision.
ESCAPE_GAIN = 1e-9
# The search for a mode starts from the soft pairs. With a lower floor on their curvature, it could
# stop at a flat pair before it has seen an unstable mode of stiff ones.
MODE_CURVATURE_FLOOR = 0.05


@collective
def escape_by_pairs(iterate: Iterate, curvature_Rnm: Array) -> Point | None:
    """A better point that turning pairs of orbitals reaches, if there is one."""
    point = iterate.point
    turns_Rnm = _unstable_pairs(iterate.tangents, curvature_Rnm, UNSTABLE_PAIR * point.scale)
    if turns_Rnm is None:
        return None
    return _escape(iterate, turns_Rnm)


@collective
def escape_by_mode(iterate: Iterate) -> tuple[float, Point | None]:
    """The lowest eigenvalue of minus the Hessian, and a better point along its mode, if any."""
    point = iterate.point

    def gradient_at(x_Rnm: Array, length: float) -> Array:
        return iterate.point_along(iterate.tangents.generator(x_Rnm), length).gradient_Rnm

    curvature_Rnm = iterate.objective.curvature(point.gauge, rough=True).h_Rnm
    preconditioner_Rnm = preconditioner(curvature_Rnm, point.scale, MODE_CURVATURE_FLOOR)
    value, mode_Rnm = lowest_mode(iterate.tangents, gradient_at, preconditioner_Rnm, point.scale)
    if value < UNSTABLE_MODE * point.scale:
        return value, _escape(iterate, mode_Rnm)
    return value, None


@collective
def _escape(iterate: Iterate, direction_Rnm: Array) -> Point | None:
    start = iterate.point
    generator = iterate.generator(direction_Rnm).normalized()
    margin = abs(start.value) * ESCAPE_GAIN
    if start.gauge.is_single:
        margin = abs(start.value) * SINGLE_NOISE
    for angle in ESCAPE_ANGLES:
        point = iterate.point_along(generator, angle)
        if point.value > start.value + margin:
            return point
    return None


@collective
def _unstable_pairs(tangents: Tangents, curvature_Rnm: Array, threshold: float) -> Array | None:
    """A tangent that turns disjoint pairs whose curvature is below `threshold`, worst first."""
    n_orbitals = tangents.n_orbitals
    _, rows, columns = tangents.own
    cell, n, m = np.nonzero(curvature_Rnm < threshold)
    # A row for each pair: its curvature, its cell, and its two orbitals.
    pairs = np.c_[curvature_Rnm[cell, n, m], cell, n + rows.start, m + columns.start]
    pairs = pairs[pairs[:, 2] < pairs[:, 3]]
    worst = np.argsort(pairs[:, 0])[: PAIRS_PER_ORBITAL * n_orbitals]
    pairs = tangents.processes.world.allgather(pairs[worst])
    if not len(pairs):
        return None

    # Rounded, so that equivalent pairs come in the same order on every process grid.
    pairs[:, 0] = (pairs[:, 0] / -threshold).round(1)
    order = np.lexsort(pairs.T[::-1])
    places = pairs[order, 1:].astype(int)
    members = places[:, 1:]
    # A pair is turned if it is the first in the list for both of its orbitals.
    numbers = np.arange(len(places))[:, None]
    first_pair_n = np.full(n_orbitals, len(places))
    np.minimum.at(first_pair_n, members, numbers)
    chosen = (first_pair_n[members] == numbers).all(axis=1)

    cell, n, m = places[chosen].T
    own = (rows.start <= n) & (n < rows.stop) & (columns.start <= m) & (m < columns.stop)
    turns_Rnm = np.zeros_like(curvature_Rnm)
    turns_Rnm[cell[own], n[own] - rows.start, m[own] - columns.start] = 1
    return turns_Rnm

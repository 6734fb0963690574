"""Settling the flat directions of a maximum by energy.

An objective cannot tell apart orbitals with the same share on every atom, such as the σ and π
bonds of N₂ or an atom's core shells. Turning such a pair by θ changes the value as
a cos 4θ + b sin 4θ, with a curvature h = 16a and a gradient G = 4b. Where √(h² + 16G²) is
negligible, the pair is turned until the Hamiltonian does not couple it. Kramers partners are
flat and degenerate, and are turned until the spin along an axis does not couple them.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pmwf_mpi.common.arrays import Array, bloch_phase, dagger
from pmwf_mpi.common.graphs import Edges, connect_nodes
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.gauge.tangents import Tangents
from pmwf_mpi.optimize.ascent import Outcome
from pmwf_mpi.optimize.jacobi import diagonalize
from pmwf_mpi.optimize.objective import Curvature, Objective
from pmwf_mpi.parallel.comm import collective

# eV; a smaller coupling is the DFT run's noise, which would turn degenerate orbitals at random.
NEGLIGIBLE_COUPLING = 1e-3
# Turning some pairs can make others flat, so the search is repeated after turns above this sine.
NOTABLE_TURN = 0.02
MOST_ROUNDS = 6
# Many nearly flat pairs can add up. If they cost more than this part of the value, the limit on
# their curvature is divided by the next of these numbers.
AFFORDABLE = 2e-5
STRICTNESS = (1, 10, 100)
# eV between the levels that the earlier orbitals of a group get, so that degenerate ones follow.
TILT = 0.03
# Spinors whose energies are this close (eV) are told apart by spin, down to the next coupling.
DEGENERATE = 5e-3
NEGLIGIBLE_SPIN = 1e-7


@dataclass(frozen=True)
class Levels:
    """What tells flat pairs apart: the bands' energies, and where those tie, `earlier` orbitals.

    For spinors, `spin(gauge)` applies σ along the axis to all orbitals.
    """

    energy_qb: Array
    earlier: Gauge | None = None
    spin: Callable[[Gauge], Gauge] | None = None


@collective
def settle(objective: Objective, outcome: Outcome, levels: Levels) -> Outcome:
    """The outcome with its flat pairs turned, and with their value."""
    maximum = replace(outcome, curvature=None)
    if outcome.curvature is None:
        return maximum
    for strictness in STRICTNESS:
        settled = _settled(objective, maximum, outcome.curvature, strictness, levels)
        if settled.value >= (1 - AFFORDABLE) * maximum.value:
            return settled
        objective.evaluate(maximum.gauge, refresh=True)  # the screen has moved on
    return maximum


@collective
def _settled(
    objective: Objective,
    outcome: Outcome,
    curvature: Curvature,
    strictness: float,
    levels: Levels,
) -> Outcome:
    tangents = Tangents.at(outcome.gauge)
    pairs = _flat_pairs(tangents, curvature, np.zeros(1), strictness)
    for _ in range(MOST_ROUNDS):
        gauge, largest_turn = _decoupled(outcome.gauge, pairs, levels)
        if not largest_turn:
            break
        found = objective.evaluate(gauge, refresh=True)
        outcome = replace(outcome, gauge=gauge, value=found.value)
        if largest_turn < NOTABLE_TURN:
            break
        gradient_Rnm = tangents.gradient(gauge, found.derivative_qnb)
        curvature = objective.curvature(gauge, rough=False)
        pairs = _flat_pairs(tangents, curvature, gradient_Rnm, strictness)
    return outcome


@collective
def _flat_pairs(
    tangents: Tangents, curvature: Curvature, gradient_Rnm: Array, strictness: float
) -> Edges:
    processes = tangents.processes
    _, rows, columns = tangents.own
    limit_nm = (curvature.flat_n[rows, None] + curvature.flat_n[columns]) / strictness
    cell, n, m = np.nonzero(np.hypot(curvature.h_Rnm, 4 * abs(gradient_Rnm)) < limit_nm)
    pairs = np.c_[n + rows.start, m + columns.start, cell]
    pairs = processes.world.allgather(pairs[pairs[:, 0] < pairs[:, 1]])
    n, m, cell = np.unique(pairs, axis=0).T  # in one order on any process grid
    return Edges(n, m, processes.mesh.cells[cell])


@collective
def _decoupled(gauge: Gauge, pairs: Edges, levels: Levels) -> tuple[Gauge, float]:
    """The gauge in which H vanishes within the pairs, and the largest element of the turn."""
    if not len(pairs.start_x):
        return gauge, 0.0
    processes = gauge.processes
    mesh = processes.mesh
    # With the partners moved into one cell, the turn is the same at every k.
    group_n, cell_nc = connect_nodes(pairs, gauge.n_orbitals)
    phase_qn = np.ones((1, gauge.n_orbitals))
    if len(mesh) > 1:
        phase_qn = bloch_phase(-mesh.kpoints[processes.own_kpoints] @ cell_nc.T)
    moved = gauge.rephased(phase_qn)
    if levels.earlier is not None:
        levels = replace(levels, earlier=levels.earlier.rephased(phase_qn))
    spun = None
    if levels.spin is not None:
        spun = levels.spin(gauge).rephased(phase_qn)
    joined_x = mesh.find_cell(pairs.mismatch(cell_nc)) == 0
    keys = (pairs.start_x * gauge.n_orbitals + pairs.end_x)[joined_x]

    u_qnb = moved.u_qnb
    largest_turn = 0.0
    for members_xn in _groups_by_size(group_n):
        members_xn = members_xn[processes.own_rows(len(members_xn))]
        wanted = np.sort(members_xn, axis=None)
        place_xn = np.searchsorted(wanted, members_xn)
        exchange = gauge.exchange(wanted)
        u_qxnb = exchange.fetch(u_qnb)[:, place_xn]
        energy_xnn = _mean_overlaps(gauge, u_qxnb * levels.energy_qb[:, None, None], u_qxnb)
        h_xnn = energy_xnn
        if levels.earlier is not None:
            earlier_qxnb = exchange.fetch(levels.earlier.u_qnb)[:, place_xn]
            overlap_xnm = _mean_overlaps(gauge, u_qxnb, earlier_qxnb)
            tilt_m = TILT * np.arange(members_xn.shape[1])
            h_xnn = h_xnn + overlap_xnm * tilt_m @ dagger(overlap_xnm)
        if gauge.real:
            h_xnn = h_xnn.real

        allowed_xnn = np.isin(members_xn[:, :, None] * gauge.n_orbitals + members_xn[:, None], keys)
        turn_xnn = diagonalize(h_xnn, allowed_xnn, NEGLIGIBLE_COUPLING)
        if spun is not None:
            spin_xnn = _mean_overlaps(gauge, exchange.fetch(spun.u_qnb)[:, place_xn], u_qxnb)
            turn_xnn = _then_by_spin(turn_xnn, energy_xnn, spin_xnn, allowed_xnn)
        turn_xnn = processes.along_k.broadcast(turn_xnn)
        change_xnn = turn_xnn - np.eye(members_xn.shape[1])
        change_qnb = np.empty((len(u_qnb), len(wanted), u_qnb.shape[2]), u_qnb.dtype)
        change_qnb[:, place_xn] = change_xnn @ u_qxnb
        u_qnb = exchange.summed(change_qnb, u_qnb)
        largest_turn = max(largest_turn, abs(change_xnn).max(initial=0))

    turned = replace(gauge, u_qnb=u_qnb).rephased(phase_qn.conj())
    return turned, processes.world.allmax(largest_turn)


def _then_by_spin(turn_xnn: Array, h_xnn: Array, spin_xnn: Array, allowed_xnn: Array) -> Array:
    """A turn, and then one that makes the spin diagonal in the pairs that are left degenerate."""
    h_xnn = turn_xnn @ h_xnn @ dagger(turn_xnn)
    energy_xn = np.einsum("xnn->xn", h_xnn).real
    gap_xnn = np.hypot(energy_xn[:, :, None] - energy_xn[:, None], 2 * abs(h_xnn))
    spin_xnn = turn_xnn @ spin_xnn @ dagger(turn_xnn)
    return diagonalize(spin_xnn, allowed_xnn & (gap_xnn < DEGENERATE), NEGLIGIBLE_SPIN) @ turn_xnn


@collective
def _mean_overlaps(gauge: Gauge, a_qxnb: Array, b_qxmb: Array) -> Array:
    """(1/N_k) Σ_k A B† in each group x."""
    own_xnm = (a_qxnb @ dagger(b_qxmb)).sum(axis=0)
    return gauge.processes.along_k.allreduce(own_xnm) / len(gauge.processes.mesh)


def _groups_by_size(group_n: Array) -> Iterator[Array]:
    """For each size above one, the sorted members of the groups that have it."""
    order = np.argsort(group_n, kind="stable")
    size_n = np.bincount(group_n)[group_n[order]]
    for size in np.unique(size_n[size_n > 1]):
        yield order[size_n == size].reshape(-1, size)

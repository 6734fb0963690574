"""The subspace that changes least from one k-point to the next, and holds the frozen states.

It maximizes Σ_k [Σ_g g_g tr(P^k Z_g P^{k+G} Z_g†) + tr(P^k β)] over the projectors P. The first
term is that of Souza, Marzari and Vanderbilt, Phys. Rev. B 65, 035109 (2001). Alone, it leaves a
kink in P where a band leaves the frozen window, and with it long hoppings. The bonus
β = β_0 exp(-(ε - ε_top) / σ) lets go of a band gradually instead.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pmwf_mpi.common.arrays import Array, squared, with_precision
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.gauge.matrices import defect, newton_schulz
from pmwf_mpi.integrals.position import PositionOperator
from pmwf_mpi.optimize.state import State
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.products import gram, multiply, summed_overlaps
from pmwf_mpi.problem.sizes import Sizes
from pmwf_mpi.subspace.choice import Choice

# β_0, and σ in eV. Without the bonus, sodium's bands are off by 55 meV and aluminium's by 21.
BONUS = 0.7
BONUS_WIDTH = 1.0
# Kinks go in the first steps. Later ones change the spread a little, and the bands hardly at all.
N_ROUNDS = 3
STEPS_PER_ROUND = 14
# The inverse of the largest curvature, which belongs to a change that alternates from k to k.
STEP = 1 / (1 + BONUS)
# Step i keeps i / (i + this) of the one before: Nesterov, Sov. Math. Dokl. 27, 372 (1983).
MOMENTUM_DELAY = 3
# Shrinks a step's matrix into the range in which it can be polished.
SHRINKAGE = 0.9
# Enough steps to raise a singular value from 1e-8, and the shortfall that counts as none.
MOST_RAISING_STEPS = 50
FULL_RANK = 1e-11


@collective
def first_subspace(choice: Choice, precision: np.dtype) -> Gauge:
    """The frozen states, and what else of the outer ones the trial orbitals hold most of."""
    trials = choice.trials.orthonormalized()
    n_frozen_q = choice.frozen_qb.sum(axis=1)
    frozen = _isometry(trials.masked(choice.frozen_qb), n_frozen_q)

    free_qnb = trials.masked(choice.outer_qb & ~choice.frozen_qb).u_qnb
    free_qnb -= multiply(trials.processes, frozen.overlaps(frozen.u_qnb), free_qnb)
    free = _isometry(replace(trials, u_qnb=free_qnb), trials.n_orbitals - n_frozen_q)
    return replace(trials, u_qnb=frozen.u_qnb + free.u_qnb).polished().with_precision(precision)


@collective
def _isometry(rows: Gauge, rank_q: Array) -> Gauge:
    """The matrix with its `rank_q` singular values made 1; its others are 0, and stay so."""
    processes = rows.processes
    u_qnb = rows.u_qnb
    for _ in range(MOST_RAISING_STEPS):
        held_q = processes.along_atoms.allreduce(squared(u_qnb).sum(axis=(1, 2)))
        shortfall = processes.world.allmax((rank_q - held_q).max(initial=0))
        if shortfall < FULL_RANK * rows.n_orbitals:
            return replace(rows, u_qnb=u_qnb)
        u_qnb = newton_schulz(processes, u_qnb, defect(processes, u_qnb, rows.n_orbitals))
    raise InputError(
        "at some k-point the shells and the states of the windows have nothing in common. Widen "
        "--outer-window, narrow --frozen-window, or choose other --shells."
    )


@collective
def smooth(
    state: State, choice: Choice, position: PositionOperator, poll: Callable[[], None]
) -> None:
    """Do the rounds that `state` lacks. It can be saved whenever `poll` is called."""
    free_qb = choice.outer_qb & ~choice.frozen_qb
    bonus_qb = BONUS * np.exp(-abs(choice.above_qb) / BONUS_WIDTH) * (choice.above_qb > 0)
    bonus_qb = with_precision(bonus_qb, state.gauge.dtype)
    while state.smoothed_rounds is not None and state.smoothed_rounds < N_ROUNDS:
        gauge = state.gauge
        before_qnb = gauge.u_qnb
        for step in range(STEPS_PER_ROUND):
            change_qnb = STEP * _gradient(gauge, free_qb, bonus_qb, position)
            change_qnb += step / (step + MOMENTUM_DELAY) * (gauge.u_qnb - before_qnb)
            before_qnb = gauge.u_qnb
            gauge = replace(gauge, u_qnb=SHRINKAGE * (before_qnb + change_qnb)).polished()
        state.gauge = gauge
        state.smoothed_rounds += 1
        poll()


@collective
def _gradient(gauge: Gauge, free_qb: Array, bonus_qb: Array, position: PositionOperator) -> Array:
    """V (Σ_±g g_g Z P Z† / 2 + β)(1 - P), where V is U on the states that are free to change.

    Rounding gives a frozen orbital a little of those states, which that product would multiply at
    every step. So V is replaced by V V† V, which lacks this leak, and the leak is pushed back.
    """
    processes = gauge.processes
    forward_gqnb, backward_gqnb, _ = position.apply(gauge)
    root_g111 = np.sqrt(position.share_g / 2, dtype=bonus_qb.dtype)[:, None, None, None]
    parts = [forward_gqnb, backward_gqnb]
    if gauge.dtype.kind != "c":  # the two are conjugates, and the sum is real
        parts = [
            np.sqrt(2, dtype=gauge.dtype) * part for part in (forward_gqnb.real, forward_gqnb.imag)
        ]
    seen_qxb = np.concatenate([rows for part in parts for rows in root_g111 * part], axis=1)
    pull_qbb = summed_overlaps(processes.along_atoms, seen_qxb, seen_qxb)

    free = gauge.masked(free_qb)
    v_qnb = multiply(processes, gram(processes, free.u_qnb, free.n_orbitals), free.u_qnb)
    gradient_qnb = multiply(processes, v_qnb, pull_qbb) + v_qnb * bonus_qb[:, None]
    gradient_qnb += v_qnb - free.u_qnb
    gradient_qnb *= free_qb[:, None]
    return gradient_qnb - multiply(processes, gauge.overlaps(gradient_qnb), gauge.u_qnb)


def smoothing_bytes(sizes: Sizes, n_orbitals: int) -> float:
    """The neighbours' orbitals, three times over, and a few matrices between the bands."""
    matrix_bytes = sizes.gauge_bytes * sizes.number_bytes / sizes.double_bytes
    n_neighbours = 2 * len(sizes.orbitals.stencil.weights)
    return matrix_bytes * (3 * n_neighbours * n_orbitals / sizes.n_bands + 4)

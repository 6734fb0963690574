"""Several starts, for bands whose objective has local maxima."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from pmwf_mpi.optimize.ascent import Print, Stopping, maximize
from pmwf_mpi.optimize.objective import Objective
from pmwf_mpi.optimize.state import State
from pmwf_mpi.parallel.comm import collective

N_RANDOM_STARTS = 3
# Random starts are dense and slow, so they are for gauges of at most this many elements.
LARGEST_GAUGE = 500_000
# This is enough to tell maxima apart; a later start wins only by this part of the value.
TRIAL_TOLERANCE = 3e-4
TRIAL_ITERATIONS = 150
CLEAR_GAIN = 1e-4


def _ignore(*arguments: object) -> None:
    pass


@dataclass(frozen=True)
class Trials:
    """`poll` may save the best start so far and stop the run. `saved` is what it saved before."""

    log: Print = _ignore
    poll: Callable[[State], None] = _ignore
    saved: State | None = None


UNWATCHED = Trials()


@collective
def best_start(
    objective: Objective,
    first: State,
    random: Callable[[int], State],
    max_iterations: int,
    trials: Trials,
) -> State:
    """The highest point that `first` and the starts `random(number)` lead to.

    Among empty bands, the points that SCDM picks at Γ can say little about other k-points, and
    leave the orbitals with phases that wind through the zone.
    """
    gauge = first.gauge
    if len(gauge.processes.mesh) * gauge.n_orbitals**2 > LARGEST_GAUGE or not max_iterations:
        return first
    stopping = Stopping(TRIAL_TOLERANCE, min(TRIAL_ITERATIONS, max_iterations))
    n_tried = 0
    to_beat = -np.inf
    if trials.saved is not None and trials.saved.tried_starts:
        gauge = trials.saved.gauge
        n_tried = trials.saved.tried_starts
        to_beat = (1 + CLEAR_GAIN) * objective.evaluate(gauge, refresh=True).value

    for number in range(n_tried, 1 + N_RANDOM_STARTS):
        start = random(number - 1) if number else first
        poll = partial(trials.poll, State(gauge, tried_starts=number))
        outcome = maximize(objective, start, stopping, _ignore, poll)
        text = f"{outcome.value:.6f} after {outcome.iterations} iteration(s)"
        trials.log(f"trial {number:<6}{text}")
        if outcome.value > to_beat:
            gauge = outcome.gauge
            to_beat = (1 + CLEAR_GAIN) * outcome.value
    return State(gauge)

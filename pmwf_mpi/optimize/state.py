"""What the optimizer carries from one iteration to the next."""

from dataclasses import dataclass, field

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.optimize.lbfgs import Secant


@dataclass
class State:
    """All that the next iteration depends on, apart from the objective's screen.

    The two drifts add up the steps' angles since the preconditioner and the screen were renewed.
    `trace` has the value and the gradient's norm of each iteration. `delocalized` marks a start
    that is not localized at all yet, and `is_trial` one that is not yet orthogonal, which is never
    saved. While a subspace is being chosen, `gauge` is that subspace, and `smoothed_rounds` is not
    None. While several starts are compared, it is the best of the `tried_starts`.
    """

    gauge: Gauge
    iteration: int = 0
    history: list[Secant] = field(default_factory=list)
    preconditioner_Rnm: Array | None = None
    preconditioner_drift: float = np.inf
    screen_drift: float = np.inf
    trace: list[tuple[float, float]] = field(default_factory=list)
    delocalized: bool = False
    is_trial: bool = False
    smoothed_rounds: int | None = None
    tried_starts: int | None = None

    def forget_history(self) -> None:
        """Free all that is as large as the gauge, apart from the gauge."""
        self.history.clear()
        self.preconditioner_Rnm = None

"""What the objectives that are sums over atoms have in common."""

from abc import abstractmethod

import numpy as np

from pmwf_mpi.charges.amplitudes import Amplitudes, Patch
from pmwf_mpi.common.arrays import Array
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.objectives.pairs import FINE, ROUGH, PairSums
from pmwf_mpi.objectives.powers import typical_curvature
from pmwf_mpi.optimize.objective import Curvature, Evaluation, Objective
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import collective

# A flat pair has less than this part of the curvature of two orbitals that are far apart. Ten
# times as much would cost MgO 8e-4 of its value.
FLAT = 1e-3


class AtomicObjective(Objective):
    """A sum over atoms of terms of degree 2p in the amplitudes y."""

    def __init__(self, orbitals: BlochOrbitals, amplitudes: Amplitudes, exponent: float) -> None:
        self.orbitals = orbitals
        self.amplitudes = amplitudes
        self.processes = amplitudes.processes
        self.exponent = exponent
        self.screened = amplitudes.threshold is not None

    @abstractmethod
    def terms(self, patch: Patch) -> tuple[float, Array]:
        """The patch's part of the value, and D[R, n, r] with d(value) = Σ Re(D* dy)."""

    @collective
    @abstractmethod
    def add_curvature(self, patch: Patch, sums: PairSums) -> None:
        """Add the patch's part of each orbital's value, and of h for pairs that share an atom."""

    @collective
    def evaluate(self, gauge: Gauge, refresh: bool = False) -> Evaluation:
        own_value, derivative_qnb = self.amplitudes.pulled_back(gauge, self.terms, refresh)
        value = float(self.processes.world.allsum(own_value))
        return Evaluation(
            value, derivative_qnb, typical_curvature(value, gauge.n_orbitals, self.exponent)
        )

    @collective
    def curvature(self, gauge: Gauge, rough: bool) -> Curvature:
        """Two orbitals with the values P_n and P_m that share no atom have h = 2p (P_n + P_m)."""
        processes = self.processes
        limits = FINE
        if rough:
            limits = ROUGH
        columns = processes.own_columns(gauge.n_orbitals)
        dtype = np.finfo(self.amplitudes.precision_at(gauge)).dtype
        value_n = np.zeros(gauge.n_orbitals)
        h_Rnm = None
        for wave, patches in self.amplitudes.waves(gauge):
            shape = (len(processes.mesh), len(wave.orbitals), columns.stop - columns.start)
            sums = PairSums(wave, limits, np.zeros(shape, dtype), value_n)
            for patch in patches:
                self.add_curvature(patch, sums)
            h_Rnm = wave.exchange.summed(sums.h_Rnm, h_Rnm)
        assert h_Rnm is not None

        apart_n = (2 * self.exponent * processes.world.allreduce(value_n)).astype(dtype)
        h_Rnm += apart_n[gauge.own, None]
        h_Rnm += apart_n[columns]
        return Curvature(h_Rnm, FLAT * (self.exponent - 1) * apart_n)

    @collective
    def allgather_screen(self) -> Array | None:
        return self.amplitudes.allgather_screen()

    def restore_screen(self, screen: Array, n_orbitals: int) -> None:
        if self.screened:
            self.amplitudes.restore_screen(screen, n_orbitals)

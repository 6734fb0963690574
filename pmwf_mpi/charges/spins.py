"""The spin of spinor orbitals, from the blocks: the atoms' weights add up to 1.

An operator on the spin alone is S ⊗ C_0 on an atom's rows. Since χ is real, time reversal only
conjugates the amplitudes y(R) and applies iσ_y.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pmwf_mpi.charges.amplitudes import Amplitudes, Patch
from pmwf_mpi.charges.block import AtomOperators
from pmwf_mpi.charges.clusters import Cluster, Clusters
from pmwf_mpi.common.arrays import Array, merged, split, with_precision
from pmwf_mpi.crystal.spin import PAULI_VST, REVERSAL_ST, spin_frame
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.parallel.comm import collective

# μB; a smaller moment has no direction to speak of.
LEAST_MOMENT = 0.01


def _applied(cluster: Cluster, operator_st: Array, y_Rnr: Array) -> Array:
    """(S ⊗ C_0) y."""
    operator_st = with_precision(operator_st, y_Rnr.dtype)
    parts = [merged(operator_st @ split(y_Rnr[:, :, rows], 2, 2), 2) for rows in cluster.rows]
    return np.concatenate(parts, axis=2) * with_precision(
        cluster.metric_ra.sum(axis=1), y_Rnr.dtype
    )


@collective
def times_spin(amplitudes: Amplitudes, axis_v: Array, gauge: Gauge) -> Gauge:
    """The part of σ·n ψ that lies in the bands, for each orbital."""
    return _times(amplitudes, np.tensordot(axis_v, PAULI_VST, axes=1), gauge)


@collective
def as_seen(amplitudes: Amplitudes, gauge: Gauge) -> Gauge:
    """Each orbital without the tails that the blocks and the screen leave out."""
    return _times(amplitudes, np.eye(2), gauge)


@collective
def _times(amplitudes: Amplitudes, operator_st: Array, gauge: Gauge) -> Gauge:
    def terms(patch: Patch) -> tuple[float, Array]:
        return 0, _applied(patch.cluster, operator_st, patch.y_Rnr)

    return replace(gauge, u_qnb=amplitudes.pulled_back(gauge, terms)[1])


@collective
def time_reversed(amplitudes: Amplitudes, gauge: Gauge) -> Gauge:
    """The part of iσ_y ψ* that lies in the bands, for each orbital."""

    def terms(patch: Patch) -> tuple[float, Array]:
        return 0, _applied(patch.cluster, REVERSAL_ST, patch.y_Rnr.conj())

    return replace(gauge, u_qnb=amplitudes.pulled_back(gauge, terms)[1])


@collective
def spin_vectors(amplitudes: Amplitudes, gauge: Gauge) -> Array:
    """⟨σ⟩ as [n, v]. Dividing by the norm in the blocks makes up for the tails that they lack."""
    mean_nx = np.zeros((gauge.n_orbitals, 4))
    for patch in amplitudes.patches(gauge):
        for x, operator_st in enumerate([np.eye(2), *PAULI_VST]):
            applied_Rnr = _applied(patch.cluster, operator_st, patch.y_Rnr)
            mean_nx[patch.own, x] += np.einsum("Rnr,Rnr->n", patch.y_Rnr.conj(), applied_Rnr).real
    mean_nx = amplitudes.processes.world.allreduce(mean_nx)
    return mean_nx[:, 1:] / mean_nx[:, :1]


class SpinFrames:
    """For each atom, the spins that its starting orbitals get; the identity for scalar ones.

    They point along the atom's moment, so that a magnet's start does not depend on its direction.
    Atoms without one follow the first that has one, or else `axis_v`.
    """

    @collective
    def __init__(self, clusters: Clusters, f_qb: Array, axis_v: Array) -> None:
        self.clusters = clusters
        self._axis_av = None
        if clusters.n_components == 2:
            moment_av = _moments(clusters, f_qb)
            magnetic_a = np.linalg.norm(moment_av, axis=1) > LEAST_MOMENT
            common_v = np.vstack([moment_av[magnetic_a], axis_v])[0]
            self._axis_av = np.where(magnetic_a[:, None], moment_av, common_v)

    def __iter__(self) -> Iterator[tuple[int, AtomOperators, Array]]:
        """Like `Clusters.by_component`, with the components of each atom's own frame."""
        for atom, operators, factor_qsrb in self.clusters.by_component():
            if self._axis_av is not None:
                frame_st = with_precision(spin_frame(self._axis_av[atom]), factor_qsrb.dtype)
                factor_qsrb = np.einsum("st,qsrb->qtrb", frame_st.conj(), factor_qsrb)
            yield atom, operators, factor_qsrb


@collective
def _moments(clusters: Clusters, f_qb: Array) -> Array:
    """Σ_bk f_bk B† (σ ⊗ C_0) B / N_k, as [atom, v]."""
    moment_av = np.zeros((clusters.n_atoms, 3))
    for atom, operators, factor_qsrb in clusters.by_component():
        weighted_qsrb = factor_qsrb * (operators.metric_r[:, None] * f_qb[:, None, None])
        density_st = np.einsum("qsrb,qtrb->st", factor_qsrb.conj(), weighted_qsrb)
        moment_av[atom] = (PAULI_VST * density_st).sum(axis=(1, 2)).real
    processes = clusters.processes
    return processes.world.allreduce(moment_av) / len(processes.mesh)

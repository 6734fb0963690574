"""The periodic position operator between bands.

Resta, Phys. Rev. Lett. 80, 1800 (1998).
"""

from typing import NamedTuple

import numpy as np

from pmwf_mpi.common.arrays import Array, with_precision
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.grid import ProcessGrid
from pmwf_mpi.parallel.neighbours import Neighbours
from pmwf_mpi.parallel.products import multiply, multiply_transposed
from pmwf_mpi.problem.sizes import Sizes


class Applied(NamedTuple):
    """This rank's rows of F = U^{k+G} Z^kᵀ, of B = U^{k-G} Z^{k-G}*, and of Z_nn.

    For a real U, B is F*, and is left empty.
    """

    forward_gqnb: Array
    backward_gqnb: Array
    z_ng: Array


class PositionOperator:
    """Z^k_g = ⟨φ_k| exp(-iG_g·r) |φ_{k+G_g}⟩, with the PAW term Σ_a exp(-iG_g·R_a) P^a† ΔS^a P^a.

    A rank holds its rows of Z. U at k ± G_g comes from the neighbouring k-groups at each use, and
    Z at k - G_g once.
    """

    @collective
    def __init__(self, orbitals: BlochOrbitals, processes: ProcessGrid, z_qgbb: Array) -> None:
        self.processes = processes
        self._real = orbitals.real
        self.share_g = orbitals.stencil.shares
        both_ways_gk = np.vstack([orbitals.neighbours(1), orbitals.neighbours(-1)])
        self._neighbours = Neighbours(processes, both_ways_gk)
        self._ahead_gq, self._behind_gq = np.split(self._neighbours.place_gq, 2)
        self._z_qgbb = z_qgbb
        self._z_behind_gqbb = []
        if not self._real:
            nearby_xgbb = self._neighbours.alltoall(z_qgbb)
            self._z_behind_gqbb = [
                nearby_xgbb[behind_q, g].conj() for g, behind_q in enumerate(self._behind_gq)
            ]

    def free(self) -> None:
        self._neighbours.free()

    @collective
    def apply(self, gauge: Gauge) -> Applied:
        """Z^g_nn = (1/N_k) Σ_k (U^k* Z^k_g U^{k+G_g}ᵀ)_nn, and the products on the way to it."""
        rows_qnb = gauge.u_qnb
        nearby_xnb = self._neighbours.alltoall(rows_qnb)
        shape = (len(self._ahead_gq), *rows_qnb.shape)
        forward_gqnb = np.empty(shape, np.result_type(gauge.dtype, np.complex64))
        backward_gqnb = np.empty_like(forward_gqnb[:, :, :0] if self._real else forward_gqnb)
        for g, ahead_q in enumerate(self._ahead_gq):
            z_qbb = with_precision(self._z_qgbb[:, g], gauge.dtype)
            if self._real:  # Z is symmetric, and U real
                forward_gqnb[g] = multiply(self.processes, rows_qnb, z_qbb)
                continue
            ahead_qnb = nearby_xnb[ahead_q]
            forward_gqnb[g] = multiply_transposed(self.processes, ahead_qnb, z_qbb, shape[3])
            z_qbb = with_precision(self._z_behind_gqbb[g], gauge.dtype)
            backward_gqnb[g] = multiply(self.processes, nearby_xnb[self._behind_gq[g]], z_qbb)

        z_ng = np.einsum("qnb,gqnb->ng", rows_qnb.conj(), forward_gqnb).astype(complex)
        z_ng = self.processes.along_k.allreduce(z_ng) / len(self.processes.mesh)
        return Applied(forward_gqnb, backward_gqnb, z_ng)

    @collective
    def diagonal(self, gauge: Gauge) -> Array:
        """Z^g_nn of all orbitals, as [n, g]."""
        return self.processes.along_atoms.allgather(self.apply(gauge).z_ng)

    @collective
    def berry_excess(self, gauge: Gauge, z_ng: Array) -> Array:
        """(1/N_k) Σ_k Im ln det M^k_g - Σ_n Im ln Z^g_nn, with M = U^k* Z^k U^{k+G}ᵀ.

        The first term is the Berry phase of King-Smith and Vanderbilt, Phys. Rev. B 47, 1651
        (1993). It converges faster with the mesh than the second, the sum of the centres.
        """
        processes = self.processes
        own_excess_g = []
        for forward_qnb, z_n in zip(self.apply(gauge).forward_gqnb, z_ng.T, strict=True):
            m_qnm = processes.along_atoms.allgather(gauge.overlaps(forward_qnb), axis=1)
            # Without the diagonal's phases the determinant's is small, and needs no branch.
            sign_q, _ = np.linalg.slogdet(m_qnm * np.exp(-1j * np.angle(z_n)))
            own_excess_g.append(np.angle(sign_q).sum())
        return processes.along_k.allsum(own_excess_g) / len(processes.mesh)


def position_bytes(sizes: Sizes) -> float:
    """Complex Z at k and at k - G."""
    n_elements = len(sizes.orbitals.stencil.weights) * sizes.n_columns * sizes.n_bands
    return 2 * n_elements * 2 * sizes.real_bytes / sizes.n_atom_groups

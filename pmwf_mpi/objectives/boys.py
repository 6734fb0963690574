"""The Foster-Boys objective."""

import numpy as np

from pmwf_mpi.common.arrays import Array, squared
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.integrals.position import PositionOperator
from pmwf_mpi.optimize.objective import Curvature, Evaluation, Objective
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.problem.sizes import Sizes

# Å²; the gradient that the tolerance limits is that of the spread, over this.
SPREAD_SCALE = 4
# In units of that scale; turning a flat pair changes the total spread by under 0.001 Å².
FLAT = 1e-3


class Boys(Objective):
    """L = Σ_n Σ_g g_g |Z^g_nn|², which grows as the total spread falls.

    Foster and Boys, Rev. Mod. Phys. 32, 300 (1960); for periodic cells, Berghold, Mundy, Romero,
    Hutter and Parrinello, Phys. Rev. B 61, 10040 (2000); with k-points, Marzari and Vanderbilt,
    Phys. Rev. B 56, 12847 (1997).
    """

    def __init__(self, orbitals: BlochOrbitals, position: PositionOperator) -> None:
        stencil = orbitals.stencil
        self.processes = position.processes
        self._position = position
        self._share_g = stencil.shares
        self._phase_Rg = stencil.phases(orbitals.mesh.cells @ orbitals.cell)
        self._scale = SPREAD_SCALE * 4 * np.pi**2 / stencil.weights.sum()

    @collective
    def evaluate(self, gauge: Gauge, refresh: bool = False) -> Evaluation:
        """Γ = 2 Σ_g g_g (Z_nn* F + Z_nn B)."""
        forward_gqnb, backward_gqnb, z_ng = self._position.apply(gauge)
        own_value = 0.0
        if self.processes.along_k.is_root:
            own_value = (squared(z_ng) @ self._share_g).sum()
        weight_ng = (2 * self._share_g * z_ng).astype(forward_gqnb.dtype)
        if gauge.dtype.kind == "c":
            derivative_qnb = np.einsum("ng,gqnb->qnb", weight_ng.conj(), forward_gqnb)
            derivative_qnb += np.einsum("ng,gqnb->qnb", weight_ng, backward_gqnb)
        else:  # B = F*
            derivative_qnb = np.einsum("ng,gqnb->qnb", 2 * weight_ng.real, forward_gqnb.real)
            derivative_qnb += np.einsum("ng,gqnb->qnb", 2 * weight_ng.imag, forward_gqnb.imag)
        value = float(self.processes.world.allsum(own_value))
        return Evaluation(value, derivative_qnb, self._scale)

    @collective
    def curvature(self, gauge: Gauge, rough: bool) -> Curvature:
        """h = 4 Σ_g g_g (|Z_nn - exp(-iG_g·R) Z_mm|² - |Z_nm + Z_mn|²)."""
        processes = self.processes
        forward_gqnb, backward_gqnb, z_ng = self._position.apply(gauge)
        z_mg = processes.along_atoms.allgather(z_ng)[processes.own_columns(gauge.n_orbitals)]
        h_Rnm = np.zeros((len(processes.mesh), len(z_ng), len(z_mg)), np.finfo(gauge.dtype).dtype)
        for g, share in enumerate(self._share_g):
            apart_Rnm = z_ng[:, g, None] - self._phase_Rg[:, g, None, None] * z_mg[:, g]
            mixing_Rnm = _mixing(gauge, forward_gqnb[g], backward_gqnb[g])
            h_Rnm += 4 * share * (squared(apart_Rnm) - mixing_Rnm)
        return Curvature(h_Rnm, np.full(gauge.n_orbitals, FLAT * self._scale))


@collective
def _mixing(gauge: Gauge, forward_qnb: Array, backward_qnb: Array) -> Array:
    """|Z_nm + Z_mn|², as [R, n, m]."""

    def in_cells(a_qnb: Array) -> Array:
        return gauge.processes.to_cells(gauge.overlaps(np.ascontiguousarray(a_qnb)), axis=2)

    if gauge.dtype.kind == "c":
        return squared(in_cells(forward_qnb) + in_cells(backward_qnb).conj())
    # Z is symmetric, and two real products are half of a complex one.
    return 4 * (squared(in_cells(forward_qnb.real)) + squared(in_cells(forward_qnb.imag)))


def boys_bytes(sizes: Sizes) -> float:
    """F for each G, in double precision; complex orbitals have B too."""
    return 2 * len(sizes.orbitals.stencil.weights) * sizes.gauge_bytes

"""Kramers pairs: spinors that time reversal turns into each other."""

from dataclasses import dataclass, replace

import numpy as np

from pmwf_mpi.analysis.main_atoms import MainAtoms
from pmwf_mpi.charges.amplitudes import Amplitudes
from pmwf_mpi.charges.spins import as_seen, spin_vectors, time_reversed, times_spin
from pmwf_mpi.common.arrays import Array, bloch_phase, squared
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.optimize.flat import NEGLIGIBLE_SPIN
from pmwf_mpi.optimize.jacobi import diagonalize
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.result import Channel

# An orbital's partner is at least this much of its image under time reversal.
LEAST_OVERLAP = 0.9
# Spins along the axis that agree to this many decimals do not say which partner comes first.
SPIN_DECIMALS = 3


@dataclass(frozen=True)
class Spins:
    """Each orbital's ⟨σ⟩ and its partner, or -1. The `leader` of a pair has its spin up."""

    spin_nv: Array
    partner_n: Array
    leader_n: Array

    def selected(self, orbitals: Array) -> "Spins":
        place_n = np.full(len(self.partner_n) + 1, -1)  # the last stands for "none"
        place_n[orbitals] = np.arange(len(orbitals))
        return Spins(
            self.spin_nv[orbitals],
            place_n[self.partner_n[orbitals]],
            place_n[self.leader_n[orbitals]],
        )


@collective
def paired(amplitudes: Amplitudes, gauge: Gauge, axis_v: Array) -> tuple[Gauge, Spins]:
    """With each orbital moved to the cell in which it lies on its pair's leader."""
    processes = gauge.processes
    rounded = gauge.with_precision(amplitudes.clusters.dtype)
    spin_nv = spin_vectors(amplitudes, rounded)
    partner_n, cell_nc = _partners(amplitudes, rounded)

    own_n = np.arange(gauge.n_orbitals)
    lead_n = (spin_nv @ axis_v - spin_nv[partner_n] @ axis_v).round(SPIN_DECIMALS)
    follows_n = (partner_n >= 0) & ((lead_n < 0) | ((lead_n == 0) & (partner_n < own_n)))
    if len(processes.mesh) > 1:
        step_nc = cell_nc * follows_n[:, None]
        gauge = gauge.rephased(
            bloch_phase(-processes.mesh.kpoints[processes.own_kpoints] @ step_nc.T)
        )
    return gauge, Spins(spin_nv, partner_n, np.where(follows_n, partner_n, own_n))


@collective
def restored(amplitudes: Amplitudes, gauge: Gauge, axis_v: Array) -> Gauge:
    """With exact partners whose spins are diagonal along the axis, for a run without magnetism.

    Nearly flat directions let noise part the partners. With T ψ_m ≈ o ψ_n, the orbitals
    ψ_n + T ψ_m / o are pairs again, and stay so when they are made orthonormal. The blocks give
    T ψ_m without its tails, so only its difference from ψ_n without them is added.
    """
    gauge, spins = paired(amplitudes, gauge, axis_v)
    own_n = np.arange(gauge.n_orbitals)
    other_n = np.where(spins.partner_n < 0, own_n, spins.partner_n)
    precision = amplitudes.clusters.dtype

    rounded = gauge.with_precision(precision)
    image = time_reversed(amplitudes, rounded).selected(other_n)
    image = image.rephased(np.sign(_overlaps(image, gauge)).conj()[None])
    drift_qnb = image.u_qnb - as_seen(amplitudes, rounded).u_qnb
    drift_qnb *= (other_n != own_n)[gauge.own, None]
    gauge = gauge.nearest_to(replace(gauge, u_qnb=gauge.u_qnb + drift_qnb / 2))

    others = gauge.selected(other_n)
    spun = times_spin(amplitudes, axis_v, gauge.with_precision(precision))
    pair_xn = np.c_[own_n, other_n][own_n < other_n]
    spin_xnn = _overlaps(spun, gauge).real[pair_xn][:, None] * np.eye(2, dtype=complex)
    spin_xnn[:, 0, 1] = _overlaps(spun, others)[pair_xn[:, 0]]
    spin_xnn[:, 1, 0] = spin_xnn[:, 0, 1].conj()
    between_xnn = np.broadcast_to(~np.eye(2, dtype=bool), spin_xnn.shape)
    turn_xnn = diagonalize(spin_xnn, between_xnn, NEGLIGIBLE_SPIN)
    kept_n = np.ones(gauge.n_orbitals, complex)
    taken_n = np.zeros(gauge.n_orbitals, complex)
    kept_n[pair_xn] = turn_xnn[:, [0, 1], [0, 1]]
    taken_n[pair_xn] = turn_xnn[:, [0, 1], [1, 0]]
    u_qnb = gauge.rephased(kept_n[None]).u_qnb + others.rephased(taken_n[None]).u_qnb
    return replace(gauge, u_qnb=u_qnb)


@collective
def _overlaps(kets: Gauge, bras: Gauge) -> Array:
    """⟨bra_n|ket_n⟩ of all orbitals."""
    processes = kets.processes
    own_n = np.einsum("qnb,qnb->n", kets.u_qnb, bras.u_qnb.conj(), dtype=complex)
    return processes.along_atoms.allgather(processes.along_k.allreduce(own_n)) / len(processes.mesh)


@collective
def _partners(amplitudes: Amplitudes, gauge: Gauge) -> tuple[Array, Array]:
    """The orbital m that is each one's image under time reversal, when moved back by a cell R."""
    processes = gauge.processes
    image_qnb = time_reversed(amplitudes, gauge).u_qnb
    overlap_Rnm = processes.to_cells(gauge.overlaps(image_qnb), axis=2)
    cell, n, m = np.nonzero(squared(overlap_Rnm) > LEAST_OVERLAP)
    columns = processes.own_columns(gauge.n_orbitals)
    n, m, cell = processes.world.allgather(np.c_[n + gauge.own.start, m + columns.start, cell]).T

    partner_n = np.full(gauge.n_orbitals, -1)
    partner_n[n] = m
    cell_nc = np.zeros((gauge.n_orbitals, 3), int)
    cell_nc[n] = -processes.mesh.cells[cell]
    mutual_n = partner_n[partner_n] == np.arange(gauge.n_orbitals)
    return np.where(mutual_n, partner_n, -1), cell_nc


def with_common_first_atom(main: MainAtoms, leader_n: Array) -> MainAtoms:
    """Where two atoms have equal shares, noise must not give partners different homes."""
    same_nj = main.atom_nj == main.atom_nj[leader_n, :1]
    same_nj &= (main.cell_njc == main.cell_njc[leader_n, :1]).all(axis=2)
    order_nj = np.argsort(~same_nj, axis=1, kind="stable")
    return main.selected((np.arange(len(leader_n))[:, None], order_nj))


def side_by_side(order: Array, leader_n: Array) -> Array:
    """An order of the orbitals, changed so that each follows its leader."""
    place_n = np.argsort(order)
    return np.lexsort((leader_n != np.arange(len(order)), place_n[leader_n]))


def unpaired_warnings(channel: Channel) -> list[str]:
    """For the spinors of an input with time reversal."""
    n_unpaired = np.count_nonzero(channel.partners < 0)
    if not n_unpaired:
        return []
    return [
        f"{n_unpaired} orbital(s) have no Kramers partner, though no atom has a moment. "
        "--bands may have parted a pair; or the bands have an odd Z₂ index, and need --shells."
    ]

"""Kramers pairs: spinors that time reversal turns into each other."""

from dataclasses import dataclass, replace

import numpy as np

from pmwf_mpi.analysis.main_atoms import MainAtoms
from pmwf_mpi.charges.amplitudes import Amplitudes
from pmwf_mpi.charges.spins import spin_vectors, time_reversed
from pmwf_mpi.common.arrays import Array, bloch_phase, squared
from pmwf_mpi.gauge.gauge import Gauge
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
    place = (np.arange(len(leader_n))[:, None], order_nj)
    return replace(
        main,
        atom_nj=main.atom_nj[place],
        cell_njc=main.cell_njc[place],
        share_nj=main.share_nj[place],
        shape_njf=main.shape_njf[place],
    )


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

"""A start from an earlier result, such as the previous frame of a trajectory."""

import hashlib
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import min_weight_full_bipartite_matching

from pmwf_mpi.charges.clusters import Clusters
from pmwf_mpi.common.arrays import Array, bloch_phase
from pmwf_mpi.common.deferred import pieces
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.rows import RowExchange
from pmwf_mpi.result import Channel, Identity, Result

# eV; a change of energy by this much counts like the loss of all overlap.
ENERGY_SCALE = 100
# Each earlier orbital is matched among this many, by costs that are counted in these steps.
N_MATCHES = 64
COST_STEP = 1e-9
TINY = 1e-30


@dataclass(frozen=True)
class Earlier:
    """Earlier orbitals, with images for today's atoms. With `same_bands`, their W still holds."""

    channel: Channel
    same_bands: bool


def earlier_orbitals(
    result: Result, orbitals: BlochOrbitals, bands: BandSet, identity: Identity
) -> Earlier:
    """What the result offers for these bands."""
    if not np.array_equal(result.atoms.numbers, orbitals.atoms.numbers):
        raise InputError("the result given as --guess has other atoms, or another order of them.")
    if result.provenance.n_components != orbitals.n_components:
        raise InputError("spinors and scalar orbitals cannot start each other. Leave out --guess.")
    unpolarized = result.provenance.n_spins == 1
    offers = [channel for channel in result.channels if unpolarized or channel.spin == bands.spin]
    n_offered = sum(channel.orbitals for channel in offers)
    if identity.shells is None or not n_offered:  # else the count is known after the build
        check_count(n_offered, len(bands), bands.spin)
    channel = offers[0]
    # Atoms may have been wrapped into the cell since.
    before_ac = result.atoms.get_scaled_positions(wrap=False)
    now_ac = orbitals.atoms.get_scaled_positions(wrap=False)
    jumps_ac = (before_ac - now_ac).round().astype(int) * orbitals.periodic
    channel = channel.changed(images=channel.images + jumps_ac[channel.main_atoms])
    before = result.provenance.identity
    same_input = before.has_bands_of(identity) and before.empty_bands == identity.empty_bands
    return Earlier(channel, same_input and channel.bands == (bands.start, bands.stop))


def check_count(n_offered: int, n_needed: int, spin: int) -> None:
    if n_offered != n_needed:
        raise InputError(
            f"the result given as --guess has {n_offered} orbitals for spin {spin}, "
            f"but {n_needed} are needed. Use the same bands, or no --guess."
        )


def start_digest(offers: Collection[Earlier]) -> str | None:
    """Tells one earlier result from another, wherever its folder has moved."""
    if not offers:
        return None
    digest = hashlib.sha256()
    for earlier in offers:
        for _, part_kbn in pieces(earlier.channel.unloaded_W):
            digest.update(part_kbn.tobytes())
    return digest.hexdigest()


@collective
def trial_orbitals(clusters: Clusters, earlier: Earlier) -> Gauge:
    """The earlier orbitals in terms of today's bands; they need not be orthonormal."""
    channel = earlier.channel
    if not earlier.same_bands:
        trial_qnb = _projections(clusters, channel)
        return Gauge(clusters.processes, trial_qnb, channel.orbitals, channel.real)
    gauge = Gauge.from_whole(clusters.processes, channel.unloaded_W, channel.real)
    return gauge.with_precision(clusters.dtype)


@collective
def matching(
    gauge: Gauge, clusters: Clusters, earlier: Earlier, energy_qb: Array
) -> tuple[Array, Array]:
    """The order, and then the phases, that make the orbitals continue the earlier ones.

    Energies help, because the model functions do not resolve an atom's core shells.
    """
    processes = clusters.processes
    trial_qmb = trial_orbitals(clusters, earlier).u_qnb
    own_mn = gauge.with_precision(trial_qmb.dtype).overlaps(trial_qmb).sum(axis=0)
    overlap_mn = processes.along_k.allreduce(own_mn)
    overlap_mn /= np.maximum(np.linalg.norm(overlap_mn, axis=1, keepdims=True), TINY)

    energy_n = gauge.means(energy_qb)
    energy_m = earlier.channel.energies
    energy_m = energy_m - np.median(energy_m - energy_n)  # the zero of energy is arbitrary
    cost_mn = abs(energy_m[gauge.own, None] - energy_n) / ENERGY_SCALE - abs(overlap_mn) ** 2
    order = _assignment(processes.along_atoms, cost_mn, gauge.own)
    order = processes.world.broadcast(order)

    own_overlap_m = np.take_along_axis(overlap_mn, order[gauge.own, None], axis=1)[:, 0]
    phase_n = np.sign(processes.along_atoms.allgather(own_overlap_m))
    if gauge.real:
        phase_n = np.sign(phase_n.real)
    return processes.world.broadcast((order, np.where(phase_n == 0, 1, phase_n)))


@collective
def _assignment(comm: Comm, cost_mn: Array, rows: slice) -> Array:
    """The column for each row that makes the sum of costs least, from this rank's `rows`.

    A row is offered its cheapest columns, and its own number, so that a solution exists.
    """
    n_orbitals = cost_mn.shape[1]
    n_offers = min(N_MATCHES, n_orbitals)
    ranking_mn = cost_mn.copy()
    np.put_along_axis(ranking_mn, np.c_[rows], -np.inf, axis=1)
    offer_mj = np.argpartition(ranking_mn, n_offers - 1, axis=1)[:, :n_offers]
    cost_mj = comm.allgather(np.take_along_axis(cost_mn, offer_mj, axis=1))
    weight_mj = ((cost_mj - cost_mj.min()) / COST_STEP).round() + 1
    columns = comm.allgather(offer_mj).ravel().astype(np.int32)
    starts = n_offers * np.arange(n_orbitals + 1, dtype=np.int32)
    graph = csr_array((weight_mj.ravel(), columns, starts), (n_orbitals, n_orbitals))
    return min_weight_full_bipartite_matching(graph)[1].astype(int)


@collective
def _projections(clusters: Clusters, earlier: Channel) -> Array:
    """A^k_nb = ⟨φ_bk|f_n⟩, where f_n is an earlier orbital's shape, carried along by its atoms."""
    processes = clusters.processes
    kpoints_qc = processes.mesh.kpoints[processes.own_kpoints]
    real_bands = clusters.dtype.kind != "c"
    shapes_njf = earlier.shapes
    if earlier.real or real_bands:
        shapes_njf = shapes_njf.real
    own_atoms = [atom for cluster in clusters.all for atom in cluster.atoms]
    wanted = np.flatnonzero(np.isin(earlier.main_atoms, own_atoms).any(axis=1))
    trial_qnb = np.zeros((len(kpoints_qc), len(wanted), clusters.n_bands), clusters.dtype)
    for cluster, factor_qrb in clusters:
        for atom, operators, rows in cluster.members():
            n, j = np.nonzero(earlier.main_atoms == atom)
            part_qnb = (shapes_njf[n, j] @ operators.shapes_fr) @ factor_qrb[:, rows].conj()
            if not real_bands:
                part_qnb = part_qnb * bloch_phase(-kpoints_qc @ earlier.images[n, j].T)[:, :, None]
            part_nqb = part_qnb.swapaxes(0, 1).astype(clusters.dtype)
            np.add.at(trial_qnb.swapaxes(0, 1), np.searchsorted(wanted, n), part_nqb)
    return RowExchange(processes.along_atoms, earlier.orbitals, wanted).summed(trial_qnb)

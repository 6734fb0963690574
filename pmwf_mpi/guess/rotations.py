"""Delocalized starts, random and canonical, which keep real orbitals real."""

import numpy as np

from pmwf_mpi.common.arrays import Array, dagger
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.neighbours import Neighbours

# eV for each band; keeps degenerate bands in the order of the input.
TILT = 1e-7


def _partners(gauge: Gauge) -> Array:
    """For each k, the point whose rotation it mirrors: -k for real orbitals, else none."""
    mesh = gauge.processes.mesh
    if gauge.real:
        return mesh.find(-mesh.kpoints)
    return np.full(len(mesh), len(mesh))


def _mirrored(turn_mn: Array, k: int, partner: int) -> Array:
    """The rotation at k, from that of the earlier point of ±k."""
    if partner < k:
        return turn_mn.conj()
    if partner == k:  # a real reflection at one k could never be undone by real steps
        turn_mn[0] *= np.linalg.slogdet(turn_mn).sign
    return turn_mn


@collective
def randomized(gauge: Gauge, seed: int) -> Gauge:
    """Turned by an independent, uniformly random unitary matrix at each k, or pair ±k.

    Mezzadri, Notices Am. Math. Soc. 54, 592 (2007).
    """
    n_orbitals = gauge.n_orbitals
    own_kpoints = gauge.processes.own_kpoints
    partner_k = _partners(gauge)
    turn_qmn = np.empty((*gauge.u_qnb.shape[:2], n_orbitals), gauge.dtype)
    for q, k in enumerate(own_kpoints):
        rng = np.random.default_rng([seed, min(k, partner_k[k])])
        noise_mx = rng.standard_normal((n_orbitals, 2 * n_orbitals))
        noise_mn = noise_mx.view(complex)
        if partner_k[k] == k:
            noise_mn = noise_mx[:, :n_orbitals]
        turn_mn, upper_nn = np.linalg.qr(noise_mn)
        turn_mn *= np.sign(upper_nn.diagonal())
        turn_qmn[q] = _mirrored(turn_mn, k, partner_k[k])[gauge.own]
    return gauge.rotated(turn_qmn)


@collective
def canonical(gauge: Gauge, energy_qb: Array) -> Gauge:
    """The eigenstates in the span of the orbitals."""
    processes = gauge.processes
    partner_k = _partners(gauge)
    tilted_qb = energy_qb + TILT * np.arange(energy_qb.shape[1])
    h_qnn = processes.along_atoms.allgather(gauge.overlaps(gauge.u_qnb * tilted_qb[:, None]), 1)
    earlier_k = np.minimum(partner_k, np.arange(len(partner_k)))
    neighbours = Neighbours(processes, earlier_k[None])
    h_qnn = neighbours.alltoall(h_qnn)[neighbours.place_gq[0]]
    neighbours.free()
    turn_qmn = np.empty(h_qnn.shape, gauge.dtype)
    for q, k in enumerate(processes.own_kpoints):
        h_nn = h_qnn[q]
        if partner_k[k] == k:
            h_nn = h_nn.real
        turn_qmn[q] = _mirrored(dagger(np.linalg.eigh(h_nn).eigenvectors), k, partner_k[k])
    return gauge.rotated(processes.along_atoms.broadcast(turn_qmn)[:, gauge.own])

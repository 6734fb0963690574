"""Regional localization: the orbitals of a few atoms, from blocks near those atoms only."""

import numpy as np
from scipy.linalg import eigh

from pmwf_mpi.charges.clusters import Clusters
from pmwf_mpi.common.arrays import Array, dagger, product, with_precision
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.problem.sizes import Sizes

# The least charge that a state of the subspace has on the region and its shell.
OCCUPIED = 0.25
# The least charge that a kept orbital has on the region.
ON_REGION = 0.15
# Of the factors, during their QR decomposition; and of the charge matrix, during its eigenvalues.
FACTOR_COPIES = 8
MATRIX_COPIES = 3
NO_ORBITAL = "the chosen bands have no orbital on these --atoms. Choose others."


@collective
def subspace(clusters: Clusters) -> Gauge:
    """The well-occupied eigenvectors of Σ_A Q̃^{A,kk} = Σ_A B† C_0 B.

    Their number must be the same at every k, so it is that of the k-point which has the most.
    """
    processes = clusters.processes
    charge_qxx, basis_qbx = _charge_matrix(clusters)
    found = []
    if processes.along_atoms.is_root:  # one rank, so that all get the same signs
        found = [eigh(charge_xx, subset_by_value=(OCCUPIED, np.inf))[1] for charge_xx in charge_qxx]
    own_most = max((vectors_xn.shape[1] for vectors_xn in found), default=0)
    n_states = int(processes.world.allmax(own_most))
    if not n_states:
        raise InputError(NO_ORBITAL)

    size = charge_qxx.shape[1]
    span_qnb = np.empty((len(charge_qxx), n_states, clusters.n_bands), clusters.dtype)
    for q, vectors_xn in enumerate(found):
        if vectors_xn.shape[1] < n_states:
            _, vectors_xn = eigh(charge_qxx[q], subset_by_index=(size - n_states, size - 1))
        if basis_qbx is not None:
            vectors_xn = basis_qbx[q] @ vectors_xn
        span_qnb[q] = vectors_xn.T
    span_qnb = processes.along_atoms.broadcast(span_qnb)
    return Gauge(processes, span_qnb[:, processes.own_rows(n_states)], n_states, real=False)


@collective
def _charge_matrix(clusters: Clusters) -> tuple[Array, Array | None]:
    """Σ_A B† C_0 B between the bands; or, if the factors have fewer rows, in a basis of theirs."""
    comm = clusters.processes.along_atoms
    shape = (len(clusters.processes.own_kpoints), 0, clusters.n_bands)
    metrics = [cluster.metric_ra.sum(axis=1) for cluster in clusters.all]
    metric_r = comm.allgather(np.concatenate([np.zeros(0), *metrics]))
    if len(metric_r) < clusters.n_bands:
        factors = [np.zeros(shape, clusters.dtype), *(factor_qrb for _, factor_qrb in clusters)]
        factor_qrb = comm.allgather(np.concatenate(factors, axis=1), axis=1)
        basis_qbx, upper_qxr = np.linalg.qr(dagger(factor_qrb))
        return upper_qxr * metric_r @ dagger(upper_qxr), basis_qbx

    charge_qbb = np.zeros((shape[0], clusters.n_bands, clusters.n_bands), clusters.dtype)
    for stack in clusters.stacks():
        factor_qrb = clusters.stacked_factor(stack)
        metric_r = np.concatenate([cluster.metric_ra.sum(axis=1) for cluster in stack])
        metric_r1 = with_precision(metric_r, factor_qrb.dtype)[:, None]
        charge_qbb += product(dagger(factor_qrb), metric_r1 * factor_qrb)
    return comm.reduce(charge_qbb, root=0), None


def subspace_bytes(sizes: Sizes) -> float:
    """All factors, or the whole charge matrix."""
    n_rows = sizes.n_block_atoms * sizes.block_rank
    if n_rows < sizes.n_bands:
        return FACTOR_COPIES * n_rows * sizes.n_columns * sizes.number_bytes
    return MATRIX_COPIES * sizes.n_bands * sizes.n_columns * sizes.number_bytes


def on_region(region: Array, atom_nj: Array, share_nj: Array) -> Array:
    """Which orbitals, given by their main atoms and shares, belong to the region."""
    belongs_n = (share_nj * np.isin(atom_nj, region)).sum(axis=1) > ON_REGION
    if not belongs_n.any():
        raise InputError(NO_ORBITAL)
    return belongs_n

"""Telling core bands from the others."""

import numpy as np

from pmwf_mpi.charges.clusters import Clusters
from pmwf_mpi.common.arrays import Array, product, squared
from pmwf_mpi.parallel.comm import collective


@collective
def lowest_on_elements(clusters: Clusters, numbers_a: Array, count_a: Array) -> tuple[Array, float]:
    """The lowest bands that lie mainly on each element, as [q, b]; and their least charge there.

    Energy alone cannot tell, since in KF the potassium's 3p lies above the fluorine's 2s.
    """
    _, element_a = np.unique(numbers_a, return_inverse=True)
    count_e = np.bincount(element_a, count_a)
    charge_qeb = _charges_by_element(clusters, element_a)
    mainly_qeb = charge_qeb.argmax(axis=1)[:, None] == np.arange(len(count_e))[:, None]
    core_qeb = mainly_qeb & (mainly_qeb.cumsum(axis=2) <= count_e[:, None])
    least = -clusters.processes.world.allmax(-charge_qeb[core_qeb].min(initial=1))
    return core_qeb.any(axis=1), least


@collective
def _charges_by_element(clusters: Clusters, element_a: Array) -> Array:
    """Σ_A Q̃^{A,kk}_bb over the atoms of each element e, as [q, e, b]."""
    processes = clusters.processes
    member_ae = np.eye(element_a.max() + 1)[element_a]
    charge_qeb = np.zeros((len(processes.own_kpoints), member_ae.shape[1], clusters.n_bands))
    for cluster, factor_qrb in clusters:
        charge_qeb += product((cluster.metric_ra @ member_ae[cluster.atoms]).T, squared(factor_qrb))
    return processes.along_atoms.allreduce(charge_qeb)

"""The bands that --frozen-core keeps apart."""

from pmwf_mpi.charges.clusters import Clusters
from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.log import Log
from pmwf_mpi.orbitals.bands import BandSet, core_orbitals_of_atoms
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.subspace.core import lowest_on_elements

# A core band with less charge than this on its element has mixed with valence bands.
PURE = 0.7


@collective
def core_bands(orbitals: BlochOrbitals, bands: BandSet, clusters: Clusters, log: Log) -> Array:
    """Whether each band is core, as [q, b]."""
    numbers_a = orbitals.atoms.numbers
    n_core_a = core_orbitals_of_atoms(orbitals, bands)
    core_qb, least = lowest_on_elements(clusters, numbers_a, n_core_a)

    n_core_k = clusters.processes.along_k.allgather(core_qb.sum(axis=1))
    if n_core_k.min() != n_core_k.max():
        raise InputError(
            f"spin {bands.spin} has from {n_core_k.min()} to {n_core_k.max()} core bands, "
            "depending on the k-point. Leave out --frozen-core, or choose other --bands."
        )
    log.item("frozen core", f"{n_core_k[0]} orbital(s)")
    if least < PURE:
        log.warn(
            f"spin {bands.spin}: a core band has only {least:.0%} of its charge on its element, so "
            "freezing it leaves the orbitals less localized. Compare without --frozen-core."
        )
    return core_qb

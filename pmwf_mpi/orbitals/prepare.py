"""From an input's header to orbitals that are checked, complete and quick to read."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from pmwf_mpi.common.arrays import Array, share
from pmwf_mpi.common.files import keeping_open
from pmwf_mpi.orbitals.audit import check_bands
from pmwf_mpi.orbitals.bands import BandSet, occupied_bands
from pmwf_mpi.orbitals.bloch import BlochOrbitals, Origin
from pmwf_mpi.orbitals.orthonormal import completed, completing_bytes, projection_bytes
from pmwf_mpi.orbitals.stream import Deal, batch_size
from pmwf_mpi.orbitals.working_copy import WorkingCopy
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.failures import raise_on_all
from pmwf_mpi.parallel.grid import ProcessGrid


@dataclass(frozen=True)
class Prepared:
    """Orthonormal orbitals, and the digests of the input's occupied and chosen empty bands."""

    orbitals: BlochOrbitals
    fingerprint: str
    empty_bands: str | None


@collective
@contextmanager
def prepared(
    orbitals: BlochOrbitals,
    sets: list[BandSet],
    processes: ProcessGrid,
    precision: np.dtype,
    scratch: Path | None,
    complete: bool = True,
) -> Iterator[Prepared]:
    """A working copy, if one is made, lies in `scratch` and lasts as long as the context.

    Without `complete`, pseudo-orbitals stay as the file has them.
    """
    used = used_bands(orbitals, sets)
    origin = orbitals.origin
    scalar = orbitals.uncoupled
    if scalar is not None:  # its digests do not depend on the rounding of an eigensolver
        whole = [BandSet(spin, 0, scalar.eigenvalues.shape[2]) for spin in range(scalar.n_spins)]
        yield Prepared(orbitals, *check_bands(scalar, whole, whole, processes))
        return
    if origin is None:
        yield Prepared(orbitals, *check_bands(orbitals, used, sets, processes))
        return
    with ExitStack() as stack:
        copy = raise_on_all(
            processes.world, lambda: _copy(orbitals, origin, used, processes, scratch)
        )
        stack.enter_context(closing(copy))
        with keeping_open():
            copy.fill()
        read = origin.unfolded(copy.read, orbitals.projectors)
        orbitals = replace(orbitals, read=read, dealt_block=copy.deal.block)
        digests = check_bands(orbitals, used, sets, processes)
        if complete and not orbitals.orthonormal:
            orbitals = completed(orbitals, copy, precision)
        yield Prepared(orbitals, *digests)


def _copy(
    orbitals: BlochOrbitals,
    origin: Origin,
    used: list[BandSet],
    processes: ProcessGrid,
    scratch: Path | None,
) -> WorkingCopy:
    """An empty copy for this rank's k-points and their neighbours."""
    n_bands_e = _bands_per_entry(origin, used)
    needed_e = _needed_entries(origin, orbitals.neighbours(1), processes.own_kpoints)
    deal = Deal.even(slice(0, int(n_bands_e.max())), batch_size(orbitals), processes.shape[1])
    return WorkingCopy(origin, n_bands_e, needed_e, deal, processes, scratch)


def used_bands(orbitals: BlochOrbitals, sets: list[BandSet]) -> list[BandSet]:
    """The charges need the occupied bands of every spin, whichever are localized."""
    chosen_stops = {bands.spin: bands.stop for bands in sets}
    used = []
    for spin in range(orbitals.n_spins):
        stop = max(chosen_stops.get(spin, 0), occupied_bands(orbitals, spin).stop)
        used.append(BandSet(spin, 0, stop))
    return used


def _bands_per_entry(origin: Origin, used: list[BandSet]) -> Array:
    n_bands_e = np.zeros(origin.entry_sk.max() + 1, int)
    for bands in used:
        np.maximum.at(n_bands_e, origin.entry_sk[bands.spin], bands.stop)
    return n_bands_e


def _needed_entries(origin: Origin, neighbour_gk: Array, own_kpoints: Array) -> Array:
    needed_k = np.union1d(own_kpoints, neighbour_gk[:, own_kpoints])
    return np.isin(np.arange(origin.entry_sk.max() + 1), origin.entry_sk[:, needed_k])


def _copied_bands(orbitals: BlochOrbitals, sets: list[BandSet], n_k_groups: int) -> Array:
    """How many bands each k-group keeps, over all its entries."""
    origin = orbitals.origin
    if origin is None:
        return np.zeros(n_k_groups, int)
    n_bands_e = _bands_per_entry(origin, used_bands(orbitals, sets))
    neighbour_gk = orbitals.neighbours(1)
    all_k = np.arange(len(orbitals.mesh))
    groups = [all_k[share(len(all_k), n_k_groups, group)] for group in range(n_k_groups)]
    return np.array([n_bands_e @ _needed_entries(origin, neighbour_gk, own) for own in groups])


def copy_disk_bytes(orbitals: BlochOrbitals, sets: list[BandSet], n_k_groups: int) -> int:
    """Of the working copies of all ranks."""
    if orbitals.origin is None:
        return 0
    band_bytes = orbitals.n_components * orbitals.space.size(0) * orbitals.origin.dtype.itemsize
    return int(_copied_bands(orbitals, sets, n_k_groups).sum()) * band_bytes


def preparing_bytes(
    orbitals: BlochOrbitals, sets: list[BandSet], shape: tuple[int, int], precision: np.dtype
) -> tuple[float, float]:
    """A rank's projections, which stay, and the peak of `completed` on top of them."""
    if orbitals.orthonormal or orbitals.origin is None:
        return 0, 0
    n_k_groups, n_atom_groups = shape
    n_own_bands = _copied_bands(orbitals, sets, n_k_groups).max() / n_atom_groups
    n_bands = max(map(len, used_bands(orbitals, sets)))
    kept = n_own_bands * projection_bytes(orbitals, precision)
    return kept, completing_bytes(orbitals, n_bands, n_atom_groups, precision)

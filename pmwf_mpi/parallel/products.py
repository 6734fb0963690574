"""Products of matrices [q, n, x] whose rows n are split over the ranks of a k-group.

The P ranks form teams of about √P. A team pools its rows of the left factor, and each member
takes the rows of the right factor that its peers in the other teams hold. So a rank receives
2N²/√P numbers, a panel at a time, as in SUMMA: van de Geijn and Watts, Concurrency Pract. Exper.
9, 255 (1997).
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from pmwf_mpi.common.arrays import (
    Array,
    batches,
    dagger,
    product,
    share,
    times_dagger,
    with_precision,
)
from pmwf_mpi.parallel.comm import PANEL_BYTES, Comm, collective
from pmwf_mpi.parallel.grid import ProcessGrid

# A panel of this many columns makes a product of full speed.
PANEL = 1024
# A term is added to a sum this many rows at a time, which saves a second array.
ADDED_ROWS = 1024
# Strips of this many rows waste little of a triangle.
STRIP_ROWS = 256
# A symmetric sum over a long axis is cut into this many strips, which do 58 % of the whole.
SYMMETRIC_STRIPS = 6
# Below this many rows, messages cost more than the numbers in them.
FEW_ROWS = 192
# Half of a Hermitian matrix is cut into strips of about this many rows.
HALVED_ROWS = 500
# Columns of a transpose that stay in the cache.
CACHED_COLUMNS = 128


class _Teams(NamedTuple):
    """The rank's team, its peers, each member's rows, and the rows that each one's peers hold."""

    team: Comm
    peers: Comm
    cuts: Array
    held: list[Array]


@collective
def _teams(processes: ProcessGrid, n_own_rows: int, n_right_rows: int) -> _Teams:
    """Every rank is a team of its own where that sends less, as with a tall left factor."""
    comm = processes.along_atoms
    team = processes.team
    alone = _Teams(Comm(), comm, np.zeros(0, int), [np.arange(n_right_rows)])
    if team.size == 1 or n_right_rows < FEW_ROWS:
        return alone
    counts = comm.allgather(np.array([n_own_rows]))
    if team.size * counts.max() > n_right_rows:
        return alone
    first = comm.rank - team.rank
    rows = np.array_split(np.arange(n_right_rows), comm.size)
    held = [np.concatenate(rows[member :: team.size]) for member in range(team.size)]
    return _Teams(team, processes.peers, np.cumsum(counts[first : first + team.size - 1]), held)


@collective
def multiply(processes: ProcessGrid, a_qnm: Array, b_qmx: Array) -> Array:
    """A B. A rank may bring any number of rows of A, and gets those of the product."""
    if processes.along_atoms.size == 1:
        return product(a_qnm, b_qmx)
    n_own = a_qnm.shape[1]
    team, peers, cuts, held = _teams(processes, n_own, a_qnm.shape[2])
    if team.size > 1:
        a_qnm = team.alltoall([a_qnm.take(rows, axis=2) for rows in held], axis=1)

    result_qnx = np.empty((len(a_qnm), n_own, b_qmx.shape[2]), np.result_type(a_qnm, b_qmx))
    for panel in batches(0, b_qmx.shape[2], PANEL):
        part_qnx = product(a_qnm, peers.allgather(b_qmx[:, :, panel], axis=1))
        if team.size > 1:
            part_qnx = team.alltoall([part[None] for part in np.split(part_qnx, cuts, axis=1)])
            part_qnx = part_qnx.sum(axis=0)
        result_qnx[:, :, panel] = part_qnx
    return result_qnx


@collective
def multiply_half(processes: ProcessGrid, h_qnm: Array, b_qmx: Array) -> Array:
    """T B for some T with T + T† = H, which is Hermitian. Uses up H.

    An odd number of strips form a ring. Each takes the columns of those after it, half way round,
    and half of its own. Teams pool their rows, and gain nothing from that.
    """
    n_rows = h_qnm.shape[2]
    n_later = n_rows // (2 * HALVED_ROWS)
    if processes.team.size > 1 or not n_later:
        h_qnm /= 2
        return multiply(processes, h_qnm, b_qmx)

    own = processes.own_rows(n_rows)
    n_strips = 2 * n_later + 1
    blocks = []
    for number in range(n_strips):
        strip = share(n_rows, n_strips, number)
        rows = slice(max(strip.start - own.start, 0), max(strip.stop - own.start, 0))
        h_qnm[:, rows, strip] /= 2
        stop = share(n_rows, n_strips, (number + n_later) % n_strips).stop
        if stop > strip.start:
            blocks.append((rows, slice(strip.start, stop)))
        else:
            blocks += [(rows, slice(strip.start, None)), (rows, slice(stop))]

    result_qnx = np.zeros_like(b_qmx)
    for panel in batches(0, b_qmx.shape[2], PANEL):
        all_qmx = processes.along_atoms.allgather(b_qmx[:, :, panel], axis=1)
        for rows, columns in blocks:
            result_qnx[:, rows, panel] += product(h_qnm[:, rows, columns], all_qmx[:, columns])
    return result_qnx


@collective
def multiply_transposed(
    processes: ProcessGrid,
    a_qnx: Array,
    b_qmx: Array,
    n_rows: int,
    precision: DTypeLike | None = None,
) -> Array:
    """A Bᵀ, for a B of `n_rows` in all. A rank may bring any number of rows of A.

    The factors travel as they are, and then take on a higher `precision`.
    """

    def raised(a: Array) -> Array:
        if precision is None:
            return a
        return with_precision(a, precision)

    if processes.along_atoms.size == 1:
        return product(raised(a_qnx), raised(b_qmx).swapaxes(1, 2))
    team, peers, cuts, held = _teams(processes, a_qnx.shape[1], n_rows)

    total_qnm = None
    for panel in batches(0, max(a_qnx.shape[2], 1), PANEL):
        right_qxm = raised(peers.allgather(b_qmx[:, :, panel], axis=1)).swapaxes(1, 2)
        left_qnx = raised(team.allgather(a_qnx[:, :, panel], axis=1))
        if total_qnm is None:
            total_qnm = product(left_qnx, right_qxm)
            continue
        for rows in batches(0, left_qnx.shape[1], ADDED_ROWS):
            total_qnm[:, rows] += product(left_qnx[:, rows], right_qxm)
    assert total_qnm is not None
    if team.size == 1:
        return total_qnm
    del left_qnx, right_qxm
    return _to_owners(team, total_qnm, cuts, held)


@collective
def _to_owners(team: Comm, pooled_qnm: Array, cuts: Array, held: list[Array]) -> Array:
    """From the team's rows at each member's `held` columns to its own rows at all columns."""
    n_kpoints, n_pooled, _ = pooled_qnm.shape
    parts = np.split(pooled_qnm, cuts, axis=1)
    shape = (n_kpoints, parts[team.rank].shape[1], sum(map(len, held)))
    own_qnm = np.empty(shape, pooled_qnm.dtype)
    # In panels, which bound the copies in transit.
    n_panels = 1 + n_kpoints * n_pooled * len(held[0]) * own_qnm.itemsize // PANEL_BYTES
    for number in range(n_panels):
        panels = [share(len(columns), n_panels, number) for columns in held]
        places = np.concatenate([columns[one] for columns, one in zip(held, panels, strict=True)])
        sent = [part_qnm[:, :, panels[team.rank]] for part_qnm in parts]
        own_qnm[:, :, places] = team.alltoall(sent, axis=2)
    return own_qnm


@collective
def summed_overlaps(
    comm: Comm, a_qxn: Array, b_qxm: Array, owned: list[slice] | None = None
) -> Array:
    """This rank's rows n of A† B, summed over the rows x that all ranks have.

    `owned` gives each rank's rows, if they are not its even share.
    """
    if comm.size == 1 and a_qxn is b_qxm:
        return times_dagger(dagger(a_qxn))
    if comm.size == 1:
        return product(dagger(a_qxn), b_qxm)
    owned = owned or [share(a_qxn.shape[2], comm.size, rank) for rank in range(comm.size)]
    for rank, rows in enumerate(owned):
        part_qnm = comm.reduce(product(dagger(a_qxn[:, :, rows]), b_qxm), rank)
        if rank == comm.rank:
            own_qnm = part_qnm
    return own_qnm


@collective
def summed_symmetric(comm: Comm, a_qxn: Array, b_qxn: Array) -> Array:
    """The same for real factors and a symmetric sum, from the strips of its upper triangle."""
    n_rows = a_qxn.shape[2]
    for rank in range(comm.size):
        rows = share(n_rows, comm.size, rank)
        upper_qnm = np.zeros((len(a_qxn), rows.stop - rows.start, n_rows - rows.start), a_qxn.dtype)
        for strip in batches(rows.start, rows.stop, 1 + n_rows // SYMMETRIC_STRIPS):
            first, last = strip.start - rows.start, strip.stop - rows.start
            strip_qnm = product(dagger(a_qxn[:, :, strip]), b_qxn[:, :, strip.start :])
            strip_qnm[:, :, : last - first] /= 2
            upper_qnm[:, first:last, first:] = strip_qnm
        upper_qnm = comm.reduce(upper_qnm, rank)
        if rank == comm.rank:
            half_qnm = np.pad(upper_qnm, [(0, 0), (0, 0), (rows.start, 0)])
    return with_dagger(np.add, comm, half_qnm)


@collective
def with_dagger(combine: np.ufunc, comm: Comm, rows_qnm: Array) -> Array:
    """combine(A, A†), for a square A."""
    columns_qmn = comm.alltoall(np.array_split(rows_qnm, comm.size, axis=2), axis=1)
    return mirrored(combine, rows_qnm, columns_qmn)


def mirrored(combine: np.ufunc, rows_qnm: Array, columns_qmn: Array) -> Array:
    """combine(rows, columns†), in pieces that stay in the cache."""
    result_qnm = np.empty(rows_qnm.shape, rows_qnm.dtype)
    for piece in batches(0, rows_qnm.shape[2], CACHED_COLUMNS):
        combine(rows_qnm[:, :, piece], dagger(columns_qmn[:, piece]), out=result_qnm[:, :, piece])
    return result_qnm


@collective
def gram(
    processes: ProcessGrid, a_qnx: Array, n_rows: int, precision: DTypeLike | None = None
) -> Array:
    """A A†."""
    return hermitian_product(processes, a_qnx, a_qnx, n_rows, precision)


@collective
def hermitian_product(
    processes: ProcessGrid,
    a_qnx: Array,
    b_qmx: Array,
    n_rows: int,
    precision: DTypeLike | None = None,
) -> Array:
    """A B†, if that is Hermitian. Without teams, one of two mirrored blocks is computed."""
    comm = processes.along_atoms
    if comm.size > 1 and (n_rows < FEW_ROWS or processes.team.size > 1):
        return multiply_transposed(processes, a_qnx, b_qmx.conj(), n_rows, precision)
    own_qnn = _own_hermitian(a_qnx, b_qmx, precision or a_qnx.dtype)
    if comm.size == 1:
        return own_qnn

    own = processes.own_rows(n_rows)
    result_qnm = np.zeros((*a_qnx.shape[:2], n_rows), own_qnn.dtype)
    result_qnm[:, :, own] = own_qnn
    del own_qnn
    blocks = [_computed_block(comm.size, n_rows, comm.rank, other) for other in range(comm.size)]
    for panel in batches(0, a_qnx.shape[2], PANEL):
        all_qmx = comm.allgather(b_qmx[:, :, panel], axis=1)
        for some, columns in blocks:
            left_qnx = with_precision(a_qnx[:, some, panel], result_qnm.dtype)
            right_qmx = with_precision(all_qmx[:, columns], result_qnm.dtype)
            result_qnm[:, some, columns] += product(left_qnx, dagger(right_qmx))

    received = comm.alltoall([result_qnm[:, some, columns].ravel() for some, columns in blocks])
    for other in range(comm.size):
        some, columns = _computed_block(comm.size, n_rows, other, comm.rank)
        theirs_qnm = result_qnm[:, :, share(n_rows, comm.size, other)]
        mirror_qnm = theirs_qnm[:, columns.start - own.start : columns.stop - own.start, some]
        block, received = np.split(received, [mirror_qnm.size])
        block_qmn = block.reshape(mirror_qnm.swapaxes(1, 2).shape)
        for piece in batches(0, mirror_qnm.shape[2], CACHED_COLUMNS):
            mirror_qnm[:, :, piece] = dagger(block_qmn[:, piece])
    return result_qnm


def _own_hermitian(a_qnx: Array, b_qmx: Array, precision: DTypeLike) -> Array:
    if a_qnx is b_qmx:
        return times_dagger(with_precision(a_qnx, precision))
    a_qnx = with_precision(a_qnx, precision)
    n_rows = a_qnx.shape[1]
    result_qnm = np.empty((len(a_qnx), n_rows, n_rows), a_qnx.dtype)
    for rows in batches(0, n_rows, STRIP_ROWS):
        strip_qnm = product(a_qnx[:, rows], dagger(b_qmx[:, rows.start :]))
        result_qnm[:, rows.start :, rows] = dagger(strip_qnm)
        result_qnm[:, rows, rows.start :] = strip_qnm
    return result_qnm


def _computed_block(n_ranks: int, n_rows: int, rank: int, other: int) -> tuple[slice, slice]:
    """Which of a rank's own rows of A A† it computes, and at which of another rank's columns.

    Each rank takes the columns of the ranks after it, half way round the ring. Opposite ranks
    split their block, at the middle of the earlier one's rows.
    """
    rows = share(n_rows, n_ranks, rank)
    columns = share(n_rows, n_ranks, other)
    distance = (other - rank) % n_ranks
    if distance == 0 or 2 * distance > n_ranks:
        return slice(0), slice(columns.start, columns.start)
    if 2 * distance < n_ranks:
        return slice(None), columns
    if rank < other:
        return slice((rows.stop - rows.start) // 2), columns
    return slice(None), slice((columns.start + columns.stop) // 2, columns.stop)

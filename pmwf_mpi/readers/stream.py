"""Reading bands in batches, so that no rank holds them all."""

from collections.abc import Iterator

import numpy as np

from ..arrays import Array, share
from ..parallel.comm import Comm
from ..parallel.grid import ProcessGrid
from .bands import BandSet
from .basis import BasisSpace
from .grids import GridSpace
from .orbitals import Orbitals

BATCH_BYTES = 2**25


def batch_size(orbitals: Orbitals) -> int:
    """How many bands are read at once."""
    space = orbitals.space
    size = space.starts[-1] if isinstance(space, BasisSpace) else space.grid.size
    size += orbitals.projectors.starts[-1]
    return int(np.clip(BATCH_BYTES // (size * (4 if orbitals.real else 8)), 4, 128))


def batches(start: int, stop: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def own_bands(bands: slice, comm: Comm) -> slice:
    part = share(bands.stop - bands.start, comm.size, comm.rank)
    return slice(bands.start + part.start, bands.start + part.stop)


def own_batches(orbitals: Orbitals, bands: BandSet, comm: Comm) -> list[slice]:
    mine = own_bands(bands.slice, comm)
    return batches(mine.start, mine.stop, batch_size(orbitals))


class Dealer:
    """Splits reading and FFTs over the ranks of a k-group, and sends each the rows it wants.

    Rows are grid points or basis functions, followed by the projectors.
    """

    def __init__(
        self, orbitals: Orbitals, bands: BandSet, comm: Comm, wanted: Array, precision: np.dtype
    ) -> None:
        self.orbitals, self.bands, self.comm = orbitals, bands, comm
        self.dtype = orbitals.dtype(precision)
        self._wanted = comm.collect(wanted)
        self.rounds = batches(0, len(bands), batch_size(orbitals) * comm.size)

    def deal(self, k: int, batch: slice) -> Array:
        """One of `rounds` at one k-point, as [wanted row, band]."""
        start, space = self.bands.start, self.orbitals.space
        mine = own_bands(slice(start + batch.start, start + batch.stop), self.comm)
        if mine.stop == mine.start:
            parts = [np.empty((0, len(rows)), self.dtype) for rows in self._wanted]
        else:
            c, p = self.orbitals.read(self.bands.spin, k, mine)
            c = space.to_grid(k, c, self.dtype) if isinstance(space, GridSpace) else c
            table = np.hstack([c, p], dtype=self.dtype)
            parts = [table.take(rows, axis=1) for rows in self._wanted]
        return transposed(self.comm.exchange(parts))


def transposed(a: Array) -> Array:
    """A contiguous copy of a.T, made in pieces that fit the cache."""
    result = np.empty(a.shape[::-1], a.dtype)
    for piece in batches(0, a.shape[1], 512):
        result[piece] = a[:, piece].T
    return result


def gather_rows(
    orbitals: Orbitals, bands: BandSet, grid: ProcessGrid, wanted: Array, precision: np.dtype
) -> Array:
    """The wanted rows of all bands at this rank's k-points, as [row, k, band]."""
    dealer = Dealer(orbitals, bands, grid.along_atoms, wanted, precision)
    result = np.empty((len(wanted), len(grid.kpoints), len(bands)), dealer.dtype)
    for q, k in enumerate(grid.kpoints):
        for batch in dealer.rounds:
            result[:, q, batch] = dealer.deal(k, batch)
    return result


def each_batch(orbitals: Orbitals, bands: BandSet, k: int) -> Iterator[tuple[slice, Array, Array]]:
    """All batches in turn: their place among the chosen bands, coefficients and projections."""
    for batch in batches(0, len(bands), batch_size(orbitals)):
        where = slice(bands.start + batch.start, bands.start + batch.stop)
        yield batch, *orbitals.read(bands.spin, k, where)

"""A rank's share of the bands in a scratch file, so that the input is read only once."""

import os
import tempfile
from collections.abc import Iterator
from math import prod
from pathlib import Path

import numpy as np

from pmwf_mpi.common.arrays import Array, batches, merged, share, work
from pmwf_mpi.common.atomic import writing
from pmwf_mpi.common.errors import PmwfError, StorageError
from pmwf_mpi.orbitals.bloch import Bands, Origin, mixed_bands
from pmwf_mpi.orbitals.stream import Deal
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.failures import raise_on_all
from pmwf_mpi.parallel.grid import ProcessGrid

# A rank's slab of all bands takes about this much, but has enough columns for a fast product.
SLAB_BYTES = 2**25
LEAST_COLUMNS = 512


def slab_columns(n_bands: int, dtype: np.dtype) -> int:
    return int(max(LEAST_COLUMNS, SLAB_BYTES // (max(n_bands, 1) * dtype.itemsize)))


class WorkingCopy:
    """The bands that `deal` gives this rank, for the entries of the input that its k-group needs.

    An entry is one stored spin and k-point, of which the first `n_bands_e` are kept. The file has
    a row for each component of a band, and no name, so it goes with the process.
    """

    def __init__(
        self,
        origin: Origin,
        n_bands_e: Array,
        needed_e: Array,
        deal: Deal,
        processes: ProcessGrid,
        folder: Path | None,
    ) -> None:
        self.origin = origin
        self.n_bands_e = n_bands_e
        self.entries = np.flatnonzero(needed_e & (n_bands_e > 0)).tolist()
        self.deal = deal
        self.processes = processes
        self.comm = processes.along_atoms
        self.projections: dict[int, Array] = {}
        self.dtype = origin.dtype
        self.n_components = origin.n_components
        self._folder = folder or Path(tempfile.gettempdir())
        self._widths: dict[int, int] = {}
        self._offsets: dict[int, int] = {}
        self._end = 0
        self._failure: PmwfError | None = None
        with writing(self._folder):
            self._file = tempfile.TemporaryFile(dir=self._folder, buffering=0)  # noqa: SIM115

    def close(self) -> None:
        self._file.close()

    def own_bands(self, entry: int, rank: int | None = None) -> Array:
        """Those of this rank, or of another in its k-group."""
        if rank is None:
            rank = self.comm.rank
        bands = np.arange(self.n_bands_e[entry])
        return bands[self.deal.owner(bands) == rank]

    def width(self, entry: int) -> int:
        return self._widths[entry]

    @collective
    def fill(self) -> None:
        """The k-groups read the entries in turn, and send each to the groups that need it."""
        along_k = self.processes.along_k
        needs = along_k.allgather_objects(set(self.entries))
        entries = sorted(set.union(*needs))
        own_batches = self.deal.batches(slice(0, int(self.n_bands_e.max())), self.comm.rank)
        for turn in batches(0, len(entries), along_k.size):
            offered = entries[turn]
            mine = offered[along_k.rank : along_k.rank + 1]
            for batch in own_batches:
                self._pass_on(mine, offered, batch, needs)
        self.check()
        self._widths = self.comm.broadcast(self._widths)  # a rank without bands has seen none

    @collective
    def _pass_on(
        self, mine: list[int], offered: list[int], batch: slice, needs: list[set[int]]
    ) -> None:
        along_k = self.processes.along_k
        own_bsx = np.zeros((0, 0, 0), self.dtype)
        for entry in mine:
            own_bsx = self._read_input(entry, batch)
        shapes = along_k.allgather_objects(own_bsx.shape)
        flat_x = own_bsx.astype(self.dtype, "C", casting="safe", copy=False).ravel()
        received_x = along_k.alltoall(
            [flat_x[: flat_x.size * bool(need & {*mine})] for need in needs]
        )
        for entry, shape in zip(offered, shapes, strict=False):
            if entry in needs[along_k.rank] and shape[0]:
                c_x, received_x = np.split(received_x, [prod(shape)])
                self._store(entry, batch.start, c_x.reshape(shape))

    def _read_input(self, entry: int, batch: slice) -> Array:
        """After a failure the rank goes on with no data, so that all ranks can raise it."""
        stop = min(batch.stop, self.n_bands_e[entry])
        if self._failure is None and batch.start < stop:
            try:
                return self.origin.read(*self.origin.place(entry), slice(batch.start, stop))[0]
            except PmwfError as error:
                self._failure = error
        return np.zeros((0, 0, 0), self.dtype)

    def _store(self, entry: int, first_band: int, c_bsx: Array) -> None:
        if entry not in self._offsets:
            self._widths[entry] = c_bsx.shape[2]
            self._offsets[entry] = self._end
            self._end += len(self.own_bands(entry)) * c_bsx[0].nbytes
        self._write(entry, self.deal.place(first_band), 0, c_bsx)

    def _raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def _runs(
        self, entry: int, band: int, column: int, a_bsx: Array
    ) -> Iterator[tuple[int, Array]]:
        """The places in the file of a block's contiguous pieces."""
        if not a_bsx.size:
            return
        a_bx = merged(a_bsx)
        row = band * self.n_components
        width = self._widths[entry]
        start = self._offsets[entry] + (row * width + column) * self.dtype.itemsize
        if a_bx.shape[1] == width:
            a_bx = a_bx.reshape(1, -1)
        for number, a_x in enumerate(a_bx):
            yield start + number * width * self.dtype.itemsize, a_x.view(np.uint8)

    def _write(self, entry: int, band: int, column: int, c_bsx: Array) -> None:
        try:
            with writing(self._folder):
                c_bsx = np.ascontiguousarray(c_bsx, self.dtype)
                for offset, rest in self._runs(entry, band, column, c_bsx):
                    while len(rest):
                        n_written = os.pwrite(self._file.fileno(), rest.data, offset)
                        offset += n_written
                        rest = rest[n_written:]
        except PmwfError as error:
            self._failure = error

    def _block(self, entry: int, rows: slice, columns: slice) -> Array:
        shape = (rows.stop - rows.start, self.n_components, columns.stop - columns.start)
        c_bsx = np.empty(shape, self.dtype)
        for offset, piece in self._runs(entry, rows.start, columns.start, c_bsx):
            self._read_into(piece, offset)
        work.bytes_reread += c_bsx.nbytes
        return c_bsx

    def _read_into(self, rest: Array, offset: int) -> None:
        """One call may give less than was asked for, and at most 2 GB."""
        problem = f"cannot read the working copy in {self._folder}"
        while len(rest):
            try:
                n_read = os.preadv(self._file.fileno(), [rest.data], offset)
            except OSError as error:
                raise StorageError(f"{problem}: {error.strerror}. Run again.") from None
            if not n_read:
                raise StorageError(f"{problem}: it is cut short. Run again.")
            offset += n_read
            rest = rest[n_read:]

    def read(self, spin: int, x: int, bands: slice) -> Bands:
        """Like the input's `read`, for bands within one of this rank's batches."""
        entry = self.origin.entry(spin, x)
        assert self.deal.owner(bands.start) == self.deal.owner(bands.stop - 1) == self.comm.rank
        first = self.deal.place(bands.start)
        rows = slice(first, first + bands.stop - bands.start)
        c_bsx = self._block(entry, rows, slice(0, self._widths[entry]))
        if entry in self.projections:
            return Bands(c_bsx, self.projections[entry][rows])
        return Bands(c_bsx, np.zeros((*c_bsx.shape[:2], 0)))

    def dealt_order(self, entry: int) -> list[Array]:
        """Each rank's bands; slabs have them in this order."""
        return [self.own_bands(entry, rank) for rank in range(self.comm.size)]

    @collective
    def slabs(self, entry: int, n_columns: int) -> Iterator[tuple[slice, slice, Array]]:
        """Piece by piece of the first columns: the piece, this rank's part, and all bands there."""
        comm = self.comm
        per_rank = slab_columns(self.n_bands_e[entry] * self.n_components, self.dtype)
        rows = slice(0, len(self.own_bands(entry)))
        for piece in batches(0, n_columns, per_rank * comm.size):
            own_bsx = self._block(entry, rows, piece)
            part = share(own_bsx.shape[2], comm.size, comm.rank)
            columns = slice(piece.start + part.start, piece.start + part.stop)
            yield piece, columns, comm.alltoall(np.array_split(own_bsx, comm.size, axis=2))

    @collective
    def mix(self, entry: int, mixing_bb: Array) -> None:
        """Replace the coefficients C by M C, for a matrix in the dealt order."""
        edges = np.cumsum([len(bands) for bands in self.dealt_order(entry)])[:-1]
        for piece, _, c_bsx in self.slabs(entry, self._widths[entry]):
            parts = np.split(mixed_bands(mixing_bb, c_bsx), edges)
            self._write(entry, 0, piece.start, self.comm.alltoall(parts, axis=2))

    @collective
    def check(self) -> None:
        """Raise on all ranks if any has failed to read or write."""
        raise_on_all(self.processes.world, self._raise_failure)

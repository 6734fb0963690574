"""Streaming the bands' values at the grid points that each rank wants."""

from collections.abc import Iterator
from math import prod
from typing import cast

import numpy as np

from pmwf_mpi.common.arrays import Array, batches, merged, starts_of
from pmwf_mpi.orbitals.grids import GridSpace
from pmwf_mpi.orbitals.stream import BANDS_PER_PRODUCT, BandScatter, joined, shifted
from pmwf_mpi.parallel.comm import collective

# Real bands that are transformed together; at each point they fill a line of the cache.
BANDS_PER_TRANSFORM = 16
# Rows that are copied at once, so that they stay in the cache.
COPIED_ROWS = 4096


class PointScatter(BandScatter):
    """Grid points take the place of plane waves, and the ranks share the transforms too."""

    def _read(self, k: int, batch: slice) -> tuple[Array, Array]:
        c_bG, p_bi = super()._read(k, batch)
        return self.orbitals.space.to_grid(k, c_bG, self.dtype), p_bi

    @collective
    def tables(self, k: int) -> Iterator[tuple[slice, Array]]:
        """All bands, enough at a time for a product, as [wanted, s, band] in reused memory."""
        rounds = self.wide_rounds(BANDS_PER_PRODUCT)
        shape = (len(self._requests[self.comm.rank]), self.orbitals.n_components)
        memory = np.empty(prod(shape) * max(one.stop - one.start for one in rounds), self.dtype)
        for batch in rounds:
            n_bands = batch.stop - batch.start
            table_xsb = memory[: prod(shape) * n_bands].reshape(*shape, n_bands)
            self.scatter_columns(k, batch, table_xsb)
            yield batch, table_xsb

    @collective
    def scatter_columns(self, k: int, batch: slice, out: Array) -> None:
        if not cast(GridSpace, self.orbitals.space).gives_columns(self.dtype):
            super().scatter_columns(k, batch, out)
            return
        for group in joined(self._rounds(batch), BANDS_PER_TRANSFORM):
            some = slice(group[0].start, group[-1].stop)
            self._scatter_real(k, some, out[:, 0, shifted(some, -batch.start)])

    @collective
    def _scatter_real(self, k: int, some: slice, out_xb: Array) -> None:
        """The values stay [point, band] throughout, so nothing is transposed."""
        comm = self.comm
        some = shifted(some, self.bands.start)
        dealt = [self._deal.batches(some, rank) for rank in range(comm.size)]
        values_pb, p_ib = self._columns(k, dealt[comm.rank])
        if comm.size == 1:
            _pick_rows(values_pb, p_ib, self._requests[0], out_xb)
            return

        parts = [np.empty((len(wanted), p_ib.shape[1]), self.dtype) for wanted in self._requests]
        for part_xb, wanted_x in zip(parts, self._requests, strict=True):
            _pick_rows(values_pb, p_ib, wanted_x, part_xb)
        del values_pb
        received = comm.alltoall([part_xb.ravel() for part_xb in parts])
        for pieces in dealt:
            edges = starts_of(np.array([piece.stop - piece.start for piece in pieces], int))
            part, received = np.split(received, [len(out_xb) * edges[-1]])
            part_xb = part.reshape(len(out_xb), edges[-1])
            for piece, start, stop in zip(pieces, edges, edges[1:], strict=False):
                _copy_rows(part_xb[:, start:stop], out_xb[:, shifted(piece, -some.start)])

    def _columns(self, k: int, pieces: list[slice]) -> tuple[Array, Array]:
        """The values and the projections of some batches, with a column for each band."""
        orbitals = self.orbitals
        if not pieces:
            sizes = (orbitals.space.grid.size, orbitals.projectors.starts[-1])
            return np.zeros((sizes[0], 0), self.dtype), np.zeros((sizes[1], 0), self.dtype)
        parts = [orbitals.read(self.bands.spin, k, piece) for piece in pieces]
        c_bG, p_bi = (merged(np.vstack(arrays)) for arrays in zip(*parts, strict=True))
        return orbitals.space.to_grid(k, c_bG, self.dtype).T, p_bi.T


def _pick_rows(values_pb: Array, p_ib: Array, wanted_x: Array, out_xb: Array) -> None:
    border = int(np.searchsorted(wanted_x, len(values_pb)))
    for rows in batches(0, border, COPIED_ROWS):
        _copy_rows(values_pb.take(wanted_x[rows], axis=0), out_xb[rows])
    out_xb[border:] = p_ib[wanted_x[border:] - len(values_pb)]


def _copy_rows(source_xb: Array, out_xb: Array) -> None:
    """Each short row goes as one item, which is several times as fast."""
    if out_xb.size:
        row = np.dtype((np.void, out_xb.shape[1] * out_xb.itemsize))
        out_xb.view(row)[...] = source_xb.view(row)

"""Fetching some rows of a matrix whose rows are split over ranks, and adding to them."""

import numpy as np

from pmwf_mpi.common.arrays import Array, share
from pmwf_mpi.parallel.comm import PANEL_BYTES, Comm, collective


def row_starts(comm: Comm, n_rows: int) -> list[int]:
    """Where the rows of each rank but the first begin."""
    return [share(n_rows, comm.size, rank).start for rank in range(1, comm.size)]


class RowExchange:
    """Between the owners of the rows n of matrices [x, n, y], and a rank that has `wanted` ones.

    Those are sorted and distinct.
    """

    @collective
    def __init__(self, comm: Comm, n_rows: int, wanted: Array) -> None:
        self.wanted = wanted
        self._comm = comm
        self._own = share(n_rows, comm.size, comm.rank)
        self._is_idle = comm.size == 1 and len(wanted) == n_rows
        self._cuts = np.searchsorted(wanted, row_starts(comm, n_rows))
        requests = np.split(wanted, self._cuts)
        counts = comm.alltoall([np.array([len(request)]) for request in requests])
        self._asked_cuts = np.cumsum(counts)[:-1]
        self._asked = np.split(comm.alltoall(requests) - self._own.start, self._asked_cuts)
        self._most_rows = int(comm.allmax(max(len(wanted), counts.sum())))

    def _panels(self, a_xny: Array) -> list[slice]:
        """Pieces of the last axis, the same on all ranks, which bound the copies in transit."""
        n_columns = a_xny.shape[2]
        n_bytes = len(a_xny) * self._most_rows * n_columns * a_xny.itemsize
        n_panels = 1 + n_bytes // PANEL_BYTES
        return [share(n_columns, n_panels, number) for number in range(n_panels)]

    @collective
    def fetch(self, own_xny: Array) -> Array:
        """The wanted rows, from each rank's own. They may share their memory."""
        if self._is_idle:
            return own_xny
        wanted_xny = np.empty((len(own_xny), len(self.wanted), own_xny.shape[2]), own_xny.dtype)
        for panel in self._panels(own_xny):
            parts = [own_xny[:, asked, panel] for asked in self._asked]
            wanted_xny[:, :, panel] = self._comm.alltoall(parts, axis=1)
        return wanted_xny

    @collective
    def combined(self, combine: np.ufunc, neutral: float, wanted_n: Array) -> Array:
        """For each wanted row, what `combine` makes of the numbers that all ranks have for it."""
        total_n = np.full(self._own.stop - self._own.start, neutral)
        received_n = self._comm.alltoall(np.split(wanted_n, self._cuts))
        combine.at(total_n, np.concatenate(self._asked), received_n)
        return self.fetch(total_n[None, :, None])[0, :, 0]

    @collective
    def summed(self, wanted_xny: Array, total_xny: Array | None = None) -> Array:
        """This rank's own rows of the sum of what all ranks have. Uses up both arrays."""
        if total_xny is None and self._is_idle:
            return wanted_xny
        if total_xny is None:
            shape = (len(wanted_xny), self._own.stop - self._own.start, wanted_xny.shape[2])
            total_xny = np.zeros(shape, wanted_xny.dtype)
        for panel in self._panels(wanted_xny):
            sent = np.split(wanted_xny[:, :, panel], self._cuts, axis=1)
            parts = np.split(self._comm.alltoall(sent, axis=1), self._asked_cuts, axis=1)
            for asked, part_xny in zip(self._asked, parts, strict=True):
                if len(asked) == total_xny.shape[1]:
                    total_xny[:, :, panel] += part_xny
                else:
                    total_xny[:, asked, panel] += part_xny
        return total_xny

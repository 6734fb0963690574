"""Exchange of per-k data between the k-groups that own neighbouring k-points."""

import numpy as np

from ..arrays import Array, share, work
from .grid import ProcessGrid


class Neighbours:
    """A graph communicator that joins each k-group to the owners of table[:, k], for its own k.

    Data is copied, never recomputed, so every copy of a W^k has its owner's bits.
    """

    def __init__(self, grid: ProcessGrid, table: Array) -> None:
        comm = grid.along_k
        owned = [share(len(grid.mesh), comm.size, group) for group in range(comm.size)]
        mine = owned[comm.rank]
        self.needed, where = np.unique(table[:, mine], return_inverse=True)
        self.where: Array = where.reshape(len(table), -1)
        sent = [_within(np.unique(table[:, theirs]), mine) - mine.start for theirs in owned]
        received = [len(_within(self.needed, theirs)) for theirs in owned]
        targets = [group for group in range(comm.size) if len(sent[group])]
        sources = [group for group in range(comm.size) if received[group]]
        self._sent = np.concatenate(sent)
        self._send_counts = np.array([len(sent[group]) for group in targets], int)
        self._receive_counts = np.array([received[group] for group in sources], int)
        self._leaving = len(self._sent) - len(sent[comm.rank])
        self._graph = comm.raw and comm.raw.Create_dist_graph_adjacent(sources, targets)

    def fetch(self, a_k: Array) -> Array:
        """The data at the k-points `needed`; result[where[i, k]] belongs to table[i, k]."""
        if self._graph is None:
            return a_k
        size = int(np.prod(a_k.shape[1:]))
        result = np.empty((len(self.needed), *a_k.shape[1:]), a_k.dtype)
        self._graph.Neighbor_alltoallv(
            [np.ascontiguousarray(a_k[self._sent]), self._send_counts * size],
            [result, self._receive_counts * size],
        )
        work.bytes_sent += self._leaving * size * a_k.itemsize
        return result

    def free(self) -> None:
        if self._graph is not None:
            self._graph.free()


def _within(values: Array, interval: slice) -> Array:
    return values[(values >= interval.start) & (values < interval.stop)]

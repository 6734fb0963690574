"""Large arrays in HDF5 files, written and read a slice at a time."""

from collections.abc import Iterable
from itertools import pairwise
from math import prod
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.atomic import NewFile
from pmwf_mpi.common.deferred import Deferred, pieces
from pmwf_mpi.common.files import parsing
from pmwf_mpi.gauge.gauge import SpreadMatrix
from pmwf_mpi.parallel.comm import collective

# Bands and orbitals in a checksummed chunk of W, which is read by rows or by columns.
CHUNK = (256, 64)

Part = tuple[tuple[slice, ...], Array]


class StoredMatrix(Deferred):
    """It keeps its file open, and so outlasts that file's removal or replacement."""

    def __init__(self, path: Path, name: str) -> None:
        self._path = path
        self._file = h5py.File(path, "r", locking=False)
        self._dataset = self._file[name]
        self.shape = self._dataset.shape
        self.dtype = self._dataset.dtype

    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        with parsing(self._path, known_layout=True):
            return self._dataset[index]


@collective
def write_parts(new: NewFile | None, name: str, parts: Iterable[Part], **layout: Any) -> None:
    """Fill a new dataset of some h5py `layout`. Ranks without the file only send."""
    dataset = None
    if new is not None:
        dataset = new.root.create_dataset(name, **layout)
    for place, part in parts:
        if new is not None and dataset is not None and part.size and not new.has_failed:
            dataset[place] = part


@collective
def write_matrix(new: NewFile | None, name: str, w_kbn: Deferred) -> None:
    """A large W, from the ranks that hold it or from another file."""
    parts: Iterable[Part] = []
    if isinstance(w_kbn, SpreadMatrix):
        gauge = w_kbn.gauge
        place = (gauge.processes.own_k_slice, slice(None), gauge.own)
        parts = _transposed(gauge.processes.world.gather_in_turn(place, gauge.u_qnb))
    elif new is not None:
        parts = pieces(w_kbn)
    matrix_chunk = np.minimum(CHUNK, w_kbn.shape[1:]).tolist()
    n_kpoints = min(prod(CHUNK) // prod(matrix_chunk), w_kbn.shape[0])
    chunks = (n_kpoints, *matrix_chunk)
    write_parts(
        new, name, parts, shape=w_kbn.shape, dtype=w_kbn.dtype, chunks=chunks, fletcher32=True
    )


def _transposed(parts: Iterable[Part]) -> Iterable[Part]:
    """From rows of U to columns of W, a few chunks at a time."""
    for (kpoints, bands, orbitals), u_qnb in parts:
        first_edge = orbitals.start - orbitals.start % CHUNK[1] + CHUNK[1]
        edges = [orbitals.start, *range(first_edge, orbitals.stop, CHUNK[1]), orbitals.stop]
        for start, stop in pairwise(edges):
            some_qnb = u_qnb[:, start - orbitals.start : stop - orbitals.start]
            yield (kpoints, bands, slice(start, stop)), some_qnb.swapaxes(1, 2)

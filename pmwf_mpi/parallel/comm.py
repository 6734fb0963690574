"""A thin layer over an MPI communicator, which also works without an MPI library."""

import os
import re
import sys
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from pmwf_mpi.common.arrays import Array, share, work
from pmwf_mpi.common.errors import InputError

T = TypeVar("T")
F = TypeVar("F", bound=Callable[..., Any])

# MPI counts are 32-bit, so larger arrays go in pieces.
LARGEST_COUNT = 2**27
LARGEST_TOTAL = 2**31 - 1
PANEL_BYTES = 2**24
# Every launcher tells a process its rank, or where to ask for it, in a variable with such a name.
LAUNCHER_VARIABLE = re.compile(r"PMI|RANK|PROCID|TASKS|WORLD|ALPS_|MP_CHILD|MPI_ENVIRONMENT")


def collective(function: F) -> F:
    """Marks a function that communicates: the ranks must all call it, and in the same order."""
    return function


def mpi_module() -> Any:
    """mpi4py.MPI, or None if no MPI library can be loaded.

    A process that no launcher has started does without: MPI takes 0.1 s to start, and on some
    login nodes it aborts.
    """
    if "mpi4py.MPI" not in sys.modules and not any(map(LAUNCHER_VARIABLE.search, os.environ)):
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI


class Comm:
    """Collective operations on NumPy arrays and small objects, under MPI's own names.

    `raw` is the mpi4py communicator, which this object owns; it is None on one process.
    """

    def __init__(self, raw: Any = None) -> None:
        self.rank = 0
        self.size = 1
        self.raw = None
        if raw is not None and raw.Get_size() == 1:
            raw.free()
        elif raw is not None:
            self.rank = raw.Get_rank()
            self.size = raw.Get_size()
            self.raw = raw

    @property
    def is_root(self) -> bool:
        return self.rank == 0

    @collective
    def split(self, colour: int) -> "Comm":
        if self.raw is None:
            return Comm()
        return Comm(self.raw.Split(colour, self.rank))

    def free(self) -> None:
        if self.raw is not None:
            self.raw.free()

    @collective
    def barrier(self) -> None:
        if self.raw is not None:
            self.raw.Barrier()

    @collective
    def broadcast(self, value: T, root: int = 0) -> T:
        if self.raw is None:
            return value
        from mpi4py.util import pkl5  # a plain `bcast` ends at 2 GiB

        return pkl5.Intracomm(self.raw).bcast(value, root)

    @collective
    def allgather_objects(self, value: T) -> list[T]:
        """Every rank's object, on every rank."""
        if self.raw is None:
            return [value]
        return self.raw.allgather(value)

    @collective
    def allsum(self, values: Any) -> Any:
        """The sum of a few numbers, added in one order so that all ranks get the same bits."""
        values = np.asarray(values, float)
        return self.allgather(values[None]).sum(axis=0)

    @collective
    def allmax(self, value: float) -> float:
        return float(self.allgather(np.array([value], float)).max())

    @collective
    def allreduce(self, array: Array, operation: str = "SUM") -> Array:
        """In place where `array` is contiguous. `operation` is MPI's name for it."""
        if self.raw is None:
            return array
        mpi = mpi_module()
        array = np.ascontiguousarray(array)
        flat = array.reshape(-1)
        for start in range(0, flat.size, LARGEST_COUNT):
            piece = flat[start : start + LARGEST_COUNT]
            self.raw.Allreduce(mpi.IN_PLACE, piece, getattr(mpi, operation))
        work.bytes_sent += 2 * array.nbytes * (self.size - 1) // self.size
        return array

    @collective
    def reduce(self, array: Array, root: int) -> Array:
        """The sum, which only `root` gets; in place where `array` is contiguous."""
        if self.raw is None:
            return array
        array = np.ascontiguousarray(array)
        flat = array.reshape(-1)
        for start in range(0, flat.size, LARGEST_COUNT):
            piece = flat[start : start + LARGEST_COUNT]
            if self.rank == root:
                self.raw.Reduce(mpi_module().IN_PLACE, piece, root=root)
            else:
                self.raw.Reduce(piece, None, root=root)
                work.bytes_sent += piece.nbytes
        return array

    @collective
    def gather_in_turn(self, place: T, array: Array) -> Iterator[tuple[T, Array]]:
        """On rank 0, each rank's array and where it belongs, one at a time; elsewhere nothing."""
        if self.is_root:
            yield place, array
        if self.raw is None:
            return
        from mpi4py.util import pkl5

        raw = pkl5.Intracomm(self.raw)
        if self.is_root:
            for rank in range(1, self.size):
                raw.send(None, rank)  # unasked messages would pile up here
                yield raw.recv(source=rank)
        else:
            raw.recv(source=0)
            raw.send((place, np.ascontiguousarray(array)), 0)
            work.bytes_sent += array.nbytes

    @collective
    def allgather(self, array: Array, axis: int = 0) -> Array:
        """The ranks' arrays concatenated along `axis`; all copies are bit-identical."""
        if self.raw is None:
            return array
        array = np.ascontiguousarray(np.moveaxis(array, axis, 0))
        lengths = np.empty(self.size, np.int64)
        self.raw.Allgather(np.array([len(array)], np.int64), lengths)
        result = np.empty((lengths.sum(), *array.shape[1:]), array.dtype)
        if result.size:
            # Counting rows instead of numbers keeps the counts within 32 bits.
            row_type = mpi_module().BYTE.Create_contiguous(result[:1].nbytes).Commit()
            self.raw.Allgatherv([array, len(array), row_type], [result, lengths, row_type])
            row_type.Free()
        work.bytes_sent += result.nbytes - array.nbytes
        return np.ascontiguousarray(np.moveaxis(result, 0, axis))

    @collective
    def alltoall(self, parts: list[Array], axis: int = 0) -> Array:
        """Send parts[r] to rank r, and concatenate what arrives along `axis`."""
        if self.raw is None:
            return parts[0]
        parts = [np.moveaxis(part, axis, 0) for part in parts]
        own_largest = max(part.size for part in parts)
        notices = np.empty((self.size, 2), np.int64)
        self.raw.Alltoall(np.array([(len(part), own_largest) for part in parts], np.int64), notices)
        lengths = notices[:, 0].copy()
        largest = int(notices[:, 1].max())
        starts = np.cumsum(lengths) - lengths
        own = parts[self.rank]
        result = np.empty((lengths.sum(), *own.shape[1:]), own.dtype)

        # The own part goes straight to its place, without a detour through MPI.
        own_start = starts[self.rank]
        result[own_start : own_start + len(own)] = own
        parts[self.rank] = own[:0]
        lengths[self.rank] = 0

        if largest * self.size > LARGEST_TOTAL:
            places = [result[start : start + n] for start, n in zip(starts, lengths, strict=True)]
            self._exchange_in_pieces(parts, places, largest)
            return np.moveaxis(result, 0, axis)

        sizes = np.array([part.size for part in parts])
        outgoing = np.empty(sizes.sum(), own.dtype)
        for part, stop in zip(parts, np.cumsum(sizes), strict=True):
            place = outgoing[stop - part.size : stop]
            place.reshape(part.shape)[...] = part
        row_size = int(np.prod(own.shape[1:]))
        self.raw.Alltoallv([outgoing, sizes], [result, (lengths * row_size, starts * row_size)])
        work.bytes_sent += outgoing.nbytes
        return np.moveaxis(result, 0, axis)

    @collective
    def _exchange_in_pieces(self, parts: list[Array], places: list[Array], largest: int) -> None:
        """Round the ring, with no count or offset beyond 32 bits."""
        assert self.raw is not None
        for distance in range(1, self.size):
            target = (self.rank + distance) % self.size
            source = (self.rank - distance) % self.size
            outgoing = np.ascontiguousarray(parts[target]).reshape(-1)
            incoming = places[source].reshape(-1)
            for start in range(0, largest, LARGEST_COUNT):
                piece = slice(start, start + LARGEST_COUNT)
                self.raw.Sendrecv(outgoing[piece], target, recvbuf=incoming[piece], source=source)
            work.bytes_sent += outgoing.nbytes

    @collective
    def alltoall_rows(self, held: Array, rows: Array, wanted: Array) -> Array:
        """The rows with the sorted ids `wanted`, when each id is `held` by one rank."""
        if self.raw is None and np.array_equal(held, wanted):
            return rows
        requests = self.allgather_objects(wanted)
        picks = [np.flatnonzero(np.isin(held, request)) for request in requests]
        places = np.searchsorted(wanted, self.alltoall([held[pick] for pick in picks]))
        result = np.empty((len(wanted), *rows.shape[1:]), rows.dtype)
        # In panels of the last axis, which bound the copies in transit.
        n_panels = 1 + int(self.allmax(result.nbytes)) // PANEL_BYTES
        for number in range(n_panels):
            panel = share(rows.shape[-1], n_panels, number)
            result[places, ..., panel] = self.alltoall([rows[pick, ..., panel] for pick in picks])
        return result


def launcher_size() -> int:
    """How many processes the launcher says that it started.

    The order matters: MPICH's mpiexec starts its proxy as a one-task SLURM step. SLURM_NTASKS
    is no guide, because a serial command in a batch script sees it too.
    """
    for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"):
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return 1


@collective
def connect(raw: Any = None) -> Comm:
    """A private copy of the mpi4py communicator `raw`, or of the world."""
    if raw is None:
        raw = _world()
    if raw is None:
        return Comm()
    if not hasattr(raw, "Dup"):
        raise InputError("comm must be an mpi4py communicator, or None for all ranks.")
    return Comm(raw.Dup())


def _world() -> Any:
    """MPI's world, or None without MPI. Refuses ranks that cannot see each other."""
    mpi = mpi_module()
    if mpi is None:
        _refuse_separate_copies("no MPI library")
        return None
    if mpi.COMM_WORLD.Get_size() == 1:
        _refuse_separate_copies(mpi.get_vendor()[0])
    return mpi.COMM_WORLD


def _refuse_separate_copies(library: str) -> None:
    if launcher_size() > 1:
        raise InputError(
            f"the launcher started {launcher_size()} separate one-rank copies, because it does "
            f"not match what mpi4py loaded ({library}). Use that library's own mpirun, "
            "`srun --mpi=pmi2` for MPICH, or `srun --mpi=pmix` for Open MPI."
        )


@collective
def wait_for_all() -> None:
    """Launchers end all ranks once one exits with an error, so let rank 0 have its say first."""
    mpi = mpi_module()
    if mpi is not None:
        mpi.COMM_WORLD.Barrier()

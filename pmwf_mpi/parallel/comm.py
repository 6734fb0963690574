"""A thin layer over an MPI communicator, which also works without an MPI library."""

import os
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array, work
from ..errors import InputError

T = TypeVar("T")

# MPI counts are 32-bit; larger arrays go in pieces.
PIECE = 2**27


def mpi_module() -> Any:
    """mpi4py.MPI, or None if no MPI library can be loaded."""
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        return None
    return MPI


class Comm:
    """Collective operations on NumPy arrays and small objects. `raw` is None on one process."""

    def __init__(self, raw: Any = None) -> None:
        self.rank: int = 0 if raw is None else raw.Get_rank()
        self.size: int = 1 if raw is None else raw.Get_size()
        self.raw = raw if self.size > 1 else None
        if self.raw is None and raw is not None:
            raw.free()

    @property
    def root(self) -> bool:
        return self.rank == 0

    def split(self, colour: int) -> "Comm":
        return Comm(None if self.raw is None else self.raw.Split(colour, self.rank))

    def free(self) -> None:
        if self.raw is not None:
            self.raw.free()

    def barrier(self) -> None:
        if self.raw is not None:
            self.raw.Barrier()

    def broadcast(self, value: T, root: int = 0) -> T:
        return value if self.raw is None else self.raw.bcast(value, root)

    def collect(self, value: T) -> list[T]:
        """Every rank's object, on every rank."""
        return [value] if self.raw is None else self.raw.allgather(value)

    def total(self, values: Any) -> Any:
        """The sum of a few numbers, added in one order so that all ranks get the same bits."""
        return self.join(np.asarray(values, float)[None]).sum(axis=0)

    def largest(self, value: float) -> float:
        return float(self.join(np.array([value], float)).max())

    def reduce(self, array: Array, operation: str = "SUM") -> Array:
        """Allreduce, in place where `array` is contiguous."""
        if self.raw is None:
            return array
        array, mpi = np.ascontiguousarray(array), mpi_module()
        flat = array.reshape(-1)
        for start in range(0, flat.size, PIECE):
            self.raw.Allreduce(mpi.IN_PLACE, flat[start : start + PIECE], getattr(mpi, operation))
        work.bytes_sent += 2 * array.nbytes * (self.size - 1) // self.size
        return array

    def join(self, array: Array, axis: int = 0) -> Array:
        """The ranks' arrays concatenated along `axis`; all copies are bit-identical."""
        if self.raw is None:
            return array
        array = np.ascontiguousarray(np.moveaxis(array, axis, 0))
        counts = np.empty(self.size, np.int64)
        self.raw.Allgather(np.array([len(array)], np.int64), counts)
        result = np.empty((counts.sum(), *array.shape[1:]), array.dtype)
        if result.size:
            row = mpi_module().BYTE.Create_contiguous(result[:1].nbytes).Commit()
            self.raw.Allgatherv([array, len(array), row], [result, counts, row])
            row.Free()
        work.bytes_sent += result.nbytes - array.nbytes
        return np.ascontiguousarray(np.moveaxis(result, 0, axis))

    def exchange(self, parts: list[Array], axis: int = 0) -> Array:
        """Send parts[r] to rank r, and concatenate what arrives along `axis`."""
        if self.raw is None:
            return parts[0]
        parts = [np.moveaxis(part, axis, 0) for part in parts]
        lengths = np.empty(self.size, np.int64)
        self.raw.Alltoall(np.array([len(part) for part in parts], np.int64), lengths)
        # The own part goes straight to its place, without a detour through MPI.
        own, starts = parts[self.rank], np.cumsum(lengths) - lengths
        result = np.empty((lengths.sum(), *own.shape[1:]), own.dtype)
        result[starts[self.rank] :][: len(own)] = own
        parts[self.rank], lengths[self.rank] = own[:0], 0
        sizes, row = np.array([part.size for part in parts]), int(np.prod(own.shape[1:]))
        outgoing = np.empty(sizes.sum(), own.dtype)
        for part, stop in zip(parts, np.cumsum(sizes), strict=True):
            outgoing[stop - part.size : stop].reshape(part.shape)[...] = part
        self.raw.Alltoallv([outgoing, sizes], [result, (lengths * row, starts * row)])
        work.bytes_sent += outgoing.nbytes
        return np.moveaxis(result, 0, axis)

    def fetch_rows(self, held: Array, rows: Array, wanted: Array) -> Array:
        """The rows with the sorted ids `wanted`, when each id is `held` by one rank."""
        if self.raw is None and np.array_equal(held, wanted):
            return rows
        picks = [np.flatnonzero(np.isin(held, ids)) for ids in self.collect(wanted)]
        ids = self.exchange([held[pick] for pick in picks])
        return self.exchange([rows[pick] for pick in picks])[np.argsort(ids)]


def launcher_size() -> int:
    """How many processes the launcher says that it started.

    The order matters: MPICH's mpiexec starts its proxy as a one-task SLURM step. SLURM_NTASKS
    is no guide, because a serial command in a batch script sees it too.
    """
    for name in ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"):
        if os.environ.get(name, "").isdigit():
            return int(os.environ[name])
    return 1


def connect(raw: Any = None) -> Comm:
    """A private copy of the mpi4py communicator `raw`, or of the world."""
    if raw is None:
        mpi = mpi_module()
        raw = None if mpi is None else mpi.COMM_WORLD
        if (raw is None or raw.Get_size() == 1) and launcher_size() > 1:
            library = "no MPI library" if mpi is None else mpi.get_vendor()[0]
            raise InputError(
                f"the launcher started {launcher_size()} separate one-rank copies, because it does "
                f"not match what mpi4py loaded ({library}). Use that library's own mpirun, "
                "`srun --mpi=pmi2` for MPICH, or `srun --mpi=pmix` for Open MPI."
            )
    elif not hasattr(raw, "Dup"):
        raise InputError("comm must be an mpi4py communicator, or None for all ranks.")
    return Comm(None if raw is None else raw.Dup())


def wait_for_all() -> None:
    """Launchers end all ranks once one exits with an error, so let rank 0 have its say first."""
    if (mpi := mpi_module()) is not None:
        mpi.COMM_WORLD.Barrier()

"""Turning an error on any rank into the end of all ranks."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar, cast

from pmwf_mpi.common.errors import PmwfError
from pmwf_mpi.parallel.comm import Comm, collective

T = TypeVar("T")

# Seconds that a failed rank waits for the others to fail too, before it aborts them.
PATIENCE = 3.0
# The first ranks wait this much longer each, so that one message is printed when several fail.
STAGGER = 0.3
STAGGERED_RANKS = 20
POLLING_SECONDS = 0.005
# The time that a launcher needs to forward the last message.
FORWARDING_SECONDS = 0.1


def describe(error: BaseException) -> tuple[str, int]:
    """The text to print for an error, and the exit status."""
    if isinstance(error, PmwfError):
        return f"pmwf: error: {error}", error.exit_status
    if isinstance(error, MemoryError):
        return "pmwf: error: out of memory. Use more nodes, or a smaller --memory.", 1
    if isinstance(error, KeyboardInterrupt):
        return "pmwf: interrupted", 1
    return "".join(traceback.format_exception(error)), 1


@collective
@contextmanager
def all_or_none(comm: Comm) -> Iterator[None]:
    """Let an error through if all ranks raise one; otherwise print it and abort them all.

    The other ranks may be waiting in any collective call, where nothing else reaches them.
    """
    meeting = comm.split(0)
    try:
        yield
    except BaseException as error:
        _abort_unless_all_arrive(meeting, error)
        raise
    finally:
        meeting.free()


def _abort_unless_all_arrive(meeting: Comm, error: BaseException) -> None:
    if meeting.raw is None:
        return
    arrival = meeting.raw.Ibarrier()
    patience = PATIENCE + STAGGER * min(meeting.rank, STAGGERED_RANKS)
    deadline = time.monotonic() + patience
    while not arrival.Test():
        if time.monotonic() > deadline:
            text, status = describe(error)
            print(f"{text} (rank {meeting.rank})", file=sys.stderr, flush=True)
            time.sleep(FORWARDING_SECONDS)
            meeting.raw.Abort(status)
        time.sleep(POLLING_SECONDS)


@collective
def raise_on_all(comm: Comm, task: Callable[[], T]) -> T:
    """Run a task in which no rank can wait for a failed one; a PmwfError is raised on all."""
    failure = None
    try:
        result = task()
    except PmwfError as error:
        failure = error
    for reported in comm.allgather_objects(failure):
        if reported is not None:
            raise reported
    return result


@collective
def run_on_root(comm: Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and give all ranks its result or its PmwfError."""

    def own_part() -> T | None:
        if comm.is_root:
            return task()
        return None

    result = raise_on_all(comm, own_part)
    return cast(T, comm.broadcast(result))

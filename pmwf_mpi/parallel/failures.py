"""Turning an error on any rank into the end of all ranks."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from ..errors import PmwfError
from .comm import Comm

T = TypeVar("T")
PATIENCE = 3.0


def describe(error: BaseException) -> tuple[str, int]:
    """The text to print for an error, and the exit status."""
    if isinstance(error, PmwfError):
        return f"pmwf: error: {error}", error.exit_status
    if isinstance(error, MemoryError):
        return "pmwf: error: out of memory. Use more nodes, or a smaller --memory.", 1
    if isinstance(error, KeyboardInterrupt):
        return "pmwf: interrupted", 1
    return "".join(traceback.format_exception(error)), 1


@contextmanager
def all_or_none(comm: Comm) -> Iterator[None]:
    """Let an error through if all ranks raise one; otherwise print it and abort them all.

    The other ranks may be waiting in any collective call, where nothing else reaches them.
    """
    meeting = comm.split(0)
    try:
        yield
    except BaseException as error:
        if meeting.raw is not None:
            arrival = meeting.raw.Ibarrier()
            # Staggered, so that one message is printed when several ranks fail.
            deadline = time.monotonic() + PATIENCE + 0.3 * min(comm.rank, 20)
            while not arrival.Test():
                if time.monotonic() > deadline:
                    text, status = describe(error)
                    print(f"{text} (rank {comm.rank})", file=sys.stderr, flush=True)
                    time.sleep(0.1)  # lets the launcher forward the message
                    meeting.raw.Abort(status)
                time.sleep(0.005)
        raise
    finally:
        meeting.free()


def together(comm: Comm, task: Callable[[], T]) -> T:
    """Run a task that does not communicate; a PmwfError on any rank is raised on all."""
    failure = None
    try:
        result = task()
    except PmwfError as error:
        failure = error
    for reported in comm.collect(failure):
        if reported is not None:
            raise reported
    return result


def on_root(comm: Comm, task: Callable[[], T]) -> T:
    """Run a task on rank 0, and give all ranks its result or its PmwfError."""
    result = together(comm, lambda: task() if comm.root else None)
    return comm.broadcast(result)  # type: ignore[return-value]

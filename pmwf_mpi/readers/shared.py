"""Opening an input on all ranks, while only the first reads its header."""

import pickle
from collections.abc import Callable
from contextvars import ContextVar, copy_context
from typing import Any, ParamSpec, TypeVar

from pmwf_mpi.common.errors import InputError, PmwfError
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.failures import raise_on_all

P = ParamSpec("P")
T = TypeVar("T")


class _Relay:
    """Passes on the first rank's answers as they come, so that the others can work between them.

    The last message is None. All ranks receive it, even after an error.
    """

    def __init__(self, world: Comm) -> None:
        self._world = world
        self._has_ended = False

    @collective
    def answer(self, task: Callable[[], T]) -> T:
        if not self._world.is_root:
            return self._received()
        try:
            answer = task()
        except PmwfError as error:  # the reader may catch it and go on
            self._world.broadcast(pickle.dumps(error))
            raise
        self._world.broadcast(pickle.dumps(answer))
        return answer

    @collective
    def _received(self) -> Any:
        pickled = self._next()
        if pickled is None:
            raise InputError("the ranks do not see the same input. Put it on a shared file system.")
        answer = pickle.loads(pickled)
        if isinstance(answer, PmwfError):
            raise answer
        return answer

    @collective
    def _next(self) -> bytes | None:
        pickled = None
        if not self._has_ended:
            pickled = self._world.broadcast(None)
        self._has_ended = pickled is None
        return pickled

    @collective
    def end(self) -> None:
        while not self._has_ended:
            self._next()


_relay: ContextVar[_Relay | None] = ContextVar("relay", default=None)


def once(task: Callable[P, T], *arguments: P.args, **keywords: P.kwargs) -> T:
    """Within `open_on_all`, the first rank runs the task and the others wait for its answer.

    So the task must change nothing, and must not itself call `once`.
    """
    relay = _relay.get()
    if relay is None:
        return task(*arguments, **keywords)
    return relay.answer(lambda: task(*arguments, **keywords))


@collective
def open_on_all(world: Comm, opener: Callable[[], T]) -> T:
    """All ranks open the input together. An error of the first counts before any other."""
    if world.size == 1:
        return opener()
    relay = _Relay(world)
    context = copy_context()
    context.run(_relay.set, relay)

    def opened() -> T:
        try:
            return context.run(opener)
        finally:
            relay.end()

    return raise_on_all(world, opened)

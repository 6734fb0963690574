"""What every command does first on each rank."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from ..log import Log
from .comm import Comm, connect
from .failures import all_or_none
from .node import NodeShare, node_share


@contextmanager
def session(comm: Any, verbose: bool) -> Iterator[tuple[Comm, NodeShare, Log]]:
    """Connect the ranks, share out the cores, and end all ranks if one fails."""
    world = connect(comm)
    try:
        with all_or_none(world):
            node = node_share(world)
            with threadpool_limits(node.threads):
                yield world, node, Log(sys.stdout if verbose and world.root else None)
    finally:
        world.free()

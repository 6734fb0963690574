"""Building this rank's blocks, in rounds between which a run can be saved or stopped."""

from functools import partial

import numpy as np

from pmwf_mpi.charges.clusters import Clusters
from pmwf_mpi.charges.sampler import Poll, Sampler
from pmwf_mpi.charges.store import BlockStore
from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.log import Log, size_text
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.failures import raise_on_all
from pmwf_mpi.problem.ownership import Ownership


@collective
def build_blocks(
    sampler: Sampler, store: BlockStore, ownership: Ownership, budget: int, log: Log, poll: Poll
) -> Clusters:
    """This rank's blocks: those that `store` holds already, and the others newly built."""
    processes = store.processes
    _adopt(store, ownership, log)
    missing = np.array([atom for atom in ownership.own_block_atoms if atom not in store], int)
    if processes.world.allmax(len(missing)):
        _build(sampler, store, missing, budget, poll)
    raise_on_all(processes.world, store.commit)
    store.remove_unfinished_files()

    dtype = sampler.orbitals.dtype(sampler.precision)
    shape = (sampler.orbitals.n_components, len(sampler.bands))
    clusters = Clusters(store, ownership.home_positions_av, *shape, dtype, budget)
    size = size_text(processes.world.allsum(clusters.n_bytes))
    n_streamed_bytes = processes.world.allsum(clusters.n_streamed_bytes)
    text = f"{size}, all in memory"
    if n_streamed_bytes:
        text = f"{size}, of which {size_text(n_streamed_bytes)} are read from disk at each use"
    log.item("blocks", text)
    return clusters


@collective
def _adopt(store: BlockStore, ownership: Ownership, log: Log) -> None:
    processes = store.processes
    store.adopt(ownership.own_block_atoms)
    own_damaged = {path.name for path in store.damaged}
    for name in sorted(set.union(*processes.world.allgather_objects(own_damaged))):
        log.warn(f"the block file {name} is damaged; its blocks are built again.")
    n_reused = int(processes.along_atoms.allsum(len(store.operators)))
    if n_reused:
        log.item("blocks", f"{n_reused} of {len(ownership.block_atoms)} atoms' are reused")


@collective
def _build(sampler: Sampler, store: BlockStore, missing: Array, budget: int, poll: Poll) -> None:
    world = store.processes.world
    own_rounds = max(sampler.prepare(missing, budget), 1)
    n_rounds = int(world.allmax(own_rounds))
    rounds = np.array_split(missing, n_rounds)
    # The k-groups must work on the same atoms, though one of them may have lost its file.
    lists = store.processes.along_k.allgather_objects(store.take_up_unfinished())
    begun = np.array(sorted(set(missing.tolist()).intersection(*lists)), int)
    if world.allmax(len(begun)):
        others = np.setdiff1d(missing, begun)
        rounds = [begun]
        if world.allmax(len(others)):
            rounds += np.array_split(others, n_rounds)

    def poll_in_round(n_done: int, fraction: float) -> None:
        poll((n_done + fraction) / len(rounds))

    for n_done, atoms in enumerate(rounds):
        sampler.add_blocks(atoms.tolist(), store, partial(poll_in_round, n_done))
        poll_in_round(n_done, 1)
    sampler.release()

"""What earlier processes left of a run, and what this one leaves for later ones."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path

from pmwf_mpi.charges.sampler import Poll
from pmwf_mpi.charges.store import BlockStore, remove_blocks
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.log import Log
from pmwf_mpi.export.table import save_table
from pmwf_mpi.gauge.gauge import Gauge, SpreadMatrix
from pmwf_mpi.guess.earlier import start_digest
from pmwf_mpi.optimize.objective import Objective
from pmwf_mpi.optimize.state import State
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.failures import raise_on_all, run_on_root
from pmwf_mpi.problem.options import is_default
from pmwf_mpi.result import Channel, Result
from pmwf_mpi.run.deadline import Deadline
from pmwf_mpi.run.plan import Plan
from pmwf_mpi.run.signals import Requests
from pmwf_mpi.storage.checkpoint import Checkpoints, Progress
from pmwf_mpi.storage.folder import BLOCKS, TABLE, Folder, block_key
from pmwf_mpi.storage.results import RESULT, load_on_all, refresh_listing, save_result, save_summary


class Restart:
    """A run without an output folder: its blocks are temporary, and nothing is saved."""

    def __init__(self, plan: Plan, log: Log, blocks: Path, owner: Path) -> None:
        self.plan = plan
        self.log = log
        self.blocks = blocks
        self.key = block_key(plan.identity, owner)
        self._has_guessed = False

    def ordered(self, sets: list[BandSet]) -> list[BandSet]:
        return sets

    def finished(self, bands: BandSet) -> Channel | None:
        """The channel, if an earlier process has done all that the options ask."""
        return None

    def begin(self, bands: BandSet) -> closing[BlockStore]:
        """Turn to a channel, and open its blocks."""
        self._store = BlockStore(self.blocks, self.key, bands.spin, self.plan.processes)
        return closing(self._store)

    @collective
    def has_prepared(self) -> bool:
        """Whether this process has added to a subspace, its starts or the last channel's blocks."""
        return self._has_guessed or bool(self.plan.processes.world.allmax(self._store.has_grown))

    def build_poll(self, store: BlockStore) -> Poll:
        return lambda fraction: self.log.progress("build", fraction)

    def state(self, objective: Objective) -> State | None:
        """Where the optimizer was, if it has begun; the objective gets its screen back."""
        return None

    @collective
    def poll(self, state: State, objective: Objective) -> None:
        """Save if a checkpoint is due, and raise Stopped if the run must end."""

    @collective
    def save(self, state: State, objective: Objective) -> None:
        """Write a checkpoint now."""

    def end(self, channel: Channel) -> None:
        """Keep a channel that is analysed."""

    def interrupted(self) -> list[Channel]:
        """What is known of the channel in which the run stopped."""
        return []

    @collective
    def publish(self, result: Result) -> None:
        """Write the result, and remove what only a restart would need; or else gather W."""
        for channel in result.channels:
            if isinstance(channel.unloaded_W, SpreadMatrix):
                channel.W = channel.unloaded_W.gauge.allgather()


class FolderRestart(Restart):
    """A run that is saved in a claimed output folder, and continued from it."""

    @collective
    def __init__(self, plan: Plan, log: Log, folder: Folder, deadline: Deadline) -> None:
        if plan.options.scratch is None:
            super().__init__(plan, log, folder.path / BLOCKS, Path())
        else:
            super().__init__(plan, log, plan.options.scratch, folder.path.resolve())
        self._world = plan.processes.world
        self._folder = folder
        self._deadline = deadline
        self._checkpoints = Checkpoints(folder.path, plan.processes)
        self._bands = plan.sets[0]
        self._first_iteration = 0
        self._tried_starts = 0

        # Rank 0 alone looks: a network file system may tell each rank something else.
        channels = []
        if run_on_root(self._world, (folder.path / RESULT).exists):
            channels = load_on_all(self._world, folder.path).channels
        checkpointed, self._progress = self._checkpoints.load(log)
        # Of two records of a spin, the one with more iterations counts; on a tie, the result's.
        channels = sorted(checkpointed + channels, key=lambda channel: channel.iterations)
        self._saved = {channel.spin: channel for channel in channels}
        run_on_root(self._world, folder.forget_stop)

    def ordered(self, sets: list[BandSet]) -> list[BandSet]:
        """The channel in the checkpoint goes first, or the next checkpoint would displace it."""
        if self._progress is None:
            return sets
        first = self._progress.spin
        return sorted(sets, key=lambda bands: bands.spin != first)

    def finished(self, bands: BandSet) -> Channel | None:
        channel = self._saved.get(bands.spin)
        if channel is None or not self._is_done(channel):
            return None
        self.log(f"\nspin {bands.spin} is finished already")
        channel.resumed_from = channel.iterations
        return channel

    def _is_done(self, channel: Channel) -> bool:
        stopping = self.plan.stopping
        if not channel.converged:
            return channel.iterations >= stopping.max_iterations
        untested = stopping.stability and channel.orbitals and channel.lowest_mode is None
        return channel.gradient < stopping.tolerance and not untested

    def begin(self, bands: BandSet) -> closing[BlockStore]:
        self._bands = bands
        self._progress = self._latest_progress(bands.spin)
        self._first_iteration = 0
        self._tried_starts = 0
        if self._progress is not None:
            self._tried_starts = self._progress.state.tried_starts or 0
            self._first_iteration = self._progress.state.iteration
            self.log.item("resuming", f"from iteration {self._first_iteration}")
        return super().begin(bands)

    def _latest_progress(self, spin: int) -> Progress | None:
        """The checkpoint's state, or else that of a result that is not good enough yet."""
        progress = self._progress
        if progress is not None and progress.spin != spin:
            progress = None
        saved = self._saved.get(spin)
        # A region's W lacks the orbitals of the shell.
        if saved is None or self.plan.ownership.region is not None:
            return progress
        if progress is not None and progress.state.iteration >= saved.iterations:
            return progress
        gauge = Gauge.from_whole(self.plan.processes, saved.unloaded_W, saved.real)
        trace = [(value, norm) for value, norm in saved.trace.tolist()]
        return Progress(spin, State(gauge.with_precision(float), saved.iterations, trace=trace))

    @collective
    def build_poll(self, store: BlockStore) -> Poll:
        checkpoint_is_current = False

        def save() -> None:
            nonlocal checkpoint_is_current
            raise_on_all(self._world, store.commit)
            if not checkpoint_is_current:  # it does not change during the build
                self._write_checkpoint()
            checkpoint_is_current = True

        def poll(fraction: float) -> None:
            self.log.progress("build", fraction)
            self._deadline.poll(save)

        return poll

    def state(self, objective: Objective) -> State | None:
        if self._progress is None:
            return None
        state = self._progress.state
        if self._progress.screen is not None:
            objective.restore_screen(self._progress.screen, state.gauge.n_orbitals)
        return state

    @collective
    def poll(self, state: State, objective: Objective) -> None:
        self._deadline.poll(lambda: self.save(state, objective))

    @collective
    def save(self, state: State, objective: Objective) -> None:
        has_tried_more = (state.tried_starts or 0) > self._tried_starts
        self._has_guessed |= has_tried_more or state.smoothed_rounds is not None
        self._progress = Progress(self._bands.spin, state, objective.allgather_screen())
        self._write_checkpoint()

    @collective
    def _write_checkpoint(self) -> None:
        self._checkpoints.save(list(self._saved.values()), self._progress)

    def end(self, channel: Channel) -> None:
        self._saved[channel.spin] = channel
        self._progress = None

    def interrupted(self) -> list[Channel]:
        bands = self._bands
        objective = self.plan.options.objective
        channel = Channel(bands.spin, (bands.start, bands.stop), objective, converged=False)
        if self._progress is not None:
            state = self._progress.state
            channel.resumed_from = self._first_iteration
            channel.iterations = state.iteration
            if state.trace:
                channel.value, channel.gradient = state.trace[-1]
            channel.real = state.gauge.real
        return [channel]

    @collective
    def publish(self, result: Result) -> None:
        if result.status == "stopped":
            for channel in result.channels:
                if isinstance(channel.unloaded_W, SpreadMatrix):
                    channel.W = self._checkpoints.matrix(channel.spin)
        else:
            save_result(self._world, self._folder.path, result)
        run_on_root(self._world, lambda: self._write_texts(result))
        if result.status == "converged" and self.plan.options.scratch is not None:
            remove_blocks(self.blocks, self.key)

    def _write_texts(self, result: Result) -> None:
        path = self._folder.path
        if result.status != "stopped":
            save_table(path / TABLE, result)
        save_summary(path, result)
        if result.status == "converged":
            self._folder.remove_checkpoints()


@collective
@contextmanager
def open_restart(
    plan: Plan, output: str | os.PathLike[str] | None, requests: Requests, log: Log
) -> Iterator[Restart]:
    """Claim the folders, and take up whatever an earlier process left in them."""
    options = plan.options
    world = plan.processes.world
    if output is None:
        if options.time_limit is not None:
            raise InputError("time_limit needs an output folder for the checkpoint.")
        if options.overwrite or not is_default(options, "checkpoint_every"):
            log.warn("overwrite and checkpoint_every have no effect without an output folder.")
        with tempfile.TemporaryDirectory(prefix="pmwf-", dir=options.scratch) as private:
            yield Restart(plan, log, Path(private), Path())
        return
    folder = Folder(Path(output))
    try:
        start = run_on_root(world, lambda: start_digest(plan.earlier.values()))
        claim = partial(folder.claim, plan.identity, start, options.overwrite, log)
        plan.identity = run_on_root(world, claim)
        raise_on_all(world, lambda: _check_shared(folder.path))
        yield FolderRestart(plan, log, folder, Deadline(world, options, requests))
    finally:
        folder.release()


def _check_shared(path: Path) -> None:
    refresh_listing(path.absolute().parent)
    if not path.is_dir():
        raise InputError(f"some ranks do not see {path}. Put it on a shared file system.")

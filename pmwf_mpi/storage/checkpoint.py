"""Checkpoints of the optimizer, in a form that does not depend on the process grid."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.atomic import NewFile, intact, read_label
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.log import Log
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.gauge.tangents import Tangents
from pmwf_mpi.optimize.lbfgs import Secant
from pmwf_mpi.optimize.state import State
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.failures import raise_on_all, run_on_root
from pmwf_mpi.parallel.grid import ProcessGrid
from pmwf_mpi.result import Channel
from pmwf_mpi.storage.folder import CHECKPOINT
from pmwf_mpi.storage.results import (
    matrix_name,
    read_channels,
    read_group,
    refresh_listing,
    write_channels,
    write_group,
)
from pmwf_mpi.storage.schemas import FORMATS, VERSION
from pmwf_mpi.storage.slices import StoredMatrix, write_parts


@dataclass
class Progress:
    """The optimizer's state in one spin channel, and the objective's screen."""

    spin: int
    state: State
    screen: Array | None = None


@dataclass
class _Header:
    """The small items of a Progress, under the names of its schema."""

    spin: int
    screen: Array | None
    real: bool
    iteration: int
    history_length: int
    delocalized: bool
    drift: list[float]
    trace: list[tuple[float, float]]
    smoothed_rounds: int | None
    tried_starts: int | None

    @classmethod
    def of(cls, progress: Progress) -> "_Header":
        state = progress.state
        return cls(
            spin=progress.spin,
            screen=progress.screen,
            real=state.gauge.real,
            iteration=state.iteration,
            history_length=len(state.history),
            delocalized=state.delocalized,
            drift=[state.preconditioner_drift, state.screen_drift],
            trace=state.trace,
            smoothed_rounds=state.smoothed_rounds,
            tried_starts=state.tried_starts,
        )


class Checkpoints:
    """The numbered checkpoints of a folder. The last good one stays until two newer exist."""

    def __init__(self, folder: Path, processes: ProcessGrid) -> None:
        self.folder = folder
        self.processes = processes
        self._good: Path | None = None

    def _numbers(self) -> list[int]:
        """The newest first."""
        matches = (CHECKPOINT.fullmatch(path.name) for path in self.folder.iterdir())
        return sorted({int(match[1]) for match in matches if match}, reverse=True)

    def _path(self, number: int) -> Path:
        return self.folder / f"checkpoint-{number:06}.h5"

    @collective
    def save(self, channels: list[Channel], progress: Progress | None) -> None:
        """Rank 0 writes, one rank's part of one array at a time."""
        world = self.processes.world
        new = raise_on_all(world, self._create_on_root)
        if progress is not None:
            for name, shape, place, own in _large_arrays(progress.state):
                parts = world.gather_in_turn(place, own)
                write_parts(new, name, parts, shape=shape, dtype=own.dtype)
        write_channels(new, channels)
        raise_on_all(world, lambda: self._finish(new, channels, progress))
        self._good = world.broadcast(self._good)

    def matrix(self, spin: int) -> StoredMatrix:
        """The W of a finished channel in the last checkpoint."""
        assert self._good is not None
        refresh_listing(self.folder)
        return StoredMatrix(self._good, matrix_name(spin))

    def _create_on_root(self) -> NewFile | None:
        if not self.processes.world.is_root:
            return None
        number = max(self._numbers(), default=0) + 1
        return NewFile(self._path(number), "pmwf checkpoint", VERSION)

    def _finish(
        self, new: NewFile | None, channels: list[Channel], progress: Progress | None
    ) -> None:
        if new is None:
            return
        record: dict[str, Any] = {"spins": [channel.spin for channel in channels]}
        if progress is not None:
            record |= FORMATS[VERSION].progress.pack(_Header.of(progress))
        write_group(new.root, record)
        new.commit(label={})
        for path in map(self._path, self._numbers()):
            if path not in (new.path, self._good):
                path.unlink(missing_ok=True)
                path.with_suffix(".json").unlink(missing_ok=True)
        self._good = new.path

    @collective
    def load(self, log: Log) -> tuple[list[Channel], Progress | None]:
        """The finished channels and the optimizer's state, from the newest whole checkpoint."""
        self._good = run_on_root(self.processes.world, lambda: self._newest(log))
        if self._good is None:
            return [], None
        with h5py.File(self._good, "r", locking=False) as root:
            record = read_group(root)
            channels = read_channels(self._good, root, record["spins"])
            if "spin" not in record:
                return channels, None
            return channels, _read_progress(root, record, self.processes)

    def _newest(self, log: Log) -> Path | None:
        """A label is written before its file, so a label alone is a write that was cut short."""
        damaged: list[Path] = []
        for path in map(self._path, self._numbers()):
            label = read_label(path, VERSION)
            if label is not None and intact(path, label):
                if damaged:
                    log.warn(f"{damaged[0].name} is damaged; falling back to {path.name}.")
                return path
            if path.exists():
                damaged.append(path)
            else:
                log.warn(f"{path.name} was never completed, and is passed over.")
        if damaged:
            raise InputError(
                f"{damaged[0]} is damaged, and no earlier checkpoint is whole. "
                "Pass --overwrite to start again."
            )
        return None


def _large_arrays(state: State) -> Iterator[tuple[str, tuple[int, ...], tuple[slice, ...], Array]]:
    """Each one's name and shape, and the place and content of this rank's part."""
    names = FORMATS[VERSION]
    gauge = state.gauge
    n_kpoints = len(gauge.processes.mesh)
    shape = (n_kpoints, gauge.n_orbitals, gauge.u_qnb.shape[2])
    yield names.gauge, shape, (gauge.processes.own_k_slice, gauge.own), gauge.u_qnb

    shape = (n_kpoints, gauge.n_orbitals, gauge.n_orbitals)
    own = Tangents.at(gauge).own
    if state.preconditioner_Rnm is not None:
        yield names.preconditioner, shape, own, state.preconditioner_Rnm
    for number, entry in enumerate(state.history):
        yield names.step.format(number), shape, own, entry.step_Rnm
        yield names.gradient_change.format(number), shape, own, entry.gradient_change_Rnm


def _read_progress(root: h5py.File, record: dict[str, Any], processes: ProcessGrid) -> Progress:
    """Each rank reads its own part of the large arrays."""
    names = FORMATS[int(root.attrs["format"])]
    header = _Header(**names.progress.unpack(record))
    n_orbitals = root[names.gauge].shape[1]
    u_qnb = root[names.gauge][processes.own_k_slice, processes.own_rows(n_orbitals)]
    gauge = Gauge(processes, u_qnb, n_orbitals, header.real)
    own = Tangents.at(gauge).own
    state = State(gauge, header.iteration, trace=header.trace, delocalized=header.delocalized)
    state.smoothed_rounds = header.smoothed_rounds
    state.tried_starts = header.tried_starts
    state.preconditioner_drift, state.screen_drift = header.drift
    if names.preconditioner in root:
        state.preconditioner_Rnm = root[names.preconditioner][own]
    for number in range(header.history_length):
        step_Rnm = root[names.step.format(number)][own]
        change_Rnm = root[names.gradient_change.format(number)][own]
        state.history.append(Secant(step_Rnm, change_Rnm))
    return Progress(header.spin, state, header.screen)

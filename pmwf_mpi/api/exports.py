"""Writing a result in other programs' formats."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial
from itertools import chain
from pathlib import Path

from pmwf_mpi.api.common import ResultOrFolder, as_result
from pmwf_mpi.api.inputs import reopen
from pmwf_mpi.common import authorship
from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.authorship import check_replaceable
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.log import Log
from pmwf_mpi.export.frames import check_deepmd_replaceable, write_deepmd_folder, write_xyz_file
from pmwf_mpi.export.molden import require_molden_input, write_molden_file
from pmwf_mpi.export.volume import Volume, volumes
from pmwf_mpi.export.volume_files import check_list, choose_orbitals, write_volume
from pmwf_mpi.export.wannier90 import check_wannier90_replaceable, write_wannier90_files
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.failures import raise_on_all, run_on_root
from pmwf_mpi.result import Channel, Result

SPIN_ENDINGS = ("_up", "_down")


@dataclass
class Exports:
    """What to write. `lists` has the orbitals for each volume format, which go into `folder`.

    `moved` is the run's input, if it has moved, and `scratch` a folder for its working copy.
    """

    spin: int | None = None
    lists: dict[str, str] = field(default_factory=dict)
    folder: Path = Path()
    wannier90: Path | None = None
    molden: Path | None = None
    xyz: Path | None = None
    deepmd: Path | None = None
    moved: Path | None = None
    scratch: Path | None = None


@dataclass
class _VolumeJob:
    """The orbitals of one channel that are to be written in one format."""

    channel: Channel
    suffix: str
    chosen_n: Array

    def path(self, folder: Path, n: int) -> Path:
        return folder / f"orbital-s{self.channel.spin}-{n:04}.{self.suffix}"


@collective
def export_all(frames: list[ResultOrFolder], wanted: Exports, world: Comm, log: Log) -> list[Path]:
    """No file is written unless all may be. Returns their paths."""
    if not frames:
        raise InputError("there is nothing to export. Give at least one result.")
    if len(frames) > 1 and (wanted.lists or wanted.wannier90 or wanted.molden):
        raise InputError("only --xyz and --deepmd take several results. Give one.")
    result = raise_on_all(world, lambda: as_result(frames[0]))
    channels = result.chosen_channels(wanted.spin)
    if wanted.molden is not None:
        require_molden_input(result)
    for text in wanted.lists.values():
        check_list(result, channels, text, log)
    seeds = _seeds(wanted.wannier90, channels)
    jobs = [
        _VolumeJob(channel, suffix, choose_orbitals(result, channel, text))
        for channel in channels
        for suffix, text in wanted.lists.items()
    ]

    run_on_root(world, lambda: _check_targets(wanted, seeds, jobs))
    paths = run_on_root(world, lambda: _write_on_root(result, frames, wanted, seeds, log))
    if jobs:
        _export_volumes(result, wanted, jobs, world, log)
    return paths + [job.path(wanted.folder, n) for job in jobs for n in job.chosen_n]


def _seeds(seed: Path | None, channels: list[Channel]) -> dict[Path, Channel]:
    """The channels that get Wannier90 files, by the seed of their names."""
    if seed is None:
        return {}
    if seed.name in ("", ".."):
        raise InputError("--wannier90 needs a name, such as si or out/si.")
    seeds = {}
    for channel in channels:
        if channel.orbitals:
            ending = SPIN_ENDINGS[channel.spin] * (len(channels) > 1)
            seeds[seed.with_name(seed.name + ending)] = channel
    if not seeds:
        raise InputError("the chosen spin has no orbitals to export. Leave out --spin.")
    return seeds


def _check_targets(wanted: Exports, seeds: dict[Path, Channel], jobs: list[_VolumeJob]) -> None:
    for seed, channel in seeds.items():
        check_wannier90_replaceable(seed, channel)
    for job in jobs:
        check_replaceable([job.path(wanted.folder, n) for n in job.chosen_n], authorship.VOLUME)
    for path, mark in ((wanted.molden, authorship.MOLDEN), (wanted.xyz, authorship.XYZ)):
        if path is not None:
            check_replaceable([path], mark)
    if wanted.deepmd is not None:
        check_deepmd_replaceable(wanted.deepmd)


@collective
def _write_on_root(
    result: Result,
    frames: Iterable[ResultOrFolder],
    wanted: Exports,
    seeds: dict[Path, Channel],
    log: Log,
) -> list[Path]:
    """Frames are loaded one at a time."""
    paths = []
    if wanted.molden is not None:
        with reopen(result, wanted.moved, Comm(), None) as orbitals:
            write_molden_file(wanted.molden, result, orbitals)
        paths.append(wanted.molden)
    if wanted.deepmd is not None:
        write_deepmd_folder(wanted.deepmd, map(as_result, frames))
        paths.append(wanted.deepmd)
    if wanted.xyz is not None:
        write_xyz_file(wanted.xyz, map(as_result, frames), wanted.spin)
        paths.append(wanted.xyz)
    for seed, channel in seeds.items():
        paths += write_wannier90_files(seed, result, channel)
    for path in paths:
        log(str(path))
    return paths


@collective
def _export_volumes(
    result: Result, wanted: Exports, jobs: list[_VolumeJob], world: Comm, log: Log
) -> None:
    own_lines = []
    with reopen(result, wanted.moved, world, wanted.scratch) as orbitals:
        if orbitals.n_components == 1 and not all(job.channel.real for job in jobs):
            log.warn(
                "time reversal does not make these orbitals real; the files hold their real parts."
            )
        for job in jobs:
            for found in volumes(orbitals, job.channel, job.chosen_n, world):
                own_lines += raise_on_all(world, partial(_write_volumes, wanted.folder, job, found))
    for line in sorted(chain.from_iterable(world.allgather_objects(own_lines))):
        log(line)


def _write_volumes(folder: Path, job: _VolumeJob, found: dict[int, Volume]) -> list[str]:
    """Returns a line for the log about each file."""
    lines = []
    for n, volume in found.items():
        label = job.channel.labels[n]
        path = job.path(folder, n)
        isovalue = write_volume(path, volume, f"spin {job.channel.spin}, orbital {n}, {label}")
        lines.append(f"{path}  {label}, isovalue {isovalue:.4g}")
    return lines

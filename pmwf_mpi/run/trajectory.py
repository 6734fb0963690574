"""Localizing the frames of a trajectory in turn, each from the one before."""

from functools import partial
from pathlib import Path
from typing import Any

from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.log import Log
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.failures import run_on_root
from pmwf_mpi.result import Result
from pmwf_mpi.run.pipeline import run_localization
from pmwf_mpi.run.source import common_path
from pmwf_mpi.storage.results import RESULT, load

FRAME = "frame-{:06}"


def frames_in(folder: Path) -> list[Path]:
    """The finished frames of a trajectory's folder, up to the first gap; or else the folder."""
    frames: list[Path] = []
    while (folder / FRAME.format(len(frames)) / RESULT).exists():
        frames.append(folder / FRAME.format(len(frames)))
    return frames or [folder]


@collective
def follow(inputs: list[Path], output: Path, options: dict[str, Any], world: Comm, log: Log) -> str:
    """Returns the status: "stopped", "not-converged" if any frame is, or "converged"."""
    inputs = [common_path(world, path) for path in inputs]
    output = common_path(world, output)
    status = "converged"
    for number, source in enumerate(inputs):
        folder = output / FRAME.format(number)
        # The first frame is always opened, which refuses options other than the folder's.
        may_skip = number > 0 and not options.get("overwrite")
        if may_skip and run_on_root(world, partial(_is_finished, folder, source)):
            log(f"{folder.name}  {source}: finished already")
        else:
            result = run_localization(source, folder, world.raw, False, options)
            _log_frame(log, folder, source, result)
            if result.status == "stopped":
                return result.status
            if result.status != "converged":
                status = result.status
        options = options | {"guess": folder, "seed": None}
    return status


def _is_finished(folder: Path, source: Path) -> bool:
    """Judged by the input's path, so that a long trajectory is not read again."""
    if not (folder / RESULT).exists():
        return False
    try:
        result = load(folder)
    except InputError:
        return False
    return result.status == "converged" and result.provenance.input_path == str(source.resolve())


def _log_frame(log: Log, folder: Path, source: Path, result: Result) -> None:
    for text in result.warnings:
        log.warn(text)
    iterations = sum(channel.iterations - channel.resumed_from for channel in result.channels)
    value = sum(channel.value for channel in result.channels)
    log(f"{folder.name}  {source}: {result.status}, {iterations} iteration(s), value {value:.6f}")

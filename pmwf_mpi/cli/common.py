"""What the commands that work on a result share."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from pmwf_mpi.common.errors import InputError
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.failures import raise_on_all
from pmwf_mpi.problem.parsers import path
from pmwf_mpi.result import Channel, Result
from pmwf_mpi.storage.results import load


def add_result(parser: ArgumentParser, volumes: bool = False) -> None:
    folder = parser.add_argument(
        "folder", metavar="DIR", type=path, help="an output folder of localize"
    )
    folder.required = not volumes  # an option may have taken it; see `take_folder`
    parser.add_argument("--spin", type=int, choices=(0, 1), help="one spin channel, not all")
    if volumes:
        parser.add_argument("--input", type=path, help="the run's input, if it has moved")


def take_folder(arguments: Namespace, lists: list[list[str]]) -> None:
    """In `--cube DIR`, argparse gives DIR to the option. Take it back from the end of its list."""
    if arguments.folder is not None:
        return
    for words in lists:
        if words and words[-1] and Path(words[-1]).exists():
            arguments.folder = Path(words.pop())
            return
    raise InputError("DIR is missing or does not exist. Give the output folder of a run.")


@collective
def open_result(arguments: Namespace, world: Comm) -> tuple[Result, list[Channel]]:
    """The result and the chosen channels. If DIR was result.h5, it becomes its folder."""
    result = raise_on_all(world, lambda: load(arguments.folder))
    if arguments.folder.is_file():
        arguments.folder = arguments.folder.parent
    return result, result.chosen_channels(getattr(arguments, "spin", None))

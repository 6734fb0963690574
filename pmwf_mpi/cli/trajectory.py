"""pmwf trajectory INPUT... -o DIR"""

import shlex
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path

from pmwf_mpi.cli.localize import EXIT_STATUS, add_options, given_options
from pmwf_mpi.common.errors import InputError, PmwfWarning
from pmwf_mpi.common.files import decode, parsing
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.failures import run_on_root
from pmwf_mpi.parallel.session import session
from pmwf_mpi.problem import parsers
from pmwf_mpi.run.trajectory import follow


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("inputs", metavar="INPUT", type=parsers.path, nargs="*", help="the frames")
    parser.add_argument("--list", metavar="FILE", type=parsers.path, help="one input on each line")
    parser.add_argument(
        "-o",
        "--output",
        metavar="DIR",
        type=parsers.path,
        required=True,
        help="gets a folder for each frame",
    )
    add_options(parser)


@collective
def run(arguments: Namespace) -> int:
    warnings.simplefilter("ignore", PmwfWarning)  # the log has them
    with session(None, verbose=True) as (world, _, log):
        inputs = run_on_root(world, lambda: _inputs(arguments))
        if arguments.atoms is not None:
            raise InputError("--atoms cannot follow a trajectory. Localize each frame by itself.")
        status = follow(inputs, arguments.output, given_options(arguments), world, log)
        log.item("status", status)
        if status == "converged":
            log.item("next", f"pmwf export {shlex.quote(str(arguments.output))} --xyz centres.xyz")
    return EXIT_STATUS[status]


def _inputs(arguments: Namespace) -> list[Path]:
    inputs = list(arguments.inputs)
    if arguments.list is not None:
        with parsing(arguments.list):
            lines = decode(arguments.list.read_bytes()).splitlines()
        inputs += [Path(line.strip()) for line in lines if line.strip()]
    if not inputs:
        raise InputError("there are no frames. Give inputs, or a --list of them.")
    return inputs

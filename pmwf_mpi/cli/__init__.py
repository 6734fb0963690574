"""The `pmwf` command: one module for each subcommand, with `configure` and `run`."""

import argparse
import atexit
import contextlib
import gc
import io
import os
import re
import sys
from importlib import import_module
from typing import Any, NoReturn

from pmwf_mpi.cli.imports import import_scipy
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.version import __version__
from pmwf_mpi.run.signals import Requests

COMMANDS = {
    "localize": "localize the orbitals of a calculation, or continue the run in a folder",
    "trajectory": "localize many inputs in turn, each from the one before",
    "info": "describe an input and what it needs, or a result",
    "export": "write cube, XSF, Wannier90, Molden, XYZ or DeePMD files",
    "report": "write DIR/report.html, with pictures of the orbitals",
    "compare": "match the orbitals of two results",
    "bands": "interpolate bands along a path, as data and as a plot",
    "dipoles": "print the dipole, the polarization and each molecule's dipole",
}
# These catch signals, set up their own ranks, and have an exit status of their own.
RUNS = ("localize", "trajectory")
# Where Open MPI, MPICH, PMIx and SLURM put a process's rank.
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "SLURM_PROCID")
# Allocations between garbage collections. Python's default costs the imports a tenth of a second.
COLLECTION_THRESHOLD = 50_000
# Values such as -4:, -1e0 and -z, which argparse would take for options.
NEGATIVE = re.compile(r"-(\.?\d|[xyz]$)")


class Store(argparse.Action):
    """Keeps the last value of an option, as argparse does, but says so if another is lost."""

    def __call__(
        self, parser: Any, namespace: argparse.Namespace, values: Any, option: str | None = None
    ) -> None:
        before = getattr(namespace, self.dest)
        if before is not self.default and before != values:
            print(f"warning: {option} is given twice; {values} counts, and {before} is ignored.")
        setattr(namespace, self.dest, values)


class Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.register("action", None, Store)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _parser(arguments: list[str]) -> Parser:
    """Imports only the module of the command that `arguments` names."""
    parser = Parser(prog="pmwf", description="Generalized Pipek-Mezey Wannier functions.")
    parser.add_argument("--version", action="version", version=f"pmwf {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, text in COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        if arguments[:1] == [name]:
            module = import_module(f".{name}", __name__)
            module.configure(command)
            command.set_defaults(run=module.run)
    return parser


def _launched_as_first() -> bool:
    """Which process speaks. The launcher knows even where MPI itself is set up wrongly."""
    for name in RANK_VARIABLES:
        if name in os.environ:
            return os.environ[name] == "0"
    return True


def _prepare_for_localize() -> None:
    """What has to happen before the slow imports."""
    Requests().install()
    os.environ.setdefault("UCX_DEBUG_SIGNO", "0")  # or MPI's UCX library takes SIGHUP for itself
    gc.set_threshold(COLLECTION_THRESHOLD)
    atexit.register(gc.freeze)  # spares the last collection, at the exit


def _attach_negatives(arguments: list[str]) -> list[str]:
    """`--bands -4:` as `--bands=-4:`."""
    words: list[str] = []
    for word in arguments:
        if words and re.fullmatch(r"--[a-z-]+", words[-1]) and NEGATIVE.match(word):
            words[-1] += f"={word}"
        else:
            words.append(word)
    return words


def _tolerate_any_encoding() -> None:
    """The help has letters such as Å, which an ASCII terminal lacks."""
    if isinstance(sys.stdout, io.TextIOWrapper) and sys.stdout.errors != "replace":
        sys.stdout.reconfigure(errors="replace")


def _parse(arguments: list[str], speaks: bool) -> argparse.Namespace:
    parser = _parser(arguments)
    arguments = _attach_negatives(arguments)
    if speaks:
        return parser.parse_args(arguments)
    with contextlib.redirect_stdout(io.StringIO()):  # --help and --version appear once
        return parser.parse_args(arguments)


def _run(parsed: argparse.Namespace) -> int:
    """Collective, like `main`."""
    if parsed.command in RUNS:
        import_scipy()
        return parsed.run(parsed)
    from pmwf_mpi.parallel.session import session

    with session(None, verbose=True) as (world, _, log):
        parsed.run(parsed, world, log)
    return 0


def main(arguments: list[str] | None = None) -> int:
    """Run a command, and return its exit status.

    Collective. The decorator's module imports NumPy, which must wait for the signal handlers.
    """
    if arguments is None:
        arguments = sys.argv[1:]
    _tolerate_any_encoding()
    if arguments and arguments[0] in RUNS:
        _prepare_for_localize()
    from pmwf_mpi.parallel.comm import wait_for_all
    from pmwf_mpi.parallel.failures import describe

    speaks = _launched_as_first()
    try:
        status = _run(_parse(arguments, speaks))
    except (Exception, KeyboardInterrupt) as error:
        text, status = describe(error)
        if speaks:
            print(text, file=sys.stderr, flush=True)
    wait_for_all()
    return status

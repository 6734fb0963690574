"""pmwf localize INPUT -o DIR"""

import warnings
from argparse import ArgumentParser, Namespace
from dataclasses import Field, fields
from typing import Any

from pmwf_mpi.common.errors import PmwfWarning
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.problem.options import Options, flag

# 75 is EX_TEMPFAIL of sysexits.h: the same command is worth running again.
EXIT_STATUS = {"converged": 0, "not-converged": 3, "stopped": 75}


def add_options(parser: ArgumentParser, names: tuple[str, ...] | None = None) -> None:
    """A flag for each of the options `names`, or for all."""
    for option in fields(Options):
        if names is None or option.name in names:
            _add_option(parser, option)


def _add_option(parser: ArgumentParser, option: Field[Any]) -> None:
    """The value stays text, and None if it is not given; `parse_options` does the rest."""
    meaning = option.metadata["help"]
    if option.default is False:
        parser.add_argument(flag(option.name), action="store_true", help=meaning)
        return
    text = f"{meaning}: {option.metadata['allowed']}"
    if option.default is not None:
        text += f" (default {option.default})"
    parser.add_argument(flag(option.name), help=text)


def given_options(arguments: Namespace) -> dict[str, Any]:
    return {option.name: getattr(arguments, option.name, None) for option in fields(Options)}


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="the orbitals of a DFT calculation")
    parser.add_argument("-o", "--output", metavar="DIR", required=True, help="the output folder")
    add_options(parser)


@collective
def run(arguments: Namespace) -> int:
    from pmwf_mpi.run.pipeline import run_localization

    warnings.simplefilter("ignore", PmwfWarning)  # the log has them
    result = run_localization(
        arguments.input, arguments.output, None, True, given_options(arguments)
    )
    return EXIT_STATUS[result.status]

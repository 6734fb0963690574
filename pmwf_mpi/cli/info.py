"""pmwf info INPUT|DIR"""

from argparse import ArgumentParser, Namespace
from math import inf, prod
from pathlib import Path

from pmwf_mpi.cli.localize import add_options, given_options
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import damaged
from pmwf_mpi.common.log import Log, size_text
from pmwf_mpi.orbitals.bands import band_warnings
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.failures import run_on_root
from pmwf_mpi.problem.entangled import choose_sets
from pmwf_mpi.problem.options import Options, flag, idle_options, parse_options
from pmwf_mpi.readers import open_input
from pmwf_mpi.result import Identity
from pmwf_mpi.run.estimate import estimate
from pmwf_mpi.run.feedback import log_input, log_result
from pmwf_mpi.run.source import coupled_if_asked
from pmwf_mpi.storage.folder import RUN, recorded_identity
from pmwf_mpi.storage.results import RESULT, load
from pmwf_mpi.storage.schemas import identity_record

# The options of `localize` that change what a run needs.
OPTIONS = (
    "objective",
    "weight",
    "gamma",
    "cutoff",
    "spin",
    "bands",
    "atoms",
    "shells",
    "frozen_window",
    "outer_window",
    "spin_orbit",
    "spin_axis",
    "accuracy",
    "grid",
    "memory",
    "structure",
    "valence",
    "charge",
    "datasets",
)
DIGESTS = ("input", "empty_bands", "datasets")


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("path", metavar="INPUT|DIR", type=Path)
    parser.add_argument("-n", "--ranks", type=int, help="plan for this many ranks")
    add_options(parser, OPTIONS)


@collective
def run(arguments: Namespace, world: Comm, log: Log) -> None:
    run_on_root(world, lambda: _describe(arguments, world.size, log))


@collective
def _describe(arguments: Namespace, n_launched: int, log: Log) -> None:
    path = arguments.path
    if (path / RESULT).exists() or path.name == RESULT:
        _warn_of_options(arguments, log)
        _describe_result(path, log)
    elif (path / RUN).exists():
        _warn_of_options(arguments, log)
        _describe_unfinished(path, log)
    else:
        options = parse_options(given_options(arguments))
        _describe_input(path, options, _count_ranks(arguments.ranks, options, n_launched), log)


def _warn_of_options(arguments: Namespace, log: Log) -> None:
    for name in ("ranks", *OPTIONS):
        value = getattr(arguments, name)
        if value is not None and value is not False:
            log.warn(f"{flag(name)} has no effect on a run's folder. It is for an input.")


def _settings(identity: Identity) -> dict[str, object]:
    record = identity_record(identity)
    return {name: value for name, value in record.items() if name not in DIGESTS}


def _describe_result(path: Path, log: Log) -> None:
    result = load(path)
    log.item("input", f"{result.provenance.input_path} ({result.provenance.code})")
    for name, value in _settings(result.provenance.identity).items():
        log.item(name, value)
    for text in result.warnings:
        log.warn(text)
    log_result(log, result)


def _describe_unfinished(folder: Path, log: Log) -> None:
    identity = recorded_identity(folder)
    if identity is None:
        raise damaged(folder / RUN, "it is not the record of a run")
    settings = [f"{name} {value}" for name, value in _settings(identity).items()]
    checkpoints = sorted(path.name for path in folder.glob("checkpoint-*.h5"))
    log.item("settings", ", ".join(settings))
    log.item("checkpoints", ", ".join(checkpoints) or "none")
    log.item("status", "unfinished; the command that started it continues it")


def _count_ranks(given: int | None, options: Options, n_launched: int) -> int:
    if given is not None and given < 1:
        raise InputError(f"--ranks cannot be {given}. Give 1 or more.")
    if given is not None:
        return given
    if options.grid is not None:
        return prod(options.grid)
    return n_launched


@collective
def _describe_input(path: Path, options: Options, n_ranks: int, log: Log) -> None:
    orbitals = open_input(
        path, options.structure, options.valence, options.charge, options.datasets
    )
    orbitals = coupled_if_asked(orbitals, options, Comm())
    log_input(log, orbitals)
    sets, entangled = choose_sets(orbitals, options)
    for text in orbitals.notes + idle_options(options):
        log.warn(text)
    for bands in sets:
        if entangled is not None:
            log.item(f"spin {bands.spin}", f"shells {entangled}, bands {bands.start}:{bands.stop}")
            continue
        log.item(f"spin {bands.spin}", f"{len(bands)} orbital(s), bands {bands.start}:{bands.stop}")
        for text in band_warnings(orbitals, bands, by_occupation=options.bands is None):
            log.warn(text)
    budget = inf
    if options.memory is not None:
        budget = options.memory
    needs = estimate(orbitals, sets, options, n_ranks, budget, entangled)
    n_k_groups, n_atom_groups = needs.shape
    least = size_text(needs.memory - needs.optional)
    log.item("grid", f"{n_k_groups}x{n_atom_groups} (k-groups x atom-groups) for {n_ranks} rank(s)")
    log.item("memory", f"{size_text(needs.memory)} a rank; {least} with --memory 0")
    log.item("disk", f"{size_text(needs.disk)} in all")

"""The functions that write files. All ranks of `comm` call one together, and get the paths."""

import os
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from pmwf_mpi.api.common import Location, ResultOrFolder, as_result, python_names
from pmwf_mpi.api.exports import Exports, export_all
from pmwf_mpi.api.report import Pictures, make_report
from pmwf_mpi.common.errors import PmwfWarning
from pmwf_mpi.common.log import Log
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.session import session
from pmwf_mpi.result import Result
from pmwf_mpi.run.trajectory import frames_in

Orbitals = str | int | Iterable[int | str]


@collective
def write_cube(
    result: ResultOrFolder,
    folder: Location,
    orbitals: Orbitals = "all",
    *,
    spin: int | None = None,
    input: Location | None = None,
    comm: Any = None,
) -> list[Path]:
    """A cube file of each orbital in a list such as [0, 4] or "0,4-7,O"."""
    wanted = Exports(spin, {"cube": _listed(orbitals)}, Path(folder), moved=_path(input))
    return _export([result], wanted, comm)


@collective
def write_xsf(
    result: ResultOrFolder,
    folder: Location,
    orbitals: Orbitals = "all",
    *,
    spin: int | None = None,
    input: Location | None = None,
    comm: Any = None,
) -> list[Path]:
    """The same as XSF files."""
    wanted = Exports(spin, {"xsf": _listed(orbitals)}, Path(folder), moved=_path(input))
    return _export([result], wanted, comm)


@collective
def write_wannier90(
    result: ResultOrFolder, seed: Location, *, spin: int | None = None, comm: Any = None
) -> list[Path]:
    """SEED_hr.dat, SEED.win and the other files of Wannier90."""
    return _export([result], Exports(spin, wannier90=Path(seed)), comm)


@collective
def write_molden(
    result: ResultOrFolder, path: Location, *, input: Location | None = None, comm: Any = None
) -> list[Path]:
    """The localized orbitals in the basis of a Molden or PySCF input."""
    return _export([result], Exports(molden=Path(path), moved=_path(input)), comm)


@collective
def write_xyz(
    results: ResultOrFolder | Iterable[ResultOrFolder],
    path: Location,
    *,
    spin: int | None = None,
    comm: Any = None,
) -> list[Path]:
    """Atoms and centres, named X, with one frame for each result."""
    return _export(_frames(results), Exports(spin, xyz=Path(path)), comm)


@collective
def write_deepmd(
    results: ResultOrFolder | Iterable[ResultOrFolder], folder: Location, *, comm: Any = None
) -> list[Path]:
    """Training data for DeePMD-kit's dipole model, with one frame for each result."""
    return _export(_frames(results), Exports(deepmd=Path(folder)), comm)


@collective
def write_report(
    result: ResultOrFolder,
    path: Location,
    orbitals: Orbitals | None = None,
    *,
    png: Location | None = None,
    spin: int | None = None,
    input: Location | None = None,
    comm: Any = None,
) -> list[Path]:
    """The HTML report, with pictures of one orbital of each kind or of those listed."""
    wanted = Pictures(Path(path), _path(png), None, spin, _path(input))
    if orbitals is not None:
        wanted.orbitals = _listed(orbitals)
    return _run(lambda world, log: make_report(as_result(result), wanted, world, log), comm)


def _path(given: Location | None) -> Path | None:
    if given is None:
        return None
    return Path(given)


def _listed(orbitals: Orbitals) -> str:
    if isinstance(orbitals, str) or not isinstance(orbitals, Iterable):
        return str(orbitals).lower()
    return ",".join(map(str, orbitals))


def _frames(results: ResultOrFolder | Iterable[ResultOrFolder]) -> list[ResultOrFolder]:
    if isinstance(results, str | os.PathLike):
        return list(frames_in(Path(results)))
    if isinstance(results, Result):
        return [results]
    return list(results)


@collective
def _export(frames: list[ResultOrFolder], wanted: Exports, comm: Any) -> list[Path]:
    return _run(lambda world, log: export_all(frames, wanted, world, log), comm)


@collective
def _run(task: Callable[[Comm, Log], list[Path]], comm: Any) -> list[Path]:
    with python_names(), session(comm, verbose=False) as (world, _, log):
        paths = task(world, log)
    for text in log.warnings:
        warnings.warn(text, PmwfWarning, stacklevel=2)
    return paths

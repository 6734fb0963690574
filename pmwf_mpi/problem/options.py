"""The options of a localization, parsed and checked in one place for the CLI and for Python."""

import os
from collections.abc import Mapping
from dataclasses import Field, dataclass, field, fields
from pathlib import Path
from typing import Any

from pmwf_mpi.common.errors import InputError
from pmwf_mpi.problem import parsers
from pmwf_mpi.problem.parsers import OTHER_ELEMENTS, Parser, Selection, selection

# The first of each is the default.
OBJECTIVES = ("pm", "pm-resta", "boys")
WEIGHTS = ("hirshfeld", "wigner-seitz", "hirshfeld-gpaw")
GUESSES = ("scdm", "random", "canonical")

# The Gaussian width (Å) of Jónsson, Lehtola, Puska and Jónsson, J. Chem. Theory Comput. 13, 460
# (2017).
DEFAULT_GAMMA = 0.5
# Widths (Å) and ionic charges outside these ranges belong to no atom.
GAMMA_RANGE = (0.01, 10)
VALENCE_RANGE = (0, 120)
CHARGE_RANGE = (-1e4, 1e4)

# `pm-resta` adds up all images of an atom, so with few atoms it needs more of the tails.
ACCURACY_PER_ATOM = 5e-6
LOOSEST_ACCURACY = 1e-3
# The test is on the gradient's largest element, so among many orbitals it is the stricter.
TOLERANCE_PER_ORBITAL = 5e-8
TIGHTEST_TOLERANCE = 1e-5
LOOSEST_TOLERANCE = 1e-4
# These two defaults are rounded, so that they read well in the log.
DEFAULT_DECIMALS = 6
# A smaller --memory was probably meant in megabytes, as SLURM reads a bare number.
SMALLEST_LIKELY_MEMORY = 2**16

COUNT = "a whole number, 0 or more"
SWITCH = "True or False"
WINDOW = "LOW:HIGH in eV, from the Fermi level or the bottom of the conduction band"
TIME = "seconds, or a time such as 30m, 2h or 1:30:00"


def _gamma(value: Any) -> dict[str, float]:
    widths = parsers.by_element(value, parsers.number_from(*GAMMA_RANGE))
    return {OTHER_ELEMENTS: DEFAULT_GAMMA} | widths


def _valence(value: Any) -> dict[str, float]:
    charges = parsers.by_element(value, parsers.number_above(*VALENCE_RANGE))
    if OTHER_ELEMENTS in charges:
        raise ValueError
    return charges


def _guess(value: Any) -> Any:
    """One of the GUESSES, the path of a result, or a Result."""
    if isinstance(value, str) and value in GUESSES:
        return value
    if isinstance(value, str) and value.lower() in GUESSES and not Path(value).is_dir():
        return value.lower()
    if isinstance(value, str | os.PathLike):
        return parsers.path(value)
    if not hasattr(value, "channels"):
        raise ValueError
    return value


def _option(meaning: str, *, parse: Parser, allowed: str, default: Any = None) -> Any:
    """`meaning` goes into --help; `allowed` goes there too, and into the error message."""
    return field(default=default, metadata={"parse": parse, "allowed": allowed, "help": meaning})


def _choice(meaning: str, choices: tuple[str, ...]) -> Any:
    allowed = " or ".join(choices)
    return _option(meaning, parse=parsers.one_of(*choices), allowed=allowed, default=choices[0])


def _switch(meaning: str) -> Any:
    return _option(meaning, parse=parsers.switch, allowed=SWITCH, default=False)


@dataclass(frozen=True)
class Options:
    """The defaults of `tolerance` and `accuracy` depend on the input, and are set by the plan."""

    objective: str = _choice("what to maximize", OBJECTIVES)
    weight: str = _choice("how space is divided among atoms", WEIGHTS)
    gamma: dict[str, float] = _option(
        "Gaussian widths",
        parse=_gamma,
        allowed="a width from 0.01 to 10, or B=0.75,N=0.5",
        default=DEFAULT_GAMMA,
    )
    cutoff: float = _option(
        "reach of each weight",
        parse=parsers.number_from(0.5, 20),
        allowed="from 0.5 to 20 Å",
        default=3.8,
    )
    exponent: float = _option(
        "the power p",
        parse=parsers.number_above(1, 32),
        allowed="above 1, up to 32",
        default=2.0,
    )
    spin: int | None = _option(
        "one spin channel, not all",
        parse=parsers.one_of(0, 1),
        allowed="0 or 1",
    )
    bands: slice | None = _option(
        "these bands, not the occupied",
        parse=parsers.band_slice,
        allowed="START:STOP",
    )
    shells: dict[str, str] | None = _option(
        "an orbital for each function of these shells, from entangled bands; auto for a metal",
        parse=parsers.shells,
        allowed="auto, or e.g. Cu=spd,O=p",
    )
    frozen_window: tuple[float, float] | None = _option(
        "the states that the shells keep exactly, by default up to +2",
        parse=parsers.window,
        allowed=WINDOW,
    )
    outer_window: tuple[float, float] | None = _option(
        "the states that the shells are made of",
        parse=parsers.window,
        allowed=WINDOW,
    )
    atoms: Selection | None = _option(
        "only these atoms' orbitals",
        parse=selection,
        allowed="indices, ranges or elements, e.g. 0,4-7,O",
    )
    frozen_core: bool = _switch("keep core orbitals from mixing with the others")
    spin_orbit: bool = _switch("add spin-orbit coupling to a scalar GPAW run")
    spin_axis: tuple[float, ...] = _option(
        "the axis of Kramers partners' spins, and of a magnet under --spin-orbit",
        parse=parsers.direction,
        allowed="x, y, z, or a Cartesian vector such as 1,1,0",
        default="z",
    )
    guess: Any = _option(
        "the start",
        parse=_guess,
        allowed="scdm, random, canonical or a result",
        default=GUESSES[0],
    )
    seed: int = _option(
        "seed of the start",
        parse=parsers.count,
        allowed=COUNT,
        default=0,
    )
    tolerance: float = _option(
        "gradient threshold",
        parse=parsers.number_above(0, 1),
        allowed="above 0, up to 1",
    )
    max_iterations: int = _option(
        "iteration limit",
        parse=parsers.count,
        allowed=COUNT,
        default=500,
    )
    accuracy: float = _option(
        "smallest eigenvalue kept in a block",
        parse=parsers.number_from(1e-12, 0.1),
        allowed="from 1e-12 to 0.1",
    )
    stability: bool = _switch("test the lowest Hessian mode at the end")
    structure: Path | None = _option(
        "the atoms of a WAVECAR, the relaxed cell of a WFK file, or the elements of a .save folder",
        parse=Path,
        allowed="a POSCAR, or another file that ASE reads",
    )
    valence: dict[str, float] | None = _option(
        "ionic charges, if the input lacks them",
        parse=_valence,
        allowed="e.g. Si=4,O=6",
    )
    datasets: Path | None = _option(
        "the run's PAW or ultrasoft datasets, if they are not beside the input",
        parse=Path,
        allowed="a folder, a file, or none",
    )
    charge: float | None = _option(
        "the net charge, if the input lacks it",
        parse=parsers.number_from(*CHARGE_RANGE),
        allowed="a number such as -1",
    )
    grid: tuple[int, int] | None = _option(
        "k-groups x atom-groups",
        parse=parsers.process_shape,
        allowed="KxA, e.g. 2x4",
    )
    memory: int | None = _option(
        "each rank's block budget",
        parse=parsers.size,
        allowed="a size such as 2G",
    )
    scratch: Path | None = _option(
        "where blocks go",
        parse=parsers.path,
        allowed="a folder",
    )
    checkpoint_every: float = _option(
        "time between checkpoints",
        parse=parsers.seconds,
        allowed=TIME,
        default=600.0,
    )
    time_limit: float | None = _option(
        "save and stop ahead of this",
        parse=parsers.seconds,
        allowed=TIME,
    )
    overwrite: bool = _switch("replace the run that the folder holds")

    def width(self, symbol: str) -> float:
        """The Gaussian width γ of an element."""
        return self.gamma.get(symbol, self.gamma[OTHER_ELEMENTS])


def default_accuracy(atoms: int) -> float:
    accuracy = round(ACCURACY_PER_ATOM * atoms, DEFAULT_DECIMALS)
    return min(accuracy, LOOSEST_ACCURACY)


def default_tolerance(orbitals: int, tightest: float = TIGHTEST_TOLERANCE) -> float:
    tolerance = round(TOLERANCE_PER_ORBITAL * orbitals, DEFAULT_DECIMALS)
    tolerance = max(tolerance, tightest)
    return min(tolerance, LOOSEST_TOLERANCE)


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def parse_options(given: Mapping[str, Any]) -> Options:
    """Options from text or from Python values; None stands for the default."""
    known = {option.name: option for option in fields(Options)}
    unknown = given.keys() - known.keys()
    if unknown:
        raise InputError(f"unknown option {min(unknown)}. The options are {', '.join(known)}.")
    values = {name: _parse(option, given.get(name)) for name, option in known.items()}
    return Options(**values)


def _parse(option: Field[Any], value: Any) -> Any:
    if value is None:
        value = option.default
    if value is None:
        return None
    metadata = option.metadata
    return parse_value(flag(option.name), value, metadata["parse"], metadata["allowed"])


def parse_value(name: str, value: Any, parse: Parser, allowed: str) -> Any:
    try:
        return parse(value)
    except parsers.REFUSALS:
        raise InputError(f"{name} cannot be {value!r}. Give {allowed}.") from None


def is_default(options: Options, name: str) -> bool:
    return getattr(options, name) == getattr(parse_options({}), name)


def idle_options(options: Options) -> list[str]:
    """A warning for each option that does not do what it seems to, beside the others."""
    warnings = []
    if options.objective == "boys" and not is_default(options, "exponent"):
        warnings.append(
            "--exponent has no effect on the orbitals of --objective boys, "
            "only on the pm values that are reported for them."
        )
    if options.weight == "wigner-seitz" and not is_default(options, "gamma"):
        warnings.append("--gamma has no effect with --weight wigner-seitz.")
    if not isinstance(options.guess, str) and not is_default(options, "seed"):
        warnings.append("--seed has no effect on a start from an earlier result.")
    if options.memory and options.memory < SMALLEST_LIKELY_MEMORY:
        warnings.append(f"--memory is only {options.memory} bytes. Give a size such as 500M or 2G.")
    return warnings

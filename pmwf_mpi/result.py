"""What a localization gives. Lengths are in Å and energies in eV."""

from collections import Counter
from copy import copy
from dataclasses import dataclass, field, fields
from importlib import import_module
from typing import Any

import numpy as np
from ase import Atoms

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.deferred import OnFirstUse, Sliceable
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.crystal.mesh import Mesh
from pmwf_mpi.crystal.oxidation import count_orbitals

SUMMARY_FORMAT = 1
# How the warning of a run without its datasets begins, in every release; and how it ends.
PSEUDO_ORBITALS = (
    "the file lacks the PAW or ultrasoft on-site terms, so its orbitals were orthonormalized."
)
PSEUDO_ERRORS = (
    "Charges can be 0.4 off, and dipoles 40 %. For exact ones, put the run's UPF, PAW-XML or "
    "POTCAR files beside the input, or name their folder with --datasets."
)
# How the labels of the orbitals that belong to one atom begin.
ONE_CENTRE = ("core", "lone pair", "unpaired", "empty", "atomic")


def _empty() -> Any:
    return field(default_factory=lambda: np.zeros(0), repr=False)


@dataclass(eq=False, repr=False)
class Channel:
    """The localized orbitals of one spin.

    Orbital n is (1/N_k) Σ_k Σ_b W[k, b, n] φ_bk, over the bands range(*bands). Its largest
    charges, `shares[n]`, are on the atoms `main_atoms[n]` (-1 pads the list) in the cells
    `images[n]`. `characters[n]` is its s, p and d character on the first of them. Only
    orbitals made by shells have a `frozen_window`. Only spinors have `spins`, each orbital's ⟨σ⟩,
    and Kramers `partners` (-1 for none). Only the fields in docs/reference.md are public.
    """

    spin: int
    bands: tuple[int, int]
    objective: str
    converged: bool = True
    value: float = 0.0
    values: dict[str, float] = field(default_factory=dict)
    iterations: int = 0
    resumed_from: int = 0
    gradient: float = 0.0
    lowest_mode: float | None = None
    real: bool = True
    W: OnFirstUse = OnFirstUse()
    eigenvalues: Array = _empty()
    centres: Array = _empty()
    spreads: Array = _empty()
    energies: Array = _empty()
    pi_fractions: Array = _empty()
    labels: list[str] = field(default_factory=list, repr=False)
    main_atoms: Array = _empty()
    images: Array = _empty()
    shares: Array = _empty()
    trace: Array = _empty()
    warnings: list[str] = field(default_factory=list, repr=False)
    shapes: Array = _empty()
    populations: Array = _empty()
    occupations: Array = _empty()
    characters: Array = _empty()
    dual_shapes: Array = _empty()
    open_axes: Array = _empty()
    cuts: Array = _empty()
    berry_shift: Array = _empty()
    frozen_window: list[float] | None = None
    interpolation_error: float | None = None
    spins: Array = _empty()
    partners: Array = _empty()

    def __repr__(self) -> str:
        shown = (item.name for item in fields(self) if item.repr and item.name != "W")
        return f"Channel({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"

    @property
    def unloaded_W(self) -> Sliceable:
        """W, which a large result leaves in its file until `W` is used."""
        return vars(self)["W"]

    def changed(self, **changes: Any) -> "Channel":
        """Like `dataclasses.replace`, which would load W."""
        channel = copy(self)
        vars(channel).update(changes)
        return channel

    @property
    def orbitals(self) -> int:
        return len(self.spreads)

    @property
    def kinds(self) -> dict[str, int]:
        """How many orbitals have each of the `labels`."""
        return dict(sorted(Counter(self.labels).items()))

    def summary(self) -> dict[str, Any]:
        return {
            "spin": self.spin,
            "orbitals": self.orbitals,
            "objective": self.objective,
            "value": self.value,
            "values": self.values,
            "iterations": self.iterations,
            "resumed_from": self.resumed_from,
            "bands": list(self.bands),
            "converged": self.converged,
            "gradient": self.gradient,
            "lowest_mode": self.lowest_mode,
            "real": self.real,
            "centres": self.centres.tolist(),
            "spreads": self.spreads.tolist(),
            "kinds": self.kinds,
            "occupations": self.occupations.tolist(),
            "frozen_window": self.frozen_window,
            "interpolation_error": self.interpolation_error,
            "spins": self.spins.tolist() or None,
            "partners": self.partners.tolist() or None,
        }


@dataclass(frozen=True)
class Identity:
    """All that makes one run differ from another: the input's digest, and options as text."""

    objective: str
    weight: str
    cutoff: float
    exponent: float
    accuracy: float
    seed: int
    fingerprint: str
    gamma: str
    valence: str
    region: str | None
    spin: str
    bands: str
    guess: str
    frozen_core: bool = False
    charge: float | None = None
    empty_bands: str | None = None
    datasets: str | None = None
    shells: str | None = None
    frozen_window: str | None = None
    outer_window: str | None = None
    spin_orbit: bool = False
    spin_axis: str | None = None

    def has_bands_of(self, other: "Identity") -> bool:
        """Whether both runs mix the same canonical orbitals."""
        same_input = (self.fingerprint, self.spin_orbit) == (other.fingerprint, other.spin_orbit)
        return same_input and (not self.spin_orbit or self.spin_axis == other.spin_axis)


@dataclass(frozen=True)
class Provenance:
    """Where a result came from. `work` has a list for each counter, with an entry for each rank.

    `all_occupied` says that the channels hold every occupied orbital of the input, and no other.
    `fractional` is the most by which an occupation differs from 0 or 1. `progressed` is False if
    a job was stopped before it had saved new work.
    """

    identity: Identity
    input_path: str | None
    code: str
    n_spins: int
    all_occupied: bool
    version: str
    process_grid: list[int]
    work: dict[str, list[int]]
    fractional: float = 0.0
    progressed: bool = True
    n_components: int = 1

    @property
    def filling(self) -> float:
        """The electrons in a full orbital."""
        return 2 / (self.n_spins * self.n_components)


@dataclass(eq=False, repr=False)
class Result:
    """`status` is "converged", "not-converged" or "stopped"; a stopped run has no orbitals yet."""

    status: str
    atoms: Atoms
    channels: list[Channel]
    charges: Array
    valence: Array = field(repr=False)
    warnings: list[str]
    seconds: dict[str, float]
    ranks: int
    # The mesh and the provenance serve the program itself, and are not public.
    mesh: Mesh = field(repr=False)
    provenance: Provenance = field(repr=False)
    moments: Array = _empty()
    fermi_level: float | None = None
    # An input that is no file, and its communicator. It is neither saved nor pickled.
    live: tuple[Any, Any] | None = None
    moment_vectors: Array = _empty()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"live": None}

    def __repr__(self) -> str:
        return _later("export.text").result_text(self)

    def _repr_html_(self) -> str:
        return _later("export.report").table_html(self)

    def orbital(self, n: int, spin: int | None = None, *, input: Any = None) -> Any:
        """Orbital n on a grid around its centre: `values` (Å^-3/2), `origin`, `axes` and `atoms`.

        A spinor's `values` are its density (Å^-3), and `components` its two complex parts.
        It needs the run's input; `input` says where that has moved. For a calculator that runs
        on several ranks, they all call this together.
        """
        return _later("api.orbitals").orbital_on_grid(self, n, spin, input)

    @property
    def mo_coeff(self) -> Array:
        """For a PySCF source: its `mo_coeff`, with the localized orbitals in place of the bands."""
        return _later("api.orbitals").pyscf_coefficients(self)

    def with_centres(self, spin: int | None = None) -> Atoms:
        """The atoms, and then an X at each orbital's centre; by default for all spins."""
        centres = [channel.centres.reshape(-1, 3) for channel in self.chosen_channels(spin)]
        centres_nv = np.vstack([np.zeros((0, 3)), *centres])
        return self.atoms + Atoms(numbers=np.zeros(len(centres_nv), int), positions=centres_nv)

    @property
    def oxidation_states(self) -> Array:
        """NaN where bonds are shared evenly, and everywhere unless all orbitals are counted."""
        state_a = np.array(self.valence, float)
        if not self.provenance.all_occupied or self.status == "stopped":
            return state_a * np.nan
        for channel in self.channels:
            if channel.orbitals:
                count_a = count_orbitals(self.atoms.numbers, channel.main_atoms, channel.shares)
                state_a -= self.provenance.filling * count_a
        return state_a

    @property
    def kpoints(self) -> Array:
        """Reduced coordinates, in the order of W's first axis."""
        return self.mesh.kpoints

    @property
    def caveats(self) -> list[str]:
        """The warnings that belong beside every charge and dipole."""
        if any(text.startswith(PSEUDO_ORBITALS) for text in self.warnings):
            return [f"{PSEUDO_ORBITALS} {PSEUDO_ERRORS}"]
        return []

    def channel(self, spin: int | None = None) -> Channel:
        """The channel of one spin; by default the first."""
        for channel in self.channels:
            if spin in (None, channel.spin):
                return channel
        raise InputError(f"this result has no spin {spin}. Leave the spin out.")

    def chosen_channels(self, spin: int | None) -> list[Channel]:
        """That of one spin; by default all."""
        if spin is None:
            return self.channels
        return [self.channel(spin)]

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return {
            "format": SUMMARY_FORMAT,
            "status": self.status,
            "progressed": self.provenance.progressed,
            "ranks": self.ranks,
            "grid": self.provenance.process_grid,
            "charges": _with_nulls(self.charges),
            "moments": _with_nulls(self.moments),
            "moment_vectors": _with_nulls(self.moment_vectors) or None,
            "oxidation_states": _with_nulls(self.oxidation_states),
            "fermi_level": self.fermi_level,
            "warnings": self.warnings,
            "seconds": self.seconds,
            "work": self.provenance.work,
            "channels": [channel.summary() for channel in self.channels],
        }


def _later(module: str) -> Any:
    """A module that itself needs this one."""
    return import_module(f"pmwf_mpi.{module}")


def _with_nulls(values: Array) -> list[float | None]:
    """JSON has no NaN."""
    return np.where(np.isnan(values), np.array(None), values).tolist()

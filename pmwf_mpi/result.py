"""What a localization gives. Lengths are in Å and energies in eV."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from ase import Atoms

from .arrays import Array
from .crystal.mesh import Mesh
from .errors import InputError


def _empty() -> Any:
    return field(default_factory=lambda: np.zeros(0), repr=False)


@dataclass(eq=False)
class Channel:
    """The localized orbitals of one spin.

    Orbital n is (1/N_k) Σ_k Σ_b W[k, b, n] φ_bk, over the bands range(*bands). Its largest
    charges, `shares[n]`, are on the atoms `main_atoms[n]` (-1 pads the list) in the cells
    `images[n]`.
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
    W: Array = _empty()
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
    _warnings: list[str] = field(default_factory=list, repr=False)
    _shapes: Array = _empty()
    _populations: Array = _empty()

    @property
    def orbitals(self) -> int:
        return len(self.spreads)

    @property
    def kinds(self) -> dict[str, int]:
        """How many orbitals have each of the `labels`."""
        return dict(sorted(Counter(self.labels).items()))

    def summary(self) -> dict[str, Any]:
        names = ("spin", "orbitals", "objective", "value", "values", "iterations", "resumed_from")
        return {name: getattr(self, name) for name in names} | {
            "bands": list(self.bands),
            "converged": self.converged,
            "gradient": self.gradient,
            "lowest_mode": self.lowest_mode,
            "real": self.real,
            "centres": self.centres.tolist(),
            "spreads": self.spreads.tolist(),
            "kinds": self.kinds,
        }


@dataclass(eq=False)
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
    _mesh: Mesh = field(repr=False)
    # "identity" tells one run from another; "input" and "code" say what was read.
    _about: dict[str, Any] = field(repr=False)

    @property
    def kpoints(self) -> Array:
        """Reduced coordinates, in the order of W's first axis."""
        return self._mesh.kpoints

    def channel(self, spin: int | None = None) -> Channel:
        """The channel of one spin; by default the first."""
        for channel in self.channels:
            if spin in (None, channel.spin):
                return channel
        raise InputError(f"this result has no spin {spin}. Leave the spin out.")

    def summary(self) -> dict[str, Any]:
        """The content of summary.json."""
        return {
            "format": 1,
            "status": self.status,
            "ranks": self.ranks,
            "grid": self._about["grid"],
            "charges": [None if np.isnan(charge) else charge for charge in self.charges.tolist()],
            "warnings": self.warnings,
            "seconds": self.seconds,
            "work": self._about["work"],
            "channels": [channel.summary() for channel in self.channels],
        }

"""What a WFK file holds, whatever its container."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError


@dataclass
class Wfk:
    """The header under its netCDF names, in bohr and hartree, and the plane waves [G, c].

    `bands(spin, k, bands)` reads their coefficients [b, s and G]. All of this can be pickled.
    """

    header: dict[str, Array]
    miller_k: list[Array]
    bands: Callable[[int, int, slice], Array]

    def miller(self, k: int) -> Array:
        return self.miller_k[k].astype(int)


def require_ground_state(path: Path, header: dict[str, Array]) -> None:
    """Other files have the same header, and other content after it."""
    if header.get("pertcase"):
        raise InputError(f"{path} holds a response to a perturbation. Give the WFK file.")
    if header.get("usewvl"):
        raise InputError(f"{path} holds wavelets. Run ABINIT with plane waves (usewvl 0).")

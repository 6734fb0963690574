"""What pmwf needs of one GPAW setup, with its basis set."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
from ase.units import Bohr

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.orbitals.augmentation import Augmentation
from pmwf_mpi.orbitals.basis import Species, TabulatedSpecies

# GPAW's radial integrals end at this multiple of a setup's largest matching radius.
INTEGRATED_RADII = 2


@dataclass
class Setup:
    """A core hole raises `ion_charge`, and leaves `n_electrons` of the valence alone."""

    ion_charge: float
    n_electrons: float
    overlap_ii: Array
    augmentation: Augmentation
    species: Species | None


class Shell(NamedTuple):
    """A radial basis function as R(r)/rˡ, in atomic units."""

    degree: int
    cutoff: float
    radial: Callable[[Array], Array]


def species_of(shells: list[Shell]) -> Species:
    def in_angstrom(shell: Shell, radius_r: Array) -> Array:
        return shell.radial(radius_r / Bohr) * Bohr ** -(3 / 2 + shell.degree)

    radials = [(shell.degree, partial(in_angstrom, shell)) for shell in shells]
    return TabulatedSpecies(radials, Bohr * max(shell.cutoff for shell in shells))


def augmentation_of(
    degrees: list[int],
    matching_radius: float,
    radius_r: Array,
    dr_r: Array,
    true_jr: Array,
    pseudo_jr: Array,
) -> Augmentation:
    """From the partial waves R(r) in atomic units, by GPAW's plain sum over the radial grid."""
    inside = slice(np.searchsorted(radius_r, INTEGRATED_RADII * matching_radius))
    true_jr = true_jr[:, inside]
    pseudo_jr = pseudo_jr[:, inside]
    density_jjr = true_jr[:, None] * true_jr - pseudo_jr[:, None] * pseudo_jr
    volume_r = (radius_r**2 * dr_r)[inside]
    return Augmentation(degrees, radius_r[inside] * Bohr, density_jjr * volume_r)

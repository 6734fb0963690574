"""The dimensions of the busiest rank's arrays, from which each stage works out its memory."""

from dataclasses import dataclass

import numpy as np

from pmwf_mpi.common.arrays import ceil_div
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.problem.numerics import Numerics


@dataclass(frozen=True)
class Sizes:
    """The last three are typical for an atom: its block's rank, its weight's points, its samples.

    A region has fewer orbitals than bands, and blocks and weights for some atoms only.

    In the functions that take this, plain factors count the copies of an array alive at one time.
    """

    orbitals: BlochOrbitals
    numerics: Numerics
    n_k_groups: int
    n_atom_groups: int
    n_bands: int
    n_orbitals: int
    n_block_atoms: int
    n_weighted_atoms: int
    block_rank: float
    n_weight_points: float
    n_samples: float

    @property
    def n_own_kpoints(self) -> int:
        return ceil_div(len(self.orbitals.mesh), self.n_k_groups)

    @property
    def n_own_atoms(self) -> int:
        return ceil_div(self.n_block_atoms, self.n_atom_groups)

    @property
    def n_columns(self) -> int:
        """The bands at all of a rank's k-points."""
        return self.n_own_kpoints * self.n_bands

    @property
    def real_bytes(self) -> int:
        """Of a real number in the blocks' precision."""
        return self.numerics.precision.itemsize

    @property
    def number_bytes(self) -> int:
        """Of a coefficient in the blocks' precision."""
        return self.orbitals.dtype(self.numerics.precision).itemsize

    @property
    def double_bytes(self) -> int:
        """Of a coefficient in double precision."""
        return self.orbitals.dtype(np.dtype(float)).itemsize

    @property
    def row_bytes(self) -> int:
        """Of one coefficient of all components and bands at a rank's k-points."""
        return self.orbitals.n_components * self.n_columns * self.number_bytes

    @property
    def orbital_part(self) -> float:
        """The orbitals over the bands."""
        return self.n_orbitals / max(self.n_bands, 1)

    @property
    def gauge_bytes(self) -> int:
        """Of a rank's rows of U at its k-points, in double precision."""
        return self.n_columns * ceil_div(self.n_orbitals, self.n_atom_groups) * self.double_bytes

"""What one run works on, and how it is shared among ranks."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .crystal.lattice import compact_groups
from .errors import InputError
from .options import Options
from .parallel.grid import ProcessGrid, choose_shape
from .readers.basis import BasisSpace
from .readers.orbitals import Orbitals

# From this many orbitals on, screening and single precision pay.
LARGE = 192


def work_precision(options: Options, orbitals: int) -> np.dtype:
    """The precision of the blocks. Single-precision rounding must stay far below the accuracy."""
    return np.dtype(np.float32 if orbitals >= LARGE and options.accuracy >= 1e-5 else np.float64)


def grid_shape(orbitals: Orbitals, options: Options, ranks: int) -> tuple[int, int]:
    if options.grid is None:
        # Every k-group evaluates an atom's basis functions, and finds its χ.
        k_blind = 30 if isinstance(orbitals.space, BasisSpace) else 2
        return choose_shape(ranks, len(orbitals.mesh), len(orbitals.atoms), k_blind)
    if options.grid[0] * options.grid[1] != ranks:
        raise InputError(
            f"--grid {options.grid[0]}x{options.grid[1]} does not fit {ranks} rank(s). "
            "Make the product equal the number of ranks, or leave out --grid."
        )
    return options.grid


@dataclass
class Problem:
    """`budget` is each rank's memory for blocks, in bytes; `fingerprint` names the input."""

    orbitals: Orbitals
    options: Options
    grid: ProcessGrid
    precision: np.dtype
    budget: int
    fingerprint: str

    @cached_property
    def home_positions(self) -> Array:
        return self.orbitals.atoms.get_positions(wrap=True, pbc=self.orbitals.periodic)

    @cached_property
    def atom_groups(self) -> Array:
        """The atom-group of each atom. Groups are compact, and equal in estimated work."""
        costs = 1 + self.orbitals.valence / 4  # a block's rank grows with the valence
        groups = compact_groups(self.home_positions, costs, self.grid.along_atoms.size)
        result = np.empty(len(costs), int)
        result[np.concatenate(groups)] = np.repeat(np.arange(len(groups)), [len(g) for g in groups])
        return result

    @cached_property
    def own_atoms(self) -> Array:
        return np.flatnonzero(self.atom_groups == self.grid.along_atoms.rank)

    @property
    def sketch_budget(self) -> int:
        """Bytes for χ during the build. Less than this floor would only multiply the reading."""
        return max(self.budget, 2**24)

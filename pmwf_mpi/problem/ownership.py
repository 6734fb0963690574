"""Which atoms get blocks, and which rank of a k-group works on each."""

from functools import cached_property

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.crystal.lattice import Images, compact_groups
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import Comm

# Å around a region; takes in the second neighbours in silicon, and the third along a carbon chain.
SHELL = 4.0
# A block's rank grows with the valence: this many electrons double the work on an atom.
ELECTRONS_PER_COST = 4


def select_atoms(orbitals: BlochOrbitals, items: tuple[int | range | str, ...]) -> Array:
    """The indices of the atoms that --atoms names."""
    symbol_a = np.array(orbitals.atoms.get_chemical_symbols())
    chosen_a = np.zeros(len(symbol_a), bool)
    for item in items:
        if isinstance(item, int):
            item = range(item, item + 1)
        if isinstance(item, str):
            present = item in symbol_a
            chosen_a[symbol_a == item] = True
        else:
            present = item.stop <= len(symbol_a)
            chosen_a[item.start : item.stop] = True
        if not present:
            raise InputError(
                f"--atoms names atoms that {orbitals.name} lacks. It has the indices 0 to "
                f"{len(symbol_a) - 1}, and the elements {', '.join(np.unique(symbol_a))}."
            )
    return np.flatnonzero(chosen_a)


class Ownership:
    """`region` lists the atoms whose orbitals are wanted; it is None for all."""

    def __init__(self, orbitals: BlochOrbitals, along_atoms: Comm, region: Array | None) -> None:
        self._orbitals = orbitals
        self._along_atoms = along_atoms
        self.region = region
        self.home_positions_av = orbitals.atoms.get_positions(wrap=True, pbc=orbitals.periodic)

    def share_of(self, atoms: Array) -> Array:
        """This rank's share of some atoms. Shares are compact, and equal in estimated work."""
        cost_a = 1 + self._orbitals.valence[atoms] / ELECTRONS_PER_COST
        shares = compact_groups(self.home_positions_av[atoms], cost_a, self._along_atoms.size)
        return atoms[shares[self._along_atoms.rank]]

    def near(self, atoms: Array, radius: float) -> Array:
        """The atoms that have an image within `radius` of these."""
        orbitals = self._orbitals
        positions_av = orbitals.atoms.positions
        images = Images(positions_av[atoms], orbitals.cell, orbitals.periodic, radius)
        _, vectors_ajv = images.nearest(positions_av)
        distance_a = np.linalg.norm(vectors_ajv[:, 0], axis=1)
        return np.flatnonzero(distance_a < radius)

    def rivals(self, cutoff: float) -> Array:
        """The atoms without blocks whose weights compete for the points of those with."""
        return np.setdiff1d(self.near(self.block_atoms, 2 * cutoff), self.block_atoms)

    @cached_property
    def own_atoms(self) -> Array:
        return self.share_of(np.arange(len(self._orbitals.atoms)))

    @cached_property
    def block_atoms(self) -> Array:
        """The atoms that get blocks: all, or the region and a shell around it."""
        if self.region is None:
            return np.arange(len(self._orbitals.atoms))
        return self.near(self.region, SHELL)

    @cached_property
    def own_block_atoms(self) -> Array:
        return self.share_of(self.block_atoms)

"""Symmetry operations, and the full mesh that they make of a stored set of k-points."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from ase import Atoms

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.crystal.mesh import Mesh

# The determinant of an integer matrix is whole, up to rounding.
DETERMINANT_TOLERANCE = 1e-6

# Equal k-points are found by binning. The odd offset keeps simple fractions away from the edges.
BINS = 1260
BIN_OFFSET = 4.1421e-4

# Å. Positions that are this close to symmetric were meant to be so.
SYMMETRY_PRECISION = 1e-3


@dataclass(frozen=True)
class Operation:
    """x' = W x + t on reduced column vectors.

    In a magnet it may reverse the spins: swap two channels, or reverse time for spinors.
    """

    rotation: Array
    translation: Array
    flips_spin: bool = False

    @cached_property
    def inverse(self) -> Array:
        """W⁻¹."""
        volume_ratio = abs(np.linalg.det(self.rotation))
        if abs(volume_ratio - 1) > DETERMINANT_TOLERANCE:
            raise ValueError("a symmetry operation changes the volume")
        return np.linalg.inv(self.rotation).round().astype(int)

    def cartesian(self, cell_cv: Array) -> Array:
        """W for Cartesian column vectors."""
        return cell_cv.T @ self.rotation @ np.linalg.inv(cell_cv.T)

    def inverted(self) -> "Operation":
        return Operation(self.inverse, -self.inverse @ self.translation, self.flips_spin)


IDENTITY = Operation(np.eye(3, dtype=int), np.zeros(3))


@dataclass(frozen=True)
class Source:
    """A mesh point is ±k W⁻¹ for the stored point number `stored`; - is time reversal."""

    stored: int
    operation: Operation
    sign: int


def find_sources(
    mesh: Mesh,
    kpoints_xc: Array,
    operations: list[Operation],
    time_reversal: bool = True,
    as_listed: bool = False,
) -> list[Source] | None:
    """Where each mesh point comes from, preferring no operation; None if any is out of reach.

    Without `time_reversal`, time is reversed just by the operations that reverse the spins. With
    `as_listed`, the first operation that fits is taken, and time reversal only if none does.
    """
    sources: dict[int, Source] = {}
    flips_last = sorted(operations, key=lambda operation: operation.flips_spin)
    candidates = list(product([IDENTITY, *flips_last], (1, -1)))
    if as_listed:
        candidates = [(operation, sign) for sign in (1, -1) for operation in operations]
    for operation, sign in candidates:
        if not time_reversal and operation.flips_spin != (sign < 0):
            continue
        targets_x = mesh.find(sign * kpoints_xc @ operation.inverse)
        for stored in np.flatnonzero(targets_x >= 0):
            source = Source(int(stored), operation, sign)
            sources.setdefault(int(targets_x[stored]), source)
        if len(sources) == len(mesh):
            return [sources[k] for k in range(len(mesh))]
    return None


def distinct(kpoints_xc: Array) -> Array:
    """The first of each set of k-points that differ by reciprocal vectors."""
    folded_xc = (kpoints_xc + BIN_OFFSET) % 1
    bins_xc = np.floor(folded_xc * BINS).astype(int)
    _, firsts = np.unique(bins_xc, axis=0, return_index=True)
    return kpoints_xc[np.sort(firsts)]


def _images(kpoints_xc: Array, operations: list[Operation]) -> Array:
    """±k W⁻¹ as [operation and sign, k-point, c], starting with the k-points themselves."""
    rotated = np.array([kpoints_xc @ operation.inverse for operation in [IDENTITY, *operations]])
    return np.concatenate([rotated, -rotated])


def star(kpoints_xc: Array, operations: list[Operation]) -> Array:
    """All images of the k-points under the operations and time reversal."""
    return distinct(_images(kpoints_xc, operations).reshape(-1, 3))


def reaches_mesh(mesh: Mesh, kpoints_xc: Array, operations: list[Operation]) -> Array:
    """For each k-point, whether any of its images is on the mesh."""
    found = mesh.find(_images(kpoints_xc, operations))
    return found.max(axis=0) >= 0


def space_group(atoms: Atoms, labels_a: Array, precision: float) -> list[Operation]:
    """The operations that keep the atoms' labels, within `precision` (Å); none if atoms overlap.

    spglib: Togo, Shinohara and Tanaka, Sci. Technol. Adv. Mater. Methods 4, 2384822 (2024).
    """
    import spglib

    crystal = (
        atoms.cell.array.tolist(),
        atoms.get_scaled_positions(),
        labels_a.astype(int).tolist(),
    )
    with warnings.catch_warnings(action="ignore"):
        try:
            found = spglib.get_symmetry(crystal, precision)
        except Exception:  # spglib's own class, which its older versions lack
            found = None
    if found is None:
        return []
    pairs = zip(found["rotations"], found["translations"], strict=True)
    return [Operation(rotation_cc, translation_c) for rotation_cc, translation_c in pairs]


def has_symmetry_of(mesh: Mesh, atoms: Atoms) -> bool:
    """Whether each rotation of the crystal maps the mesh onto itself, or onto its negative."""
    if len(mesh) == 1 and not mesh.shift.any():
        return True
    # The bare lattice is quick to analyse, and settles most cases.
    for crystal in (atoms[:1], atoms):
        operations = space_group(crystal, crystal.numbers, SYMMETRY_PRECISION)
        rotations = {operation.rotation.tobytes(): operation for operation in operations}
        if all(_keeps(mesh, operation) for operation in rotations.values()):
            return True
    return False


def _keeps(mesh: Mesh, operation: Operation) -> bool:
    images_kc = mesh.kpoints @ operation.inverse
    return any(mesh.find(sign * images_kc).min() >= 0 for sign in (1, -1))

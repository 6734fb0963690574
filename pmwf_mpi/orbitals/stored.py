"""Orbitals as a periodic code stores them, before they are unfolded to the full mesh."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from ase import Atoms

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.crystal.mesh import Mesh
from pmwf_mpi.crystal.quadrature import UniformGrid
from pmwf_mpi.crystal.symmetry import Operation
from pmwf_mpi.orbitals.basis import Species
from pmwf_mpi.orbitals.bloch import Projectors, Read


@dataclass
class Stored:
    """Orbitals at the k-points of a file, in the units and normalization of `BlochOrbitals`.

    With `miller`, coefficients belong to the plane waves miller(k); with `species`, to basis
    functions; with neither, they are φ(r) √dV on `grid`. `sites` are the positions, up to
    lattice vectors, to which projections and basis functions refer. `may_be_path` is False where
    the k-points are known to be meant as a mesh. `time_reversal` is False for the spinors of a
    magnet; a collinear channel has it in the form of complex conjugation. `as_listed` is that of
    `find_sources`.
    """

    name: str
    description: str
    atoms: Atoms
    kpoints: Array
    eigenvalues: Array
    occupations: Array
    valence: Array
    read: Read
    grid: UniformGrid
    miller: Callable[[int], Array] | None = None
    species: list[Species] | None = None
    projectors: Projectors | None = None
    sites: Array | None = None
    operations: list[Operation] = field(default_factory=list)
    mesh: Mesh | None = None
    weights: Array | None = None
    may_be_path: bool = True
    real: bool = False
    n_components: int = 1
    time_reversal: bool = True
    as_listed: bool = False
    orthonormal: bool = True
    electrons: float | None = None
    path: Path | None = None
    dtype: np.dtype = field(default_factory=lambda: np.dtype(complex))  # of what `read` gives

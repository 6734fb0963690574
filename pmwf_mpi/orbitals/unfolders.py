"""The image of a stored orbital under a symmetry operation, for each kind of coefficient.

The image under x' = W x + t is φ'(x) = φ(W⁻¹(x - t)), at k' = k W⁻¹. Time reversal then gives
φ'* at -k'. A spinor's components turn too, by SU(2) and by the iσ_y of time reversal.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from pmwf_mpi.common.arrays import Array, bloch_phase, merged, ranges, with_precision
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import damaged, parsing
from pmwf_mpi.crystal.harmonics import harmonic_rotation
from pmwf_mpi.crystal.lattice import Images
from pmwf_mpi.crystal.mesh import Mesh
from pmwf_mpi.crystal.spin import REVERSAL_ST, spinor_rotation
from pmwf_mpi.crystal.symmetry import IDENTITY, Operation, Source
from pmwf_mpi.orbitals.basis import BasisSpace, Species
from pmwf_mpi.orbitals.bloch import Bands, BlochOrbitals, Projectors
from pmwf_mpi.orbitals.grids import (
    CACHED_KPOINTS,
    GridSpace,
    PlaneWaveSpace,
    ValueSpace,
    plane_wave,
)
from pmwf_mpi.orbitals.stored import Stored

# An atom's image is looked for within the first distance (Å), and must be within the second:
# codes accept operations that the structure obeys only roughly.
SEARCH_RADIUS = 1.0
POSITION_TOLERANCE = 0.02

# How far, in grid steps, the image of a grid point may be from a grid point.
GRID_TOLERANCE = 1e-3

# Packs rounded Miller indices into one float, exactly.
FLOAT_KEY_WEIGHTS = (2**26, 2**13, 1)


class AtomMap(NamedTuple):
    """For each atom b, the site a and the lattice vector L with W x_a + t = x_b + L."""

    origins_a: Array
    cells_ac: Array


class Unfolder(ABC):
    """Reads the bands at any point of the mesh, from the stored point that `sources` names."""

    space: GridSpace | BasisSpace

    def __init__(self, stored: Stored, mesh: Mesh, sources: list[Source]) -> None:
        self.stored = stored
        self.mesh = mesh
        self.sources = sources
        self.cell_cv = np.array(stored.atoms.cell)
        self.projectors = stored.projectors or Projectors.none(len(stored.atoms))

        # Operations hold arrays, which cannot be hashed.
        self._operations = {id(source.operation): source.operation for source in sources}
        self._turns: dict[tuple[int, ...], Array] = {}
        self._atom_maps = {key: self._atom_map(one) for key, one in self._operations.items()}

    def read(self, spin: int, k: int, bands: slice) -> Bands:
        source = self.sources[k]
        if source.operation.flips_spin:
            spin = len(self.stored.eigenvalues) - 1 - spin
        c_bsx, p_bsi = self.stored.read(spin, source.stored, bands)
        c_bsx = self._coefficients(k, merged(c_bsx)).reshape(c_bsx.shape)
        return Bands(self._spin_turned(source, c_bsx), self.projections(k, p_bsi))

    def projections(self, k: int, p_bsi: Array) -> Array:
        """Those at mesh point k, from those at its source."""
        moved_xi = self._atom_centred(
            k, merged(p_bsi), self.projectors.starts, self.projectors.degrees
        )
        return self._spin_turned(self.sources[k], moved_xi.reshape(p_bsi.shape))

    @abstractmethod
    def _coefficients(self, k: int, c_bx: Array) -> Array:
        """The coefficients at mesh point k, from those at its source; a row is a component."""

    def _spin_turned(self, source: Source, a_bsx: Array) -> Array:
        """Of components that are moved in space, and conjugated if time is reversed."""
        if a_bsx.shape[1] == 1:
            return a_bsx
        turn_st = self._spin_turns[id(source.operation)]
        if source.sign < 0:
            turn_st = REVERSAL_ST @ turn_st.conj()
        return with_precision(turn_st, a_bsx.dtype) @ a_bsx

    @cached_property
    def _spin_turns(self) -> dict[int, Array]:
        return {
            key: spinor_rotation(operation.cartesian(self.cell_cv))
            for key, operation in self._operations.items()
        }

    def _time_reversed(self, k: int, c_bx: Array) -> Array:
        """The complex conjugate, if mesh point k needs time reversal."""
        if self.sources[k].sign < 0:
            return c_bx.conj()
        return c_bx

    def _atom_map(self, operation: Operation) -> AtomMap:
        atoms = self.stored.atoms
        sites_av = self.stored.sites
        if sites_av is None:
            sites_av = atoms.positions
        inverse_vc = np.linalg.inv(self.cell_cv)
        moved_ac = sites_av @ inverse_vc @ operation.rotation.T + operation.translation
        origins_a = np.arange(len(atoms))
        if operation is not IDENTITY:
            origins_a = self._match_atoms(moved_ac @ self.cell_cv)
        cells_ac = moved_ac[origins_a] - atoms.positions @ inverse_vc
        return AtomMap(origins_a, cells_ac.round())

    def _match_atoms(self, moved_av: Array) -> Array:
        """For each atom, the moved site that lands on it."""
        atoms = self.stored.atoms
        images = Images(moved_av, self.cell_cv, np.ones(3, bool), SEARCH_RADIUS)
        nearest_ax, misses_axv = images.nearest(atoms.positions)
        origins_a = nearest_ax[:, 0]
        misplaced = abs(misses_axv).max() > POSITION_TOLERANCE
        other_element = (atoms.numbers[origins_a] != atoms.numbers).any()
        if misplaced or other_element:
            raise InputError(
                f"{self.stored.name}: its symmetry operations do not fit its atoms. "
                "Run the calculation with symmetry off."
            )
        return origins_a

    def _atom_centred(
        self, k: int, c_bi: Array, starts_a: Array, degrees: list[list[int]]
    ) -> Array:
        """c'_b = exp(-ik'·L) D c_a, for coefficients of atom-centred functions or projectors."""
        source = self.sources[k]
        operation = source.operation
        origins_a, cells_ac = self._atom_maps[id(operation)]
        if operation is not IDENTITY and c_bi.size:
            c_bi = c_bi.take(ranges(starts_a[origins_a], starts_a[origins_a + 1]), axis=1)
            self._rotate_shells(c_bi, operation, starts_a, degrees)
        kpoint_c = self.stored.kpoints[source.stored] @ operation.inverse
        turns_a = cells_ac @ kpoint_c
        if turns_a.any():
            c_bi = c_bi * np.repeat(bloch_phase(-turns_a), np.diff(starts_a))
        return self._time_reversed(k, c_bi)

    def _rotate_shells(
        self, c_bi: Array, operation: Operation, starts_a: Array, degrees: list[list[int]]
    ) -> None:
        """Apply D in place, to all atoms of one kind at a time."""
        for kind, shells in enumerate(degrees):
            if not shells:
                continue
            d_ii = self._turn(operation, shells)
            atoms = np.flatnonzero(self.projectors.kinds == kind)
            columns_ai = starts_a[atoms, None] + np.arange(len(d_ii))
            c_bi[:, columns_ai] = c_bi[:, columns_ai] @ d_ii.T

    def _turn(self, operation: Operation, shells: list[int]) -> Array:
        """D for an atom's shells. It is kept, since a dense mesh uses it thousands of times."""
        key = (id(operation), *shells)
        if key not in self._turns:
            rotation_vv = operation.cartesian(self.cell_cv)
            blocks = [harmonic_rotation(degree, rotation_vv) for degree in shells]
            self._turns[key] = block_diag(*blocks)
        return self._turns[key]


class BasisUnfolder(Unfolder):
    """Basis functions move with their atoms, as projectors do."""

    space: BasisSpace

    def __init__(
        self, stored: Stored, mesh: Mesh, sources: list[Source], species: list[Species]
    ) -> None:
        super().__init__(stored, mesh, sources)
        self.space = BasisSpace(stored.atoms.positions, self.projectors.kinds, species, stored.grid)

    def _coefficients(self, k: int, c_bM: Array) -> Array:
        degrees = [species.degrees for species in self.space.species]
        return self._atom_centred(k, c_bM, self.space.starts, degrees)


class PlaneWaveUnfolder(Unfolder):
    """The coefficients keep their order, and the Miller indices move instead."""

    space: PlaneWaveSpace

    def __init__(
        self, stored: Stored, mesh: Mesh, sources: list[Source], miller: Callable[[int], Array]
    ) -> None:
        super().__init__(stored, mesh, sources)
        self._stored_miller = lru_cache(maxsize=CACHED_KPOINTS)(miller)
        self.space = PlaneWaveSpace(stored.grid, self._miller)

    def _coefficients(self, k: int, c_bG: Array) -> Array:
        """c'(G') = c(G) exp(-2πi (k' + G')·t)."""
        c_bG = self._time_reversed(k, c_bG)
        translation_c = self.sources[k].operation.translation
        if not translation_c.any():
            return c_bG
        waves_Gc = self.space.miller(k) + self.mesh.kpoints[k]
        return c_bG * bloch_phase(-waves_Gc @ translation_c)

    def _miller(self, k: int) -> Array:
        """G' = ±(k + G) W⁻¹ - k'."""
        source = self.sources[k]
        with parsing(Path(self.stored.name)):
            stored_Gc = self._stored_miller(source.stored)
        waves_Gc = stored_Gc + self.stored.kpoints[source.stored]
        moved_Gc = source.sign * waves_Gc @ source.operation.inverse
        miller_Gc = (moved_Gc - self.mesh.kpoints[k]).round()

        keys_G = miller_Gc @ FLOAT_KEY_WEIGHTS
        repeats = len(np.unique(keys_G)) < len(keys_G)
        fits_grid = (np.ptp(miller_Gc, axis=0) < self.stored.grid.shape).all()
        if repeats or not fits_grid:
            raise damaged(self.stored.name, "its plane waves do not fit its cutoff and cell")
        return miller_Gc.astype(int)


class ValueUnfolder(Unfolder):
    """The values move to other grid points, and lose their Bloch phase."""

    def __init__(self, stored: Stored, mesh: Mesh, sources: list[Source]) -> None:
        super().__init__(stored, mesh, sources)
        self.space = ValueSpace(stored.grid)

    def _coefficients(self, k: int, phi_bp: Array) -> Array:
        """u'(x) = exp(-ik'·x) φ(W⁻¹(x - t)), using φ(x + R) = exp(ik·R) φ(x)."""
        source = self.sources[k]
        if source.operation is not IDENTITY:
            origins_p, cells_pc = self._point_map(source.operation)
            phi_bp = phi_bp.take(origins_p, axis=1)
            phi_bp = phi_bp * bloch_phase(cells_pc @ self.stored.kpoints[source.stored])
        phi_bp = self._time_reversed(k, phi_bp)

        kpoint_c = self.mesh.kpoints[k]
        if not kpoint_c.any():
            return phi_bp
        phases_p = plane_wave(self.stored.grid.shape, -kpoint_c)
        return phi_bp * with_precision(phases_p, phi_bp.dtype)

    def _point_map(self, operation: Operation) -> tuple[Array, Array]:
        """W⁻¹(x - t) for each grid point x, as a point of the home cell and a lattice vector."""
        shape = self.stored.grid.shape
        shape_c = np.array(shape)
        points_pc = np.indices(shape).reshape(3, -1).T / shape_c
        origins_pc = (points_pc - operation.translation) @ operation.inverse.T * shape_c
        nearest_pc = origins_pc.round()
        if abs(origins_pc - nearest_pc).max() > GRID_TOLERANCE:
            raise InputError(
                f"{self.stored.name}: its grid lacks the symmetry that reduced its k-points. "
                "Run the calculation with symmetry off."
            )
        cells_pc, index_pc = np.divmod(nearest_pc.astype(int), shape_c)
        return np.ravel_multi_index(tuple(index_pc.T), shape), cells_pc


def projection_mover(
    orbitals: BlochOrbitals, projectors: Projectors, sources: list[Source]
) -> Callable[[int, Array], Array]:
    """Gives the projections at a point of the mesh from those at another, its source."""
    whole = Stored(
        name=orbitals.name,
        description=orbitals.description,
        atoms=orbitals.atoms,
        kpoints=orbitals.mesh.kpoints,
        eigenvalues=orbitals.eigenvalues,
        occupations=orbitals.occupations,
        valence=orbitals.valence,
        read=orbitals.read,
        grid=orbitals.space.grid,
        projectors=projectors,
    )
    return ValueUnfolder(whole, orbitals.mesh, sources).projections


def make_unfolder(stored: Stored, mesh: Mesh, sources: list[Source]) -> Unfolder:
    """The one place that asks what kind of coefficients a file holds."""
    if stored.species is not None:
        return BasisUnfolder(stored, mesh, sources, stored.species)
    if stored.miller is not None:
        return PlaneWaveUnfolder(stored, mesh, sources, stored.miller)
    return ValueUnfolder(stored, mesh, sources)

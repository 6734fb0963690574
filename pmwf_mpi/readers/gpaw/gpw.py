"""GPAW's .gpw files, versions 3 to 7, in finite-difference, plane-wave and LCAO mode.

GPAW's gpaw/new/gpw.py writes the content.
"""

from functools import partial
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms

from pmwf_mpi.common.arrays import Array, merged
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import read_array, require_bytes
from pmwf_mpi.crystal.mesh import exact_mesh
from pmwf_mpi.crystal.quadrature import UniformGrid
from pmwf_mpi.crystal.symmetry import Operation
from pmwf_mpi.orbitals.bloch import Bands, BlochOrbitals
from pmwf_mpi.orbitals.grids import HalfSphere
from pmwf_mpi.orbitals.stored import Stored
from pmwf_mpi.orbitals.unfold import unfold
from pmwf_mpi.readers.gpaw.container import Place, Table, open_gpw
from pmwf_mpi.readers.gpaw.electrons import settle_electrons
from pmwf_mpi.readers.gpaw.setups import Setups, load_setups
from pmwf_mpi.readers.gpaw.spin_orbit import spin_orbit_of

MODES = {"fd": "finite differences", "pw": "plane waves", "lcao": "LCAO"}

# Where the versions of the format differ
NEW_NORMALIZATION_SINCE = 4
CARTESIAN_ROTATIONS_IN = 4
POSITIVE_TRANSLATIONS_SINCE = 7


def read_gpw(path: Path) -> BlochOrbitals:
    reader = open_gpw(path)
    if "wave_functions" not in reader:
        raise _saved_without(path, "wave functions")
    stored, setups = _stored(path, reader)
    orbitals = unfold(stored)
    if orbitals.n_components == 1:
        orbitals.spin_orbit = partial(spin_orbit_of, path, setups, stored)
    settle_electrons(orbitals, reader.parameters.as_dict(), reader.wave_functions)
    return orbitals


def atoms_of(reader: Table) -> Atoms:
    saved = reader.atoms
    return Atoms(saved.numbers, saved.positions, cell=saved.cell, pbc=saved.pbc)


def _saved_without(path: Path, what: str) -> InputError:
    return InputError(
        f"{path} was saved without {what}. Write it with calc.write(filename, mode='all')."
    )


def _stored(path: Path, reader: Table) -> tuple[Stored, Setups]:
    parameters = reader.parameters.as_dict()
    content = reader.wave_functions
    mode = _mode(parameters, content)
    if mode not in MODES:
        raise InputError(f"{path} is of GPAW's mode {mode!r}. Use one of {', '.join(MODES)}.")
    atoms = atoms_of(reader)
    waves = _WaveFunctions(path, reader, mode, atoms)
    setups = load_setups(str(path), atoms, parameters, mode == "lcao")
    waves.check_sizes(setups)

    # GPAW wraps atoms into the cell. A tiny negative coordinate becomes 1, so it does so twice.
    wrapped_ac = atoms.get_scaled_positions() % 1 % 1
    stored = Stored(
        name=str(path),
        description=f"GPAW, {MODES[mode]}",
        atoms=atoms,
        kpoints=waves.kpoints_kc,
        eigenvalues=by_spin(content.eigenvalues),
        occupations=by_spin(content.occupations),
        valence=setups.valence_a,
        read=waves.read,
        grid=waves.grid,
        species=setups.species or None,
        projectors=setups.projectors,
        sites=wrapped_ac @ atoms.cell.array,
        operations=_operations(reader, atoms.cell.array),
        mesh=exact_mesh(content.kpts.bzkpts),
        real=waves.real,
        n_components=waves.n_components,
        time_reversal=waves.n_components == 1,
        path=path,
    )
    if mode == "pw":
        stored.miller = waves.miller
    # Where the k-points are more than a mesh, the mesh's occupations need not add up.
    if stored.mesh is not None:
        stored.electrons = setups.electrons
    return stored, setups


def _mode(parameters: dict[str, Any], content: Table) -> str:
    mode = parameters.get("mode")
    if mode and isinstance(mode, dict):
        return mode["name"]
    if mode:
        return mode
    if "indices" in content:
        return "pw"
    return "fd"


def _operations(reader: Table, cell_cv: Array) -> list[Operation]:
    """From GPAW's x' = x U + t, on reduced row vectors."""
    kpoints = reader.wave_functions.kpts
    rotations_xcc = kpoints.rotations
    if reader.version == CARTESIAN_ROTATIONS_IN:
        rotations_xcc = cell_cv @ rotations_xcc @ np.linalg.inv(cell_cv)
    translations_xc = kpoints.translations
    if reader.version < POSITIVE_TRANSLATIONS_SINCE:
        translations_xc = -translations_xc
    pairs = zip(rotations_xcc.round().astype(int), translations_xc, strict=True)
    return [Operation(u_cc.T, translation_c) for u_cc, translation_c in pairs]


def count_components(content: Table) -> int:
    """The arrays of a non-collinear run have no axis of spins, and one of components instead."""
    if len(content.place("eigenvalues").shape) == 2:
        return 2
    return 1


def by_spin(values: Array) -> Array:
    """Eigenvalues or occupations as [spin, k, band], also those of a non-collinear run."""
    return values.reshape(-1, *values.shape[-2:])


class BandArray:
    """An array of the file as [spin, k, band, s, ...], read a few bands at a time."""

    def __init__(self, path: Path, place: Place, n_components: int) -> None:
        self.path = path
        self.shape = (1, *place.shape)
        if n_components == 1:
            self.shape = (*place.shape[:3], 1, *place.shape[3:])
        self.offset = place.offset
        self.dtype = place.dtype
        require_bytes(path, place.end)

    def read(self, spin: int, k: int, bands: slice) -> Array:
        _, n_kpoints, n_bands, *band_shape = self.shape
        first = (spin * n_kpoints + k) * n_bands + bands.start
        offset = self.offset + first * prod(band_shape) * self.dtype.itemsize
        return read_array(self.path, offset, self.dtype, bands.stop - bands.start, *band_shape)


class _WaveFunctions:
    """The coefficients and projections of a file, normalized as `Stored` wants them."""

    def __init__(self, path: Path, reader: Table, mode: str, atoms: Atoms) -> None:
        content = reader.wave_functions
        self.path = path
        self.mode = mode
        self.n_components = count_components(content)
        self._coefficients = self._array(content, "wave functions", "coefficients", "values")
        self._projections = self._array(content, "projections", "projections")
        self.kpoints_kc = content.kpts.ibzkpts
        self.real = self._projections.dtype.kind != "c"
        self.grid = self._grid(reader, atoms)
        self._scale = self._normalization(reader)
        self._half: HalfSphere | None = None
        if mode == "pw":
            # Flat indices into the FFT box, padded with -1
            self._indices_kG = content.indices
            if self.real:
                self._half = HalfSphere(self._stored_miller(0), np.zeros(3))

    def read(self, spin: int, k: int, bands: slice) -> Bands:
        c_bx = merged(self._coefficients.read(spin, k, bands))
        c_bx *= self._scale
        if self.mode == "pw":
            n_waves = (self._indices_kG[k] >= 0).sum()
            c_bx = c_bx[:, :n_waves]
            if self._half is not None:
                c_bx = self._half.complete(c_bx)
        elif self.mode == "fd":
            zero_planes_c = [(int(not periodic), 0) for periodic in self.grid.periodic]
            c_bx = np.pad(c_bx, [(0, 0), *zero_planes_c])
            c_bx = c_bx.reshape(len(c_bx), self.grid.size)
        return Bands(
            c_bx.reshape(-1, self.n_components, c_bx.shape[1]),
            self._projections.read(spin, k, bands),
        )

    def miller(self, k: int) -> Array:
        if self._half is None:
            return self._stored_miller(k)
        return self._half.miller

    def check_sizes(self, setups: Setups) -> None:
        """The installed setups must be of the size of those that made the file."""
        self._check_size("projectors", self._projections, setups.projectors.starts[-1])
        if self.mode == "lcao":
            n_functions = sum(setups.species[kind].size for kind in setups.projectors.kinds)
            self._check_size("basis functions", self._coefficients, n_functions)

    def _check_size(self, what: str, array: BandArray, size: int) -> None:
        if array.shape[-1] != size:
            raise InputError(
                f"{self.path} has {array.shape[-1]} {what}, but the installed GPAW data gives "
                f"{size}. Point GPAW_SETUP_PATH at the setups and basis sets that made it."
            )

    def _array(self, content: Table, what: str, *names: str) -> BandArray:
        """The array under the first of its names that the file uses."""
        for name in names:
            if name in content:
                return BandArray(self.path, content.place(name), self.n_components)
        raise _saved_without(self.path, what)

    def _grid(self, reader: Table, atoms: Atoms) -> UniformGrid:
        """The file leaves out the plane of zeros at the start of each open direction."""
        if self.mode == "fd":
            stored_shape = self._coefficients.shape[-3:]
        else:
            stored_shape = reader.density.place("density").shape[-3:]
        periodic_c = atoms.pbc | (self.mode == "pw")
        shape_c = np.array(stored_shape) + ~periodic_c
        return UniformGrid(np.array(atoms.cell), tuple(shape_c.tolist()), periodic_c)

    def _normalization(self, reader: Table) -> float:
        """The factor from the file's coefficients to those of `Stored`."""
        is_new = reader.version >= NEW_NORMALIZATION_SINCE
        if self.mode == "lcao":
            if is_new:
                return 1
            return reader.bohr ** (3 / 2)
        root_volume_element = np.sqrt(self.grid.volume)
        if self.mode == "fd":
            return root_volume_element
        if is_new:
            return root_volume_element * self.grid.size ** (1 / 2)
        return root_volume_element * self.grid.size ** (-1 / 2)

    def _stored_miller(self, k: int) -> Array:
        shape_c = np.array(self.grid.shape)
        box_c = shape_c.copy()
        if self.real:
            box_c[2] = shape_c[2] // 2 + 1
        flat_G = self._indices_kG[k]
        index_Gc = np.array(np.unravel_index(flat_G[flat_G >= 0], tuple(box_c))).T
        # Of the vectors that share a point of the box, the one nearest to -k is meant.
        shift_c = np.round(self.kpoints_kc[k]).astype(int) + shape_c // 2
        return (index_Gc + shift_c) % shape_c - shift_c

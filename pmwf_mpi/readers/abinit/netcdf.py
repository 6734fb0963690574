"""WFK files in classic netCDF and in netCDF-4, which is HDF5.

The variables follow the specification of the European Theoretical Spectroscopy Facility; see
Gonze et al., Comput. Mater. Sci. 43, 1056 (2008), and Caliste et al., Comput. Phys. Commun. 179,
748 (2008).
"""

import warnings
from collections.abc import Container, Iterable
from functools import partial
from pathlib import Path

import h5py
import numpy as np
from scipy.io import netcdf_file

from pmwf_mpi.common.arrays import Array, as_complex, merged
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import (
    damaged,
    native_order,
    parsing,
    read_rows,
    require_bytes,
)
from pmwf_mpi.readers.abinit.wfk import Wfk, require_ground_state
from pmwf_mpi.readers.common import compact
from pmwf_mpi.readers.hdf5 import Hdf5Array, open_hdf5

# The two large arrays, which are read in pieces
COEFFICIENTS = "coefficients_of_wavefunctions"  # [s, k, b, spinor, G, real and imaginary part]
MILLER = "reduced_coordinates_of_plane_waves"  # [k, G, c]
# The dimension that is `nspden`: 1 without magnetism, and 4 with non-collinear magnetism
DENSITIES = "number_of_components"

# Orbitals hardly compress, so a file that claims more than this ratio is damaged.
MAX_COMPRESSION = 100
# No array of the header has this many elements.
MAX_HEADER_SIZE = 10**8


def open_netcdf(path: Path, magic: bytes) -> Wfk:
    file = _container(path, magic)
    require_ground_state(path, file.header)
    n_spins, n_kpoints, n_bands, n_components, max_waves = file.shape[:5]
    file.header["nspinor"] = np.array(n_components)
    file.header["nspden"] = np.array(file.n_densities)
    n_waves_k = file.header["number_of_coefficients"]
    waves_fit = 0 < n_waves_k.min() <= n_waves_k.max() <= max_waves
    bands_fit = file.header["eigenvalues"].shape == (n_spins, n_kpoints, n_bands)
    if not (waves_fit and bands_fit):
        raise damaged(path, "its counts of plane waves or bands do not fit its arrays")

    # Past a k-point's own plane waves, both arrays hold fill values.
    miller_k = [
        compact(file.rows(MILLER, (), slice(k, k + 1))[0, :n_waves])
        for k, n_waves in enumerate(n_waves_k)
    ]
    return Wfk(file.header, miller_k, partial(_read_bands, file))


def _read_bands(file: "_Classic | _Hdf5", spin: int, k: int, bands: slice) -> Array:
    n_waves = file.header["number_of_coefficients"][k]
    parts_bsGx = file.rows(COEFFICIENTS, (spin, k), bands)[:, :, :n_waves]
    return merged(as_complex(parts_bsGx)[..., 0], 1)


def small_variables(path: Path, names: Iterable[str]) -> list[Array]:
    """Some variables of any of ABINIT's netCDF files."""
    if h5py.is_hdf5(path):
        with open_hdf5(path) as file:
            return [np.array(file[name]) for name in names]
    with warnings.catch_warnings(action="ignore"), netcdf_file(path, mmap=True) as file:
        return [native_order(file.variables[name].data.copy()) for name in names]


class _Classic:
    """SciPy parses the header. The large arrays are read directly, so no pages stay mapped."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.header: dict[str, Array] = {}
        self._layouts: dict[str, tuple[int, np.dtype, tuple[int, ...]]] = {}
        # On closing, SciPy warns about views of its map. None of them outlives this method.
        with (
            warnings.catch_warnings(action="ignore"),
            parsing(path, known_layout=True),  # of the container, whatever it holds
            path.open("rb") as raw,
            netcdf_file(raw, mmap=True) as file,
        ):
            _require_orbitals(path, file.variables)
            self.n_densities = file.dimensions.get(DENSITIES, 0)
            for name, variable in file.variables.items():
                data = variable.data
                if name in (COEFFICIENTS, MILLER):
                    self._layouts[name] = (self._offset(data), data.dtype, data.shape)
                elif data.dtype.kind in "ifS":
                    self.header[name] = native_order(data.copy())
        _, _, self.shape = self._layouts[COEFFICIENTS]

    def rows(self, name: str, index: tuple[int, ...], part: slice) -> Array:
        """variable[*index, part]."""
        return read_rows(self.path, *self._layouts[name], index, part)

    def _offset(self, view: Array) -> int:
        """The byte of the file at which a view of the mapped file starts."""
        whole = view
        while isinstance(whole.base, np.ndarray):
            whole = whole.base
        if whole.nbytes != self.path.stat().st_size:
            raise InputError(
                f"SciPy did not map all of {self.path}. Convert it with `nccopy -k nc4`."
            )
        return view.ctypes.data - whole.ctypes.data


class _Hdf5:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.header: dict[str, Array] = {}
        with open_hdf5(path) as file:
            _require_orbitals(path, file)
            require_bytes(path, file[COEFFICIENTS].nbytes // MAX_COMPRESSION)
            self.shape = file[COEFFICIENTS].shape
            self.n_densities = len(file.get(DENSITIES, ()))
            self._arrays = {name: Hdf5Array(path, file[name]) for name in (COEFFICIENTS, MILLER)}
            for name, item in file.items():
                small = isinstance(item, h5py.Dataset) and item.size < MAX_HEADER_SIZE
                if small and name not in (COEFFICIENTS, MILLER):
                    self.header[name] = np.array(item)

    def rows(self, name: str, index: tuple[int, ...], part: slice) -> Array:
        """variable[*index, part]."""
        return self._arrays[name].rows(index, part)


def _container(path: Path, magic: bytes) -> _Classic | _Hdf5:
    if magic.startswith(b"CDF\x05"):
        raise InputError(f"{path} is CDF-5 netCDF. Convert it with `nccopy -k nc4`.")
    if magic.startswith(b"CDF"):
        return _Classic(path)
    return _Hdf5(path)


def _require_orbitals(path: Path, names: Container[str]) -> None:
    if COEFFICIENTS not in names:
        raise InputError(
            f"{path} is netCDF or HDF5, but holds no ABINIT wave functions. Give the WFK file "
            "(prtwf 1)."
        )

"""What the readers of several codes share."""

import numpy as np

from pmwf_mpi.common.arrays import Array, split
from pmwf_mpi.orbitals.bloch import Bands

# Classic netCDF, and the HDF5 of netCDF-4
NETCDF_MAGIC = (b"CDF", b"\x89HDF")
# The type of a WAVECAR's coefficients, for each value of the file's third number
WAVECAR_TAGS = {45200: "<c8", 53300: "<c8", 45210: "<c16", 53310: "<c16"}


def compact(miller_Gc: Array) -> Array:
    """Every rank keeps the plane waves of all stored k-points, so they get the smallest type."""
    largest = abs(miller_Gc.astype(int)).max(initial=0)
    return miller_Gc.astype(np.min_scalar_type(-largest - 1))


def without_projections(c_bx: Array, n_components: int = 1) -> Bands:
    """Bands from a file that has no PAW projections, and one component after the other."""
    return Bands(split(c_bx, 1, n_components), np.zeros((len(c_bx), n_components, 0)))

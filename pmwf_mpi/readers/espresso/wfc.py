"""The wfc files of a .save folder, as `write_wfc` in Quantum ESPRESSO's io_base.f90 makes them."""

import struct
from pathlib import Path

import numpy as np

from pmwf_mpi.common.arrays import Array, as_complex
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import ESPRESSO_XML, Records, damaged, parsing
from pmwf_mpi.readers.common import compact
from pmwf_mpi.readers.hdf5 import Hdf5Array, open_hdf5

COMPLEX = np.dtype("<c16")

# In 1/bohr. Far above the rounding of the XML's text, and far below the step of any mesh.
KPOINT_TOLERANCE = 1e-6


class FortranWfc:
    def __init__(self, path: Path) -> None:
        self.path = path
        records = Records(path)
        # ik, xk(3), ispin, gamma_only, scalef
        self.kpoint_v = np.array(struct.unpack("<i3diid", records.next())[1:4])
        # ngw, igwx, npol, nbnd. The count of stored plane waves is igwx; ngw may be larger.
        _, n_waves, self.n_components, self.n_bands = struct.unpack("<4i", records.next())
        records.next()  # the reciprocal cell
        self.miller_Gc = compact(records.rows(1, 3 * n_waves, "<i4").reshape(n_waves, 3))
        self._bands_offset = records.offset
        records.skip(self.n_bands, self.n_components * n_waves * COMPLEX.itemsize)

    def read(self, bands: slice) -> Array:
        width = self.n_components * len(self.miller_Gc)
        records = Records(self.path, self._bands_offset)
        records.skip(bands.start, width * COMPLEX.itemsize)
        return records.rows(bands.stop - bands.start, width, COMPLEX)


class Hdf5Wfc:
    def __init__(self, path: Path) -> None:
        self.path = path
        with open_hdf5(path) as file:
            self.kpoint_v = file.attrs["xk"]
            self._bands = Hdf5Array(path, file["evc"])
            self.n_bands, n_reals = self._bands.shape
            n_waves = len(file["MillerIndices"])
            self.n_components = int(np.ravel(file.attrs.get("npol", 1))[0])
            width = self.n_components * n_waves
            if n_reals != 2 * width or width * COMPLEX.itemsize > path.stat().st_size:
                raise damaged(path, "its arrays do not fit each other")
            self.miller_Gc = compact(file["MillerIndices"][()])

    def read(self, bands: slice) -> Array:
        return as_complex(self._bands.rows((), bands))


Wfc = FortranWfc | Hdf5Wfc


def open_wfc(stem: Path, kpoint_v: Array, n_bands: int, n_components: int) -> Wfc:
    """The file of one spin and k-point, checked against the XML. `kpoint_v` is in 1/bohr."""
    container: type[Wfc] = Hdf5Wfc
    path = stem.with_suffix(".hdf5")
    if not path.exists():
        container = FortranWfc
        path = stem.with_suffix(".dat")
    if not path.exists():
        raise InputError(
            f"{stem.parent} has no {path.name} or {stem.name}.hdf5. Copy the whole folder. If "
            "pw.x wrote none, let it finish, with disk_io='low' and wf_collect=.true."
        )
    with parsing(path):
        file = container(path)
        same_kpoint = abs(file.kpoint_v - kpoint_v).max() < KPOINT_TOLERANCE
        if file.n_bands < n_bands or file.n_components != n_components or not same_kpoint:
            raise InputError(
                f"{path} has another k-point or fewer bands than {ESPRESSO_XML} says, as when "
                "two runs share a prefix and outdir. Run pw.x again, to its end."
            )
    return file

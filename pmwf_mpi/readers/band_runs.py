"""The energies of a DFT run at any k-points, such as those of a path. No orbitals are needed."""

from dataclasses import dataclass
from pathlib import Path

from ase.io import ulm
from ase.io.trajectory import read_atoms
from ase.units import Bohr, Hartree

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import parsing
from pmwf_mpi.readers import recognize
from pmwf_mpi.readers.abinit.fortran import open_fortran
from pmwf_mpi.readers.abinit.netcdf import open_netcdf
from pmwf_mpi.readers.common import NETCDF_MAGIC
from pmwf_mpi.readers.espresso.schema import DataFile
from pmwf_mpi.readers.vasp.wavecar import Wavecar


@dataclass
class BandRun:
    """In Å, reduced coordinates and eV."""

    cell_cv: Array
    kpoints_kc: Array
    energies_skb: Array


def read_band_run(path: Path) -> BandRun:
    with parsing(path):
        code, path, head = recognize(path)
        if code == "gpaw":
            return _of_gpaw(path)
        if code == "espresso":
            data = DataFile(path)
            return BandRun(data.sites.cell.array, data.kpoints_kc, data.eigenvalues_skb)
        if code == "vasp":
            wavecar = Wavecar(path)
            return BandRun(wavecar.cell_cv, wavecar.kpoints_kc, wavecar.eigenvalues_skb)
        if code == "abinit":
            return _of_abinit(path, head)
    raise InputError(f"{path} has no k-points. Give the output of a periodic code's band run.")


def _of_gpaw(path: Path) -> BandRun:
    with ulm.open(path) as reader:
        content = reader.wave_functions
        return BandRun(
            read_atoms(reader.atoms).cell.array, content.kpts.ibzkpts, content.eigenvalues
        )


def _of_abinit(path: Path, head: bytes) -> BandRun:
    if head.startswith(NETCDF_MAGIC):
        header = open_netcdf(path, head).header
    else:
        header = open_fortran(path).header
    kpoints_kc = header["reduced_coordinates_of_kpoints"]
    return BandRun(header["primitive_vectors"] * Bohr, kpoints_kc, header["eigenvalues"] * Hartree)

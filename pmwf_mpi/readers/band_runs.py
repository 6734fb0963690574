"""The energies of a DFT run at any k-points, such as those of a path. No orbitals are needed."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from ase.units import Bohr, Hartree

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import parsing
from pmwf_mpi.crystal.spin import spin_frame
from pmwf_mpi.orbitals.spin_orbit import coupled_hamiltonian
from pmwf_mpi.readers import recognize
from pmwf_mpi.readers.abinit.fortran import open_fortran
from pmwf_mpi.readers.abinit.netcdf import open_netcdf
from pmwf_mpi.readers.common import NETCDF_MAGIC
from pmwf_mpi.readers.espresso.schema import DataFile
from pmwf_mpi.readers.gpaw.container import open_gpw
from pmwf_mpi.readers.gpaw.gpw import atoms_of, by_spin, count_components
from pmwf_mpi.readers.gpaw.setups import load_setups
from pmwf_mpi.readers.gpaw.spin_orbit import coupling_matrices
from pmwf_mpi.readers.vasp.wavecar import Wavecar


@dataclass
class BandRun:
    """In Å, reduced coordinates and eV."""

    cell_cv: Array
    kpoints_kc: Array
    energies_skb: Array
    n_components: int


def read_band_run(path: Path, coupled_along: Array | None = None) -> BandRun:
    """With an axis, a scalar GPAW run gets spin-orbit coupling as with --spin-orbit."""
    with parsing(path):
        code, path, head = recognize(path)
        if code == "gpaw":
            return _of_gpaw(path, coupled_along)
        if code == "espresso":
            data = DataFile(path)
            cell_cv = data.sites.cell.array
            return BandRun(cell_cv, data.kpoints_kc, data.eigenvalues_skb, data.n_components)
        if code == "vasp":
            file = Wavecar(path)
            return BandRun(file.cell_cv, file.kpoints_kc, file.eigenvalues_skb, file.n_components)
        if code == "abinit":
            return _of_abinit(path, head)
    raise InputError(f"{path} has no k-points. Give the output of a periodic code's band run.")


def _of_gpaw(path: Path, coupled_along: Array | None) -> BandRun:
    reader = open_gpw(path)
    content = reader.wave_functions
    atoms = atoms_of(reader)
    energies_skb = by_spin(content.eigenvalues)
    run = BandRun(atoms.cell.array, content.kpts.ibzkpts, energies_skb, count_components(content))
    if coupled_along is None or run.n_components == 2:
        return run
    setups = load_setups(str(path), atoms, reader.parameters.as_dict(), lcao=False)
    matrices = coupling_matrices(reader, setups)
    energies_kb = []
    for k, p_sbi in enumerate(content.projections.swapaxes(0, 1)):
        h_mm = coupled_hamiltonian(energies_skb[:, k], p_sbi, matrices, spin_frame(coupled_along))
        energies_kb.append(np.linalg.eigvalsh(h_mm))
    return BandRun(run.cell_cv, run.kpoints_kc, np.array([energies_kb]), n_components=2)


def _of_abinit(path: Path, head: bytes) -> BandRun:
    if head.startswith(NETCDF_MAGIC):
        header = open_netcdf(path, head).header
    else:
        header = open_fortran(path).header
    kpoints_kc = header["reduced_coordinates_of_kpoints"]
    energies_skb = header["eigenvalues"] * Hartree
    return BandRun(
        header["primitive_vectors"] * Bohr, kpoints_kc, energies_skb, int(header["nspinor"])
    )

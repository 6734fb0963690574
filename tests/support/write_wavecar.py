"""Write the orbitals of a Quantum ESPRESSO folder as a WAVECAR and a POSCAR, to test that reader.

It reads the folder on its own, so that only the stored k-points are written.
"""

from pathlib import Path
from xml.etree import ElementTree

import h5py
import numpy as np
from ase import Atoms
from ase.io import write
from ase.units import Bohr, Hartree
from scipy.io import FortranFile


def read_wfc(stem):
    """The Cartesian k-point, the Miller indices and the coefficients."""
    if stem.with_suffix(".hdf5").exists():
        with h5py.File(stem.with_suffix(".hdf5")) as file:
            return file.attrs["xk"], file["MillerIndices"][:], file["evc"][:].view(complex)
    with FortranFile(stem.with_suffix(".dat")) as file:
        k = file.read_record("<i4", "(3,)<f8", "(2,)<i4", "<f8")[1]
        count = file.read_ints()[3]
        file.read_reals()
        miller = file.read_ints().reshape(-1, 3)
        return k, miller, np.array([file.read_record("<c16") for _ in range(count)])


def write_wavecar(save: Path, folder: Path, double: bool = False, frame=None) -> Path:
    """Spinors are written in the `frame` of two others, its columns."""
    output = ElementTree.parse(save / "data-file-schema.xml").find("output")

    def numbers(element: ElementTree.Element) -> np.ndarray:
        return np.array(element.text.split(), float)

    cell = np.array([numbers(a) for a in output.find("atomic_structure/cell")]) * Bohr
    sites = output.findall("atomic_structure/atomic_positions/atom")
    symbols = [site.get("name").rstrip("123") for site in sites]
    folder.mkdir(parents=True, exist_ok=True)
    write(
        folder / "POSCAR",
        Atoms(symbols, [numbers(s) * Bohr for s in sites], cell=cell, pbc=True),
        parallel=False,
    )

    states = output.findall("band_structure/ks_energies")
    spins = ["up", "dw"] if output.findtext("band_structure/lsda") == "true" else [""]
    half = output.findtext("basis_set/gamma_only") == "true"
    cutoff = 2 * float(output.findtext("basis_set/ecutwfc")) / Bohr**2 / 0.262465831
    records = []
    for spin, suffix in enumerate(spins):
        for index, state in enumerate(states):
            k, miller, c = read_wfc(save / f"wfc{suffix}{index + 1}")
            k = cell @ k / (2 * np.pi * Bohr)
            if half:  # both codes keep the same half; VASP scales all but G = 0
                c[:, 1:] *= np.sqrt(2)
            c = c.reshape(len(c), -1, len(miller))[:, :, np.lexsort((miller % 1000).T)]
            if frame is not None:
                c = frame.conj().T @ c
            c = c.reshape(len(c), -1).astype("<c16" if double else "<c8")
            energies, filling = (
                numbers(state.find(n)).reshape(len(spins), -1)[spin]
                for n in ("eigenvalues", "occupations")
            )
            records += [
                np.r_[c.shape[1], k, np.c_[energies * Hartree, 0 * energies, filling].ravel()],
                *c,
            ]
    return write_records(folder, records, len(spins), len(states), cutoff, cell, double)


def write_records(folder, records, n_spins, n_kpoints, cutoff, cell, double=False):
    length = max(record.nbytes for record in records)
    n_bands = len(records) // (n_spins * n_kpoints) - 1
    head = [
        np.array([length, n_spins, 45200.0 + 10 * double]),
        np.r_[n_kpoints, n_bands, cutoff, cell.ravel(), 0],
    ]
    with (folder / "WAVECAR").open("wb") as file:
        file.writelines(record.tobytes().ljust(length, b"\0") for record in head + records)
    return folder / "WAVECAR"

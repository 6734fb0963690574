"""VASP: a WAVECAR holds no atoms and no symmetry, so both are found and then tested on it."""

from pathlib import Path

import numpy as np
from ase import Atoms

from pmwf_mpi.crystal.quadrature import UniformGrid
from pmwf_mpi.orbitals.audit import count_electrons
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.stored import Stored
from pmwf_mpi.orbitals.unfold import unfold
from pmwf_mpi.orbitals.valence import set_valence
from pmwf_mpi.readers.shared import once
from pmwf_mpi.readers.vasp.density import check_positions
from pmwf_mpi.readers.vasp.potentials import datasets_of, find_potentials
from pmwf_mpi.readers.vasp.settings import has_automatic_mesh, has_incar
from pmwf_mpi.readers.vasp.structure import find_structure
from pmwf_mpi.readers.vasp.symmetry import find_operations
from pmwf_mpi.readers.vasp.wavecar import Wavecar

# Electrons. Smeared occupations add up to the true count within this.
CHARGE_TOLERANCE = 0.02


def read_vasp(
    path: Path,
    structure: Path | Atoms | None,
    valence: dict[str, float],
    charge: float | None,
    datasets: Path | None = None,
) -> BlochOrbitals:
    file = once(Wavecar, path)
    atoms, notes = find_structure(file, structure)
    notes += once(check_positions, file, atoms)
    if file.n_components == 2 and not has_incar(path.parent):
        notes.append(
            "there is no INCAR beside the WAVECAR, so SAXIS is taken as z. If the run had "
            "another, the spins and moments are in its frame."
        )
    potentials = find_potentials(path.parent, atoms, structure, datasets)
    stored = Stored(
        name=str(path),
        description="VASP",
        atoms=atoms,
        kpoints=file.kpoints_kc,
        eigenvalues=file.eigenvalues_skb,
        occupations=file.occupations_skb,
        valence=np.zeros(len(atoms)),
        read=file.read,
        grid=UniformGrid(atoms.cell.array, file.grid.shape, file.grid.periodic),
        miller=file.miller,
        operations=once(find_operations, file, atoms),
        may_be_path=not has_automatic_mesh(path.parent),
        real=file.half is not None,
        n_components=file.n_components,
        time_reversal=file.n_components == 1,  # for spinors, it is among the operations if it holds
        orthonormal=False,
        path=path,
        dtype=file.dtype,
    )
    orbitals = unfold(stored)
    orbitals.notes += notes
    orbitals.datasets, notes = datasets_of(potentials, path.parent, datasets)
    orbitals.notes += notes
    electrons = count_electrons(orbitals)
    if potentials is None:
        orbitals.valence = set_valence(orbitals, valence, electrons + (charge or 0))
    else:
        orbitals.valence = potentials.valence(atoms, valence)
    found = orbitals.valence.sum() - electrons
    if charge is None and abs(found) > CHARGE_TOLERANCE:
        orbitals.notes.append(
            f"the cell's charge is {found:+.2f}. If it is neutral, check the structure."
        )
    return orbitals

"""A molecule's orbitals from a Molden file."""

from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Hartree

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.crystal.becke import BeckeGrid
from pmwf_mpi.crystal.mesh import diagonal_mesh
from pmwf_mpi.crystal.quadrature import UniformGrid
from pmwf_mpi.orbitals.basis import BasisSpace
from pmwf_mpi.orbitals.bloch import Bands, BlochOrbitals, Projectors
from pmwf_mpi.readers.common import without_projections
from pmwf_mpi.readers.molden.conventions import best_reading
from pmwf_mpi.readers.molden.electrons import by_spin, count_electrons
from pmwf_mpi.readers.molden.energies import in_energy_order, lacks_energies, model_hamiltonians
from pmwf_mpi.readers.molden.mending import usable_orbitals
from pmwf_mpi.readers.molden.nuclei import read_nuclei
from pmwf_mpi.readers.molden.orbitals import read_orbitals
from pmwf_mpi.readers.molden.shells import StatedBasis, read_shells, spherical_choices
from pmwf_mpi.readers.molden.text import MoldenText

# Å on each side of the box that `boys` and `pm-resta` refer to
VACUUM = 8.0

# Å between the points of volume files
SPACING = 0.12


def read_molden(path: Path, valence: dict[str, float], charge: float | None) -> BlochOrbitals:
    text = MoldenText.read(path)
    atoms, stated_a, basis = _centres(text)
    all_cartesian = basis.starts(frozenset())[-1]
    sets = read_orbitals(text, all_cartesian)
    choices = spherical_choices(text, basis, sets[0].coefficients.shape[1])
    reading = best_reading(atoms.positions, basis, choices, sets, text.program == "orca")
    notes: list[str] = []
    sets = usable_orbitals(text, reading, notes)

    grid = _box(atoms)
    atoms.cell = grid.cell
    quadrature = BeckeGrid(atoms.positions, atoms.numbers)
    space = BasisSpace(atoms.positions, basis.kinds, list(reading.species), grid, quadrature)
    count = count_electrons(text, atoms, stated_a, space, reading.overlaps, sets, valence, charge)
    notes += count.notes
    channels = by_spin(count.sets, reading.overlaps)

    energies = [orbitals.energies for orbitals in channels]
    if lacks_energies(sets):
        notes.append(
            "the file has no orbital energies. They are estimated from a model potential, which "
            "is good enough to find the core orbitals and no more."
        )
        h_sbb = model_hamiltonians(space, atoms.numbers, count.valence, channels)
        for spin, h_bb in enumerate(h_sbb):
            channels[spin], energies[spin], changed = in_energy_order(channels[spin], h_bb)
            if changed:
                notes.append(
                    f"spin {spin}: the file's orbitals are not canonical ones in order of energy, "
                    "so --bands and W refer to those of the model potential."
                )

    def read(spin: int, k: int, bands: slice) -> Bands:
        return without_projections(channels[spin].coefficients[bands])

    return BlochOrbitals(
        name=str(path),
        description="Molden",
        atoms=atoms,
        mesh=diagonal_mesh(np.ones(3, int), np.zeros(3)),
        eigenvalues=np.array(energies)[:, None] * Hartree,
        stated_eigenvalues=np.array([[orbitals.energies] for orbitals in channels]) * Hartree,
        occupations=np.array([[orbitals.occupations] for orbitals in channels]),
        valence=count.valence,
        space=space,
        projectors=Projectors.none(len(atoms)),
        read=read,
        real=True,
        path=path,
        notes=notes,
    )


def _centres(text: MoldenText) -> tuple[Atoms, Array, StatedBasis]:
    """The atoms, their stated charges and their shells. Dummy atoms have neither, and are left."""
    atoms, stated_a = read_nuclei(text)
    blocks = read_shells(text, len(atoms))
    kept_a = np.isin(np.arange(len(atoms)), list(blocks))
    bare = np.flatnonzero(~kept_a & (stated_a > 0))
    if len(bare) or not blocks:
        raise InputError(
            f"{text.path}: [GTO] has no functions for atom {min(bare, default=0) + 1}. If that is "
            "a point charge or an embedding potential, name it X in [Atoms]."
        )
    return atoms[kept_a], stated_a[kept_a], StatedBasis.of(blocks)


def _box(atoms: Atoms) -> UniformGrid:
    lengths_c = np.ptp(atoms.positions, axis=0) + 2 * VACUUM
    shape = tuple(int(n) for n in lengths_c / SPACING)
    return UniformGrid(np.diag(lengths_c), shape, atoms.pbc, endless=True)

"""Localize orbitals from your own program: here, model orbitals of two distant H2 molecules."""

import numpy as np
from ase import Atoms

import pmwf_mpi

atoms = Atoms("H4", [[2.6, 3, 3], [3.4, 3, 3], [6.6, 3, 3], [7.4, 3, 3]], cell=[10, 6, 6], pbc=True)
shape = np.array([50, 30, 30])
points = np.moveaxis(np.indices(shape), 0, -1) / shape @ atoms.cell.array
atomic = np.exp(-1.5 * ((points - atoms.positions[:, None, None, None]) ** 2).sum(axis=-1))
bloch = np.tensordot([[1, 1, 1, 1], [1, 1, -1, -1]], atomic, axes=1)
bloch /= np.sqrt((bloch**2).mean(axis=(1, 2, 3), keepdims=True) * atoms.get_volume())


def read(spin, k, bands):
    """A real program would read just these bands from its file."""
    return bloch[bands]


orbitals = pmwf_mpi.grid_orbitals(
    atoms, read, eigenvalues=[[[-10.1, -9.9]]], occupations=[[[1, 1]]], valence=[1, 1, 1, 1]
)
channel = pmwf_mpi.localize(orbitals).channel()
print(channel.kinds, channel.centres.round(3).tolist())

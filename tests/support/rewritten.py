"""One calculation, described in other ways."""

from dataclasses import replace

import numpy as np

from pmwf_mpi.crystal.quadrature import UniformGrid
from pmwf_mpi.orbitals.bloch import Bands
from pmwf_mpi.orbitals.stored import Stored
from pmwf_mpi.orbitals.unfold import unfold
from pmwf_mpi.readers import open_input


def plane_waves_changed(path, *, order=None, shift=(0, 0, 0), basis=None, seed=None):
    """The same physical orbitals: atoms reordered, all translated, in another cell, rephased."""
    old = open_input(path)
    order = np.arange(len(old.atoms)) if order is None else order
    basis = np.eye(3, dtype=int) if basis is None else basis
    atoms, starts = old.atoms[order], old.projectors.starts
    atoms.translate(np.array(shift) @ old.cell)
    atoms.set_cell(basis @ old.cell)
    columns = np.concatenate([np.arange(starts[a], starts[a + 1]) for a in order])
    angles = np.random.default_rng(seed).random(old.eigenvalues.shape) * (seed is not None)

    def read(spin, k, bands):
        c, p = old.read(spin, k, bands)
        phases = np.exp(2j * np.pi * angles[spin, k, bands, None, None])
        moved = np.exp(-2j * np.pi * (old.space.miller(k) + old.mesh.kpoints[k]) @ shift)
        return Bands(c * moved * phases, p[..., columns] * phases)

    projectors = replace(old.projectors, kinds=old.projectors.kinds[order])
    grid = UniformGrid(
        np.array(atoms.cell),
        (30, 30, 30) if len(old.mesh) > 1 else old.space.grid.shape,
        np.ones(3, bool),
    )
    data = (old.mesh.kpoints @ basis.T, old.eigenvalues, old.occupations, old.valence[order])
    stored = Stored("test", "test", atoms, *data, read, grid, projectors=projectors)
    return unfold(replace(stored, miller=lambda k: old.space.miller(k) @ basis.T))

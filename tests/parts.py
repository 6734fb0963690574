"""The stages of a run, for tests that look inside one."""

from dataclasses import replace

import numpy as np

from pmwf_mpi.charges.amplitudes import Amplitudes
from pmwf_mpi.charges.build import build_blocks
from pmwf_mpi.charges.clusters import Clusters
from pmwf_mpi.charges.position import position_matrices
from pmwf_mpi.charges.store import BlockStore
from pmwf_mpi.charges.weights import Weights
from pmwf_mpi.objectives import atomic_objective
from pmwf_mpi.objectives.boys import Boys
from pmwf_mpi.options import parse_options
from pmwf_mpi.parallel.comm import Comm
from pmwf_mpi.parallel.node import NodeShare
from pmwf_mpi.plan import make_plan
from pmwf_mpi.readers import open_input
from pmwf_mpi.start import first_state


def planned(path, world=None, **options):
    plan = make_plan(open_input(path), parse_options(options), world or Comm(), NodeShare(1, 2**34))
    return plan.problem, plan.sets[0]


def objective_and_start(path, folder, world=None, **options):
    problem, bands = planned(path, world, **options)
    grid, orbitals = problem.grid, problem.orbitals
    weights = Weights(orbitals, problem.options, problem.own_atoms, grid.along_atoms)
    store = BlockStore(folder, "0" * 12, 0, grid)
    build_blocks(problem, bands, weights, store, lambda fraction: None)
    store.commit()
    dtype = orbitals.dtype(problem.precision)
    clusters = Clusters(store, problem.home_positions, len(bands), dtype, 2**34)
    if problem.options.objective == "boys":
        objective = Boys(orbitals, grid, position_matrices(problem, bands))
    else:
        amplitudes = Amplitudes(clusters, grid, len(orbitals.atoms), None)
        objective = atomic_objective(problem.options.objective, problem, amplitudes, len(bands))
    return objective, first_state(problem, bands, clusters, None)


def plane_waves_changed(path, *, order=None, shift=(0, 0, 0), basis=None, seed=None):
    """The same physical orbitals: atoms reordered, all translated, in another cell, rephased."""
    from pmwf_mpi.crystal.quadrature import UniformGrid
    from pmwf_mpi.readers.orbitals import Bands, Projectors
    from pmwf_mpi.readers.unfold import Stored, unfold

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
        phases = np.exp(2j * np.pi * angles[spin, k, bands, None])
        moved = np.exp(-2j * np.pi * (old.space.miller(k) + old.mesh.kpoints[k]) @ shift)
        return Bands(c * moved * phases, p[:, columns] * phases)

    projectors: Projectors = replace(old.projectors, kinds=old.projectors.kinds[order])
    grid = UniformGrid(
        np.array(atoms.cell),
        (30, 30, 30) if len(old.mesh) > 1 else old.space.grid.shape,
        np.ones(3, bool),
    )
    data = (old.mesh.kpoints @ basis.T, old.eigenvalues, old.occupations, old.valence[order])
    stored = Stored("test", "test", atoms, *data, read, grid, projectors=projectors)
    return unfold(replace(stored, miller=lambda k: old.space.miller(k) @ basis.T))

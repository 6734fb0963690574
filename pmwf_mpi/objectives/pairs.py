"""The pairs of orbitals that share an atom, and their places in a tangent vector."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pmwf_mpi.charges.amplitudes import Patch
from pmwf_mpi.charges.block import AtomOperators
from pmwf_mpi.charges.waves import Wave
from pmwf_mpi.common.arrays import Array
from pmwf_mpi.parallel.comm import collective


@dataclass(frozen=True)
class PairLimits:
    """The least charge that counts, and a cap on the work while orbitals are spread out."""

    charge: float
    n_orbitals: int


ROUGH = PairLimits(charge=5e-3, n_orbitals=64)
FINE = PairLimits(charge=1e-4, n_orbitals=512)


@dataclass
class PairSums:
    """The sums for the curvature: h[R, a wave's orbitals, own m], and each orbital's value."""

    wave: Wave
    limits: PairLimits
    h_Rnm: Array
    value_n: Array


@dataclass
class OrbitalsOnAtom:
    """The orbitals x with notable charge on an atom's images: cell, amplitudes and charge.

    `own` lists those that are among this rank's tangent columns, and `place_xy` says where the
    pair of x and the own y belongs in a flattened `PairSums.h_Rnm`.
    """

    operators: AtomOperators
    cell_x: Array
    y_xr: Array
    charge_x: Array
    own: Array
    place_xy: Array


@collective
def orbitals_on_atoms(patch: Patch, sums: PairSums) -> Iterator[OrbitalsOnAtom]:
    """For each atom of the patch."""
    wave = sums.wave
    limits = sums.limits
    processes = wave.processes
    mesh = processes.mesh
    allgather = processes.along_k.allgather
    columns = processes.own_columns(wave.n_orbitals)
    own_cells, own_places = np.nonzero((patch.charge_Rna > limits.charge).any(axis=2))
    cell_x = allgather(own_cells)
    orbital_x = allgather(patch.own[own_places])
    y_xr = allgather(patch.y_Rnr[own_cells, own_places])
    charge_xa = allgather(patch.charge_Rna[own_cells, own_places])

    for (_, operators, rows), charge_x in zip(patch.cluster.members(), charge_xa.T, strict=True):
        found = np.flatnonzero(charge_x > limits.charge)
        found = found[np.argsort(-charge_x[found])[: limits.n_orbitals]]
        n_x = orbital_x[found]
        own = np.flatnonzero((n_x >= columns.start) & (n_x < columns.stop))
        row_xy = np.asarray(wave.places(n_x))[:, None]
        if len(mesh) > 1:
            cells_xc = mesh.cells[cell_x[found]]
            row_xy = row_xy + len(wave.orbitals) * mesh.find_cell(cells_xc[:, None] - cells_xc[own])
        place_xy = row_xy * (columns.stop - columns.start) + (n_x[own] - columns.start)
        yield OrbitalsOnAtom(
            operators, cell_x[found], y_xr[found, rows], charge_x[found], own, place_xy
        )

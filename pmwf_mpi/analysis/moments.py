"""Norms, position moments and atomic populations, from the orbitals and not from the factors.

In a 27 Å cell, a norm that is 0.1 % short would make a spread several per cent too large.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, bloch_phase, product, ranges, squared, with_precision
from ..charges.position import position_matrices
from ..charges.tiles import OwnTiles
from ..charges.weights import Weights
from ..crystal.quadrature import THINNING
from ..objectives.boys import Boys
from ..problem import LARGE, Problem
from ..readers.audit import bad_norm
from ..readers.bands import BandSet, occupied_bands
from ..readers.basis import BasisSpace
from ..readers.grids import GridSpace
from ..readers.stream import gather_rows, own_batches

# An orbital with less charge than this on a tile is left out there.
NEGLIGIBLE = 2e-8
# In a large system, it is integrated on every 7th point below NEAR, and on every 49th below FAR.
NEAR, FAR = 2e-4, 2e-6


@dataclass
class Density:
    """Charge on each point, and the PAW charge of each atom; summed over all ranks."""

    points: Array
    on_site: Array

    def populations(self, problem: Problem, weights: Weights) -> Array:
        """N_A = Σ_p w_A n_p + the PAW charge, followed by the total, for one electron a band."""
        inside = problem.grid.along_atoms.reduce(weights.integrate(self.points))
        return np.r_[inside + self.on_site, self.points.sum() + self.on_site.sum()]


@dataclass
class Moments:
    """Z^α_nn as [n, α], the norms on the same points, and the density if it came for free."""

    z: Array
    norms: Array
    density: Density | None


def measure(problem: Problem, bands: BandSet, u: Array, boys: Boys | None) -> Moments:
    orbitals = problem.orbitals
    u = with_precision(u, problem.precision)
    if isinstance(orbitals.space, BasisSpace):
        moments = _in_basis(problem, bands, orbitals.space, u)
        worst = int(abs(moments.norms - 1).argmax())
        if not abs(moments.norms[worst] - 1) < 0.05:
            raise bad_norm(orbitals, f"localized orbital {worst}", moments.norms[worst])
        if orbitals.space.quadrature is not orbitals.space.grid:
            # Here the box is arbitrary, and its size would magnify the quadrature's error.
            moments.z, moments.norms = moments.z / moments.norms[:, None], np.ones(len(moments.z))
        return moments
    measuring = boys or Boys(orbitals, problem.grid, position_matrices(problem, bands))
    z = measuring.diagonal(u)
    if boys is None:
        measuring.neighbours.free()
    return Moments(z, np.ones(len(z)), None)


def occupied_density(problem: Problem, spin: int) -> Density:
    """n = Σ_nk f_nk |φ_nk|² / N_k."""
    orbitals, grid = problem.orbitals, problem.grid
    bands = occupied_bands(orbitals, spin)
    f_kn = orbitals.occupations[spin, :, bands.slice]
    density = Density(np.zeros(orbitals.space.quadrature.size), np.zeros(len(orbitals.atoms)))
    if isinstance(orbitals.space, GridSpace):
        return _grid_density(problem, bands, orbitals.space, density)
    for sign in (1, -1):  # some smearing methods give negative occupations
        if (sign * f_kn > 1e-6).any():
            roots = np.sqrt(np.maximum(sign * f_kn[grid.kpoints], 0))
            part = _in_basis(
                problem, bands, orbitals.space, roots.astype(problem.precision)
            ).density
            assert part is not None
            density.points += sign * part.points
            density.on_site += sign * part.on_site
    return density


def _grid_density(problem: Problem, bands: BandSet, space: GridSpace, density: Density) -> Density:
    orbitals, grid, projectors = problem.orbitals, problem.grid, problem.orbitals.projectors
    for k in grid.kpoints:
        for batch in own_batches(orbitals, bands, grid.along_atoms):
            c, p = orbitals.read(bands.spin, k, batch)
            f_n = orbitals.occupations[bands.spin, k, batch] / len(grid.mesh)
            values = space.to_grid(k, c, orbitals.dtype(problem.precision))
            density.points += f_n.astype(problem.precision) @ squared(values)
            np.add.at(
                density.on_site, projectors.owners, f_n @ (p.conj() * projectors.weighted(p)).real
            )
    return Density(grid.world.reduce(density.points), grid.world.reduce(density.on_site))


def _in_basis(problem: Problem, bands: BandSet, space: BasisSpace, u: Array) -> Moments:
    """Put each orbital on those tiles of the supercell that it reaches.

    If `u` is only a factor for each band, [k, band], the density alone is wanted.
    """
    orbitals, grid, projectors = problem.orbitals, problem.grid, problem.orbitals.projectors
    mesh, stencil, own = grid.mesh, orbitals.stencil, problem.own_atoms
    functions = space.functions_of(own)
    paw = ranges(projectors.starts[own], projectors.starts[own + 1])
    table = gather_rows(
        orbitals, bands, grid, np.r_[functions, space.starts[-1] + paw], problem.precision
    )
    table = table.swapaxes(0, 1)
    table = table * u[:, None] if u.ndim == 2 else product(table, u.swapaxes(1, 2))
    table = grid.to_cells(table, axis=2)
    count = table.shape[2]

    # The norm, then Re and Im of each Z^α, of the part of orbital n in cell R, without exp(-iG·R).
    sums = np.zeros((1 + 2 * len(stencil.weights), len(mesh) * count))
    density = Density(np.zeros(space.quadrature.size), np.zeros(len(orbitals.atoms)))

    def add(positions: Array, charges: Array, columns: Array | slice) -> Array:
        waves = np.c_[np.ones(len(positions)), stencil.phases(positions).view(float)]
        sums[:, columns] += product(waves.T.astype(charges.dtype), charges)
        return charges @ np.ones(charges.shape[1], charges.dtype)

    for atom, stop in zip(own, np.searchsorted(paw, projectors.starts[own + 1]), strict=True):
        overlap = with_precision(projectors.overlaps[projectors.kinds[atom]], table.dtype)
        p = table[:, len(functions) + stop - len(overlap) : len(functions) + stop]
        charges = (p.conj() * product(overlap, p)).real.sum(axis=1).reshape(1, -1)
        density.on_site[atom] = add(space.positions[atom, None], charges, slice(None))[0]

    tiles = OwnTiles(problem, space, problem.region if u.ndim == 2 else None)
    table = np.ascontiguousarray(table[:, : len(functions)].swapaxes(0, 1))
    table = grid.along_atoms.fetch_rows(functions, table, tiles.functions)
    thinned = space.quadrature is space.grid and u.ndim == 3 and u.shape[1] >= LARGE / 2
    for tile in tiles.each():
        basis = tile.basis
        rows = np.searchsorted(tiles.functions, basis.index)
        if len(mesh) == 1 and not mesh.shift.any():
            c = table[rows, 0]
        else:
            cells = basis.cells[:, None] + mesh.cells
            found = mesh.find_cell(cells)
            c = table[rows[:, None], found]
            if mesh.shift.any():
                c *= bloch_phase((cells - mesh.cells[found]) @ mesh.kpoints[0])[:, :, None]
            c = c.reshape(len(rows), -1)
        estimate = np.einsum("mp,mp->m", basis.values, basis.values) @ squared(c)
        if not thinned:
            found = np.flatnonzero(estimate > NEGLIGIBLE)
            charges = squared(product(basis.values.T, c.take(found, axis=1)))
            density.points[tile.points] = add(tile.positions, charges, found)
            continue
        sample = np.flatnonzero(space.grid.sublattice(tile.points))
        near = np.flatnonzero(estimate > NEAR)
        middle = np.flatnonzero((estimate <= NEAR) & (estimate > FAR))
        tiers: list[tuple[Array | slice, Array | None]]
        tiers = [(slice(None), near), (sample, middle), (sample[3::THINNING], None)]
        for some, columns in tiers:
            values = basis.values[:, some].T
            # Most orbitals are far, so it is quicker to do all and to drop the others afterwards.
            charges = squared(product(values, c if columns is None else c.take(columns, axis=1)))
            if columns is None:
                charges *= estimate <= FAR
            if 0 < len(values) < len(tile.points):
                charges *= len(tile.points) / len(values)
            where = slice(None) if columns is None else columns
            density.points[tile.points[some]] += add(tile.positions[some], charges, where)

    sums = grid.along_atoms.reduce(sums).reshape(len(sums), len(mesh), count)
    z = np.einsum(
        "Rx,xRn->nx", stencil.phases(mesh.cells @ orbitals.cell), sums[1::2] + 1j * sums[2::2]
    )
    density = Density(grid.world.reduce(density.points), grid.world.reduce(density.on_site))
    return Moments(grid.along_k.join(z), grid.along_k.join(sums[0].sum(axis=0)), density)

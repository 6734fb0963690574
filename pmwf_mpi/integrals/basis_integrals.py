"""Integrals over orbitals in an atomic basis, which are put on the tiles that they reach."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from pmwf_mpi.charges.basis_sampler import functions_reached
from pmwf_mpi.charges.density import Density
from pmwf_mpi.common.arrays import Array, bloch_phase
from pmwf_mpi.crystal.mesh import Mesh
from pmwf_mpi.crystal.quadrature import THINNING, Quadrature
from pmwf_mpi.crystal.vacuum import Vacuum
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.integrals.basis_position import position_rows, position_rows_bytes
from pmwf_mpi.integrals.basis_tables import ROWS_PER_PRODUCT, Table, Tabulator, count_rounds
from pmwf_mpi.integrals.integrals import Integrals
from pmwf_mpi.integrals.moments import Moments
from pmwf_mpi.integrals.on_site import OnSite
from pmwf_mpi.integrals.position import position_bytes
from pmwf_mpi.integrals.probes import Probes
from pmwf_mpi.integrals.tiles import OwnTiles, Tile
from pmwf_mpi.orbitals.audit import bad_norm
from pmwf_mpi.orbitals.bands import EXACT_OCCUPATION
from pmwf_mpi.orbitals.basis import BasisSpace
from pmwf_mpi.orbitals.local_basis import Coefficients, LocalBasis
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.problem.sizes import Sizes

# An orbital with less charge than this on a tile is left out there.
NEGLIGIBLE = 2e-8
# When thinned, it is integrated on every 7th point below NEAR, and on every 49th below FAR.
NEAR = 4e-4
FAR = 4e-6
# A coarse grid misses less of a norm than this; more shows that the basis is not the file's.
NORM_TOLERANCE = 0.05
EVERY = slice(None)


class _Part(NamedTuple):
    """Some of a tile's `points`, the functions on them, and the `columns` that they integrate."""

    points: Array | slice
    basis: LocalBasis
    columns: Array


class BasisIntegrals(Integrals):
    def _tiles(
        self, around: Array | None = None, cutoff: float = 0.0, halved: bool = False
    ) -> OwnTiles:
        space = cast(BasisSpace, self.orbitals.space)
        return OwnTiles(
            space, self.processes.along_atoms, self.numerics.precision, around, cutoff, halved
        )

    @collective
    def _position_rows(self) -> Array:
        atoms = self.ownership.own_atoms
        tiles = self._tiles(halved=self.numerics.halves_points)
        return position_rows(self.orbitals, self.bands, self.processes, tiles, atoms)

    @collective
    def _moments(self, gauge: Gauge, probes: Probes, density: Density | None) -> Moments:
        tiles = self._tiles()
        tabulator = self._tabulator(tiles, probes, gauge.n_orbitals)
        tabulate = tabulator.localized
        is_plain = len(self.orbitals.mesh) == self.processes.along_k.size == 1
        is_plain &= self.orbitals.n_components == 1 and gauge.is_single
        if is_plain and gauge.n_orbitals >= self.numerics.sparse_from:
            tabulate = tabulator.localized_with_near_terms
        c_MRn = self._on_tiles(tabulate(gauge), tiles)
        uniform = self.orbitals.space.quadrature.uniform
        thinned = uniform and gauge.n_orbitals >= self.numerics.thin_tails_from
        sums_zRn, shape_zRn, density = self._integrate(
            tiles, probes, c_MRn, tabulator.on_site, thinned
        )
        allgather = self.processes.along_k.allgather
        cells_Rv = self.orbitals.mesh.cells @ self.orbitals.cell
        z_ng = allgather(probes.complex_waves(sums_zRn, cells_Rv))
        true_z_ng = z_ng + allgather(probes.complex_waves(shape_zRn, cells_Rv))
        sums_nz = allgather((sums_zRn + shape_zRn).sum(axis=1).T)
        norm_n = sums_nz[:, 0]
        worst = int(abs(norm_n - 1).argmax())
        if not abs(norm_n[worst] - 1) < NORM_TOLERANCE:
            raise bad_norm(self.orbitals, f"localized orbital {worst}", norm_n[worst])
        if not uniform:  # the box is arbitrary, and its size would magnify the quadrature's error
            z_ng = z_ng / norm_n[:, None]
        return Moments(probes, z_ng, true_z_ng, sums_nz / norm_n[:, None], norm_n, density)

    @collective
    def _density(self, f_kb: Array, cutoff: float | None) -> Density:
        tiles = self._tiles()
        if cutoff is not None:
            tiles = self._tiles(self.ownership.region, cutoff)
        total = Density.empty(self.orbitals)
        for sign in (1, -1):  # some smearing methods give negative occupations
            if (sign * f_kb > EXACT_OCCUPATION).any():
                part = self._positive_density(np.maximum(sign * f_kb, 0), tiles)
                total.charge_p += sign * part.charge_p
                total.on_site_a += sign * part.on_site_a
        return total

    @collective
    def _positive_density(self, f_kb: Array, tiles: OwnTiles) -> Density:
        root_qb = np.sqrt(f_kb[self.processes.own_kpoints]).astype(self.numerics.precision)
        probes = Probes(self.orbitals.stencil, Vacuum.none(self.orbitals.cell))
        tabulator = self._tabulator(tiles, probes, len(self.bands), for_density=True)
        c_MRn = self._on_tiles(tabulator.weighted_bands(root_qb), tiles)
        return self._integrate(tiles, probes, c_MRn, tabulator.on_site, False)[2]

    @collective
    def _tabulator(
        self, tiles: OwnTiles, probes: Probes, n_orbitals: int, for_density: bool = False
    ) -> Tabulator:
        own = self.processes.own_columns(n_orbitals)
        on_site = OnSite(self.orbitals, probes, own.stop - own.start, for_density)
        wanted_M = np.zeros(tiles.space.size(0), bool)
        wanted_M[tiles.functions] = True
        wanted_M = self.processes.along_atoms.allreduce(wanted_M, "LOR")
        precision = self.numerics.precision
        return Tabulator(self.orbitals, self.bands, self.processes, precision, on_site, wanted_M)

    @collective
    def _on_tiles(self, table: Table, tiles: OwnTiles) -> Array:
        return self.processes.along_atoms.alltoall_rows(*table, tiles.functions)

    @collective
    def _integrate(
        self, tiles: OwnTiles, probes: Probes, c_MRn: Array, on_site: OnSite, thinned: bool
    ) -> tuple[Array, Array, Density]:
        """Over the supercell, for the orbitals with these coefficients of the tiles' functions.

        Returns the sums of the probes with the PAW terms at the nuclei, as [z, R, own n]; what
        the true on-site terms add to those; and the density.
        """
        processes = self.processes
        sums_zx = np.zeros((len(probes), c_MRn.shape[1] * c_MRn.shape[2]))
        density = Density(np.zeros(tiles.space.quadrature.size), on_site.charge_a)
        for tile in tiles.each():
            rows = np.searchsorted(tiles.functions, tile.basis.index)
            c = tile.basis.prepared(_coefficients(processes.mesh, c_MRn, rows, tile))
            values_zp = probes.at(tile.positions_pv, tiles.precision).T
            for points, basis, columns in _parts(tile, c, tiles.space.quadrature, thinned):
                part_zx, charge_p = basis.charges(c, columns, values_zp[:, points])
                sums_zx[:, columns] += part_zx
                density.charge_p[tile.index_p[points]] += charge_p

        _, n_cells, n_orbitals = on_site.nucleus_zRn.shape
        sums_zRsn = sums_zx.reshape(len(probes), n_cells, self.orbitals.n_components, n_orbitals)
        sums_zRn = processes.along_atoms.allreduce(sums_zRsn.sum(axis=2) + on_site.nucleus_zRn)
        shape_zRn = processes.along_atoms.allreduce(on_site.shape_zRn)
        return sums_zRn, shape_zRn, density

    @classmethod
    def peak_bytes(cls, sizes: Sizes, spare_bytes: float, has_operator: bool) -> float:
        return _tables_bytes(sizes, sizes.orbital_part)

    @classmethod
    def density_bytes(cls, sizes: Sizes) -> float:
        """A region needs all bands, but only around it."""
        near = functions_reached(sizes, sizes.n_own_atoms, _cutoff(sizes))
        return _tables_bytes(sizes, near / _functions_on_tiles(sizes))

    @classmethod
    def operator_bytes(cls, sizes: Sizes, spare_bytes: float) -> float:
        return position_rows_bytes(sizes) + position_bytes(sizes)


def _cutoff(sizes: Sizes) -> float:
    return cast(BasisSpace, sizes.orbitals.space).cutoff


def _functions_on_tiles(sizes: Sizes) -> float:
    n_atoms = len(sizes.orbitals.atoms) / sizes.n_atom_groups
    return functions_reached(sizes, n_atoms, _cutoff(sizes))


def _tables_bytes(sizes: Sizes, part: float) -> float:
    """This `part` of the own coefficients; and a round's table, or that part of the tiles'."""
    orbitals = sizes.orbitals
    shape = (sizes.n_k_groups, sizes.n_atom_groups)
    n_rounds = count_rounds(orbitals, sizes.n_bands, shape, sizes.numerics.precision)
    row_bytes = sizes.row_bytes
    own = orbitals.space.size(0) * row_bytes / sizes.n_atom_groups
    whole = own + orbitals.projectors.starts[-1] * row_bytes / sizes.n_atom_groups
    transit = 2 * min(ROWS_PER_PRODUCT * row_bytes, whole)
    if len(orbitals.mesh) > 1:
        transit = 2 * whole / n_rounds
    on_tiles = part * _functions_on_tiles(sizes) * row_bytes
    return part * own + max(whole / n_rounds + transit, on_tiles)


def _coefficients(mesh: Mesh, c_MRn: Array, rows: Array, tile: Tile) -> Coefficients:
    """The coefficients [function, R and orbital] on the tile's image in each cell R."""
    if len(mesh) == 1 and not mesh.shift.any():
        return Coefficients(c_MRn[:, 0], rows)
    cells_MRc = tile.basis.cells[:, None] + mesh.cells
    found_MR = mesh.find_cell(cells_MRc)
    local_MRn = c_MRn[rows[:, None], found_MR]
    if mesh.shift.any():
        local_MRn *= bloch_phase((cells_MRc - mesh.cells[found_MR]) @ mesh.kpoints[0])[:, :, None]
    return Coefficients(local_MRn.reshape(len(rows), -1))


def _parts(tile: Tile, c: Coefficients, quadrature: Quadrature, thinned: bool) -> Iterator[_Part]:
    """The columns x count cells and orbitals."""
    charge_x = tile.basis.rough_charges(c)
    if not thinned:
        yield _Part(EVERY, tile.basis, np.flatnonzero(charge_x > NEGLIGIBLE))
        return

    def sampled(points: Array, chosen_x: Array) -> _Part:
        factor = (len(tile.index_p) / max(len(points), 1)) ** (1 / 2)
        return _Part(points, tile.basis.sample(points, factor), np.flatnonzero(chosen_x))

    yield _Part(EVERY, tile.basis, np.flatnonzero(charge_x > NEAR))
    points = np.flatnonzero(quadrature.sublattice(tile.index_p))
    yield sampled(points, (charge_x <= NEAR) & (charge_x > FAR))
    yield sampled(points[THINNING // 2 :: THINNING], charge_x <= FAR)

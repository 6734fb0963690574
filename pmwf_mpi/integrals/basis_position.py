"""The matrices Z^k_g of orbitals in an atomic basis: C^k† (Z_μν C^{k+G})."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pmwf_mpi.common.arrays import (
    Array,
    bloch_phase,
    ceil_div,
    number_type,
    product,
    ranges,
)
from pmwf_mpi.crystal.lattice import Stencil, compact_groups
from pmwf_mpi.integrals.tiles import OwnTiles, Tile
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.stream import components_in_rows, gather_rows
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.grid import ProcessGrid
from pmwf_mpi.parallel.neighbours import Neighbours
from pmwf_mpi.parallel.products import summed_overlaps

# Neighbouring tiles share most functions, so their matrices are added before they are applied.
TILES_PER_BRICK = 10
# At Γ, a rank with up to this many functions adds them all.
FUNCTIONS_IN_ONE_BRICK = 1200


class _Brick(NamedTuple):
    """The functions on some tiles, and the real and imaginary part of each Z_μν over those."""

    index_M: Array
    cells_Mc: Array
    z_zMM: Array


@collective
def position_rows(
    orbitals: BlochOrbitals, bands: BandSet, processes: ProcessGrid, tiles: OwnTiles, atoms: Array
) -> Array:
    """This rank's rows of Z, as [q, g, b, b], from each rank's `tiles` and `atoms`' PAW terms."""
    projectors = orbitals.projectors
    dtype = number_type(tiles.precision, real=False)
    paw = ranges(projectors.starts[atoms], projectors.starts[atoms + 1])
    wanted = np.r_[tiles.functions, tiles.space.starts[-1] + paw]
    c_qxb = gather_rows(orbitals, bands, processes, wanted, tiles.precision).swapaxes(0, 1)
    neighbours = Neighbours(processes, orbitals.neighbours(1))
    nearby_kxb = neighbours.alltoall(c_qxb)
    neighbours.free()

    own_qc = orbitals.mesh.kpoints[processes.own_kpoints]
    nearby_kc = orbitals.mesh.kpoints[neighbours.needed]
    applied_gqxb = np.zeros((len(neighbours.place_gq), *c_qxb.shape), dtype)
    n_bricks = max(1, ceil_div(len(tiles.numbers), TILES_PER_BRICK))
    at_gamma = not orbitals.mesh.kpoints.any()
    groups = compact_groups(tiles.centres_tv, np.ones(len(tiles.numbers)), n_bricks)
    bricks: Iterator[_Brick] = (_brick(orbitals.stencil, tiles, one, at_gamma) for one in groups)
    if at_gamma and len(tiles.functions) <= FUNCTIONS_IN_ONE_BRICK:
        bricks = iter([_whole_brick(orbitals.stencil, tiles)])
    for brick in bricks:
        rows = np.searchsorted(wanted, brick.index_M)
        if not len(rows) or not len(own_qc):
            continue
        distinct, fold = _folding(rows, dtype)
        bra_phase_Mq = bloch_phase(-brick.cells_Mc @ own_qc.T).astype(dtype)
        for g, ahead_q in enumerate(neighbours.place_gq):
            ket_Mqb = nearby_kxb[ahead_q[None], rows[:, None]]
            if not orbitals.real:
                ket_Mqb *= bloch_phase(brick.cells_Mc @ nearby_kc[ahead_q].T)[:, :, None]
            ket_Mx = ket_Mqb.reshape(len(rows), -1)
            real_Mx, imaginary_Mx = product(brick.z_zMM[2 * g : 2 * g + 2], ket_Mx)
            if orbitals.real and len(distinct) == len(rows):  # no phases, and no images
                applied_gqxb[g, 0].real[rows] += real_Mx
                applied_gqxb[g, 0].imag[rows] += imaginary_Mx
                continue
            applied_Mqb = (real_Mx + 1j * imaginary_Mx).reshape(ket_Mqb.shape)
            applied_Mqb *= bra_phase_Mq[:, :, None]
            folded_Mx = fold @ applied_Mqb.reshape(ket_Mx.shape)
            folded_Mqb = folded_Mx.reshape(len(distinct), *ket_Mqb.shape[1:])
            applied_gqxb[g][:, distinct] += folded_Mqb.swapaxes(0, 1)

    paw_rows = slice(len(tiles.functions), None)
    sites_iv = orbitals.atoms.positions[projectors.owners[paw]]
    phase_ig = orbitals.stencil.phases(sites_iv).astype(dtype)
    n_own_bands = len(range(len(bands))[processes.own_rows(len(bands))])
    z_qgbb = np.empty((len(own_qc), len(applied_gqxb), n_own_bands, len(bands)), dtype)
    weighted_kbi = projectors.weighted(nearby_kxb[:, paw_rows].swapaxes(1, 2), atoms)
    weighted_kib = np.ascontiguousarray(weighted_kbi.swapaxes(1, 2))
    del weighted_kbi
    for g, ahead_q in enumerate(neighbours.place_gq):
        np.multiply(weighted_kib[ahead_q], phase_ig[:, g, None], out=applied_gqxb[g, :, paw_rows])
        bra_qxb = components_in_rows(c_qxb, orbitals.n_components)
        ket_qxb = components_in_rows(applied_gqxb[g], orbitals.n_components)
        z_qgbb[:, g] = summed_overlaps(processes.along_atoms, bra_qxb, ket_qxb)
    return z_qgbb


def _folding(rows: Array, dtype: np.dtype) -> tuple[Array, sparse.csr_array]:
    """The distinct rows, and the matrix that adds up the images of each."""
    distinct, place = np.unique(rows, return_inverse=True)
    entries = (np.ones(len(rows), dtype), (place, np.arange(len(rows))))
    return distinct, sparse.csr_array(entries, (len(distinct), len(rows)))


def _brick(stencil: Stencil, tiles: OwnTiles, group: Array, at_gamma: bool) -> _Brick:
    """A function is named by its index and its cell. At Γ alone, its images count as one."""
    members = list(tiles.each(group))
    names = [np.c_[tile.basis.index, tile.basis.cells * (not at_gamma)] for tile in members]
    names_Mx, places = np.unique(
        np.vstack([np.zeros((0, 4), int), *names]), axis=0, return_inverse=True
    )
    edges = np.cumsum([len(tile.basis.index) for tile in members], dtype=int)
    placed = zip(members, np.split(places.ravel(), edges), strict=False)
    z_zMM = _matrices(stencil, placed, len(names_Mx), tiles.precision)
    return _Brick(names_Mx[:, 0], names_Mx[:, 1:], z_zMM)


def _whole_brick(stencil: Stencil, tiles: OwnTiles) -> _Brick:
    """At Γ. The functions are known beforehand, so the tiles need not be held."""
    index_M = tiles.functions
    placed = ((tile, np.searchsorted(index_M, tile.basis.index)) for tile in tiles.each())
    z_zMM = _matrices(stencil, placed, len(index_M), tiles.precision)
    return _Brick(index_M, np.zeros((len(index_M), 3), int), z_zMM)


def _matrices(
    stencil: Stencil, placed: Iterable[tuple[Tile, Array]], n_functions: int, precision: np.dtype
) -> Array:
    """From tiles, each with the places of its functions."""
    half_zMM = np.zeros((2 * len(stencil.weights), n_functions, n_functions), precision)
    for tile, place_M in placed:
        waves_zp = stencil.phases(tile.positions_pv).view(float).T.astype(precision, "C")
        tile.basis.add_half(half_zMM, place_M, waves_zp)
    for half_MM in half_zMM:
        half_MM += half_MM.T
    return half_zMM

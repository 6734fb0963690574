"""The matrices Z_μν of exp(-iG·r) between basis functions, over groups of tiles."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pmwf_mpi.common.arrays import Array, ceil_div
from pmwf_mpi.crystal.lattice import Stencil, compact_groups
from pmwf_mpi.integrals.tiles import OwnTiles, Tile
from pmwf_mpi.orbitals.basis import BasisSpace
from pmwf_mpi.parallel.products import mirrored

# Neighbouring tiles share most functions, so their matrices are added before they are applied.
TILES_PER_BRICK = 10
# At Γ, a rank with up to this many functions adds them all.
FUNCTIONS_IN_ONE_BRICK = 1200
# A brick whose empty blocks are skipped does better with more.
FUNCTIONS_IN_WIDE_BRICK = 2400
# So many neighbouring functions are applied together, to those that any of them overlaps.
ROWS_AT_ONCE = 64


class Brick(NamedTuple):
    """The functions on some tiles, and the real and imaginary part of each Z_μν over those."""

    index_M: Array
    cells_Mc: Array
    z_zMM: Array


def bricks(stencil: Stencil, tiles: OwnTiles, at_gamma: bool) -> Iterator[Brick]:
    """Their sum is Z_μν over all the tiles."""
    if at_gamma and len(tiles.functions) <= FUNCTIONS_IN_ONE_BRICK:
        yield from wide_bricks(stencil, tiles)
        return
    n_bricks = max(1, ceil_div(len(tiles.numbers), TILES_PER_BRICK))
    for group in compact_groups(tiles.centres_tv, np.ones(len(tiles.numbers)), n_bricks):
        yield _brick(stencil, tiles, group, at_gamma)


def wide_bricks(stencil: Stencil, tiles: OwnTiles, group: Array | None = None) -> Iterator[Brick]:
    """The same at Γ, for `overlapping`. The functions are known beforehand, so no tile is held."""
    if group is None:
        group = np.arange(len(tiles.numbers))
    index_M = tiles.functions_on(group)
    if len(index_M) > FUNCTIONS_IN_WIDE_BRICK and len(group) > TILES_PER_BRICK:
        for half in compact_groups(tiles.centres_tv[group], np.ones(len(group)), 2):
            yield from wide_bricks(stencil, tiles, group[half])
        return
    placed = ((tile, np.searchsorted(index_M, tile.basis.index)) for tile in tiles.each(group))
    cells_Mc = np.zeros((len(index_M), 3), int)
    yield Brick(index_M, cells_Mc, _matrices(stencil, placed, len(index_M), tiles.precision))


def overlapping(brick: Brick, space: BasisSpace) -> Iterator[tuple[Array, Array]]:
    """Groups of a brick's rows, each with the columns in which it has elements."""
    filled_MM = np.logical_or(*brick.z_zMM[:2])  # a wave is nowhere zero
    used = np.flatnonzero(filled_MM.any(axis=1))
    cell_cv = space.grid.cell
    reduced_Mc = space.positions[space.owners[brick.index_M[used]]] @ np.linalg.inv(cell_cv)
    n_groups = 1 + len(used) // ROWS_AT_ONCE
    for group in compact_groups(reduced_Mc % 1 @ cell_cv, np.ones(len(used)), n_groups):
        yield used[group], np.flatnonzero(filled_MM[used[group]].any(axis=0))


def _brick(stencil: Stencil, tiles: OwnTiles, group: Array, at_gamma: bool) -> Brick:
    """A function is named by its index and its cell. At Γ alone, its images count as one."""
    members = list(tiles.each(group))
    names = [np.c_[tile.basis.index, tile.basis.cells * (not at_gamma)] for tile in members]
    names_Mx, places = np.unique(
        np.vstack([np.zeros((0, 4), int), *names]), axis=0, return_inverse=True
    )
    edges = np.cumsum([len(tile.basis.index) for tile in members], dtype=int)
    placed = zip(members, np.split(places.ravel(), edges), strict=False)
    z_zMM = _matrices(stencil, placed, len(names_Mx), tiles.precision)
    return Brick(names_Mx[:, 0], names_Mx[:, 1:], z_zMM)


def _matrices(
    stencil: Stencil, placed: Iterable[tuple[Tile, Array]], n_functions: int, precision: np.dtype
) -> Array:
    """From tiles, each with the places of its functions."""
    half_zMM = np.zeros((2 * len(stencil.weights), n_functions, n_functions), precision)
    for tile, place_M in placed:
        waves_zp = stencil.waves(tile.positions_pv, precision)
        tile.basis.add_half(half_zMM, place_M, waves_zp)
    for half_qMM in half_zMM[:, None]:  # one at a time, since each takes a copy
        half_qMM[:] = mirrored(np.add, half_qMM, half_qMM)
    return half_zMM

"""The matrices Z_μν of exp(-iG·r) between basis functions, over groups of tiles."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from pmwf_mpi.common.arrays import Array, ceil_div
from pmwf_mpi.crystal.lattice import Stencil, compact_groups
from pmwf_mpi.integrals.tiles import OwnTiles, Tile

# Neighbouring tiles share most functions, so their matrices are added before they are applied.
TILES_PER_BRICK = 10
# At Γ, a rank with up to this many functions adds them all.
FUNCTIONS_IN_ONE_BRICK = 1200


class Brick(NamedTuple):
    """The functions on some tiles, and the real and imaginary part of each Z_μν over those."""

    index_M: Array
    cells_Mc: Array
    z_zMM: Array


def bricks(stencil: Stencil, tiles: OwnTiles, at_gamma: bool) -> Iterator[Brick]:
    """Their sum is Z_μν over all the tiles."""
    if at_gamma and len(tiles.functions) <= FUNCTIONS_IN_ONE_BRICK:
        yield _whole_brick(stencil, tiles)
        return
    n_bricks = max(1, ceil_div(len(tiles.numbers), TILES_PER_BRICK))
    for group in compact_groups(tiles.centres_tv, np.ones(len(tiles.numbers)), n_bricks):
        yield _brick(stencil, tiles, group, at_gamma)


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


def _whole_brick(stencil: Stencil, tiles: OwnTiles) -> Brick:
    """At Γ. The functions are known beforehand, so the tiles need not be held."""
    index_M = tiles.functions
    placed = ((tile, np.searchsorted(index_M, tile.basis.index)) for tile in tiles.each())
    z_zMM = _matrices(stencil, placed, len(index_M), tiles.precision)
    return Brick(index_M, np.zeros((len(index_M), 3), int), z_zMM)


def _matrices(
    stencil: Stencil, placed: Iterable[tuple[Tile, Array]], n_functions: int, precision: np.dtype
) -> Array:
    """From tiles, each with the places of its functions."""
    half_zMM = np.zeros((2 * len(stencil.weights), n_functions, n_functions), precision)
    for tile, place_M in placed:
        waves_zp = stencil.waves(tile.positions_pv, precision)
        tile.basis.add_half(half_zMM, place_M, waves_zp)
    for half_MM in half_zMM:
        half_MM += half_MM.T
    return half_zMM

"""Walking over the cell in small tiles, for integrals over orbitals in an atomic basis."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pmwf_mpi.common.arrays import Array, batches
from pmwf_mpi.crystal.lattice import Images, compact_groups
from pmwf_mpi.orbitals.basis import BasisSpace
from pmwf_mpi.orbitals.local_basis import LocalBasis
from pmwf_mpi.parallel.comm import Comm

# Small steps are several times as fast in a row as between large products, which empty the caches.
TILES_AT_ONCE = 32


@dataclass
class Tile:
    """Points and their positions, and the basis functions there, times √dV."""

    index_p: Array
    positions_pv: Array
    basis: LocalBasis


class OwnTiles:
    """A compact share of the tiles, equal in points, and the `functions` that reach them.

    With `around`, only the tiles within `cutoff` of these atoms. `halved` ones may have only
    every other point.
    """

    def __init__(
        self,
        space: BasisSpace,
        comm: Comm,
        precision: np.dtype,
        around: Array | None = None,
        cutoff: float = 0.0,
        halved: bool = False,
    ) -> None:
        self.space = space
        self.precision = precision
        self._quadrature = space.quadrature
        if halved:
            self._quadrature = space.quadrature.halved()
        tiles = self._quadrature.tiles()
        radius = float(tiles.radii.max())
        reached_t = _distances(space.images(radius), tiles.centres) < space.cutoff + tiles.radii
        if around is not None:
            grid = space.grid
            sites = Images(space.positions[around], grid.cell, grid.periodic, cutoff + radius)
            reached_t &= _distances(sites, tiles.centres) < cutoff + tiles.radii
        used = np.flatnonzero(reached_t)
        shares = compact_groups(tiles.centres[used], tiles.sizes[used], comm.size)
        self.numbers = used[shares[comm.rank]]
        self.centres_tv = tiles.centres[self.numbers]
        self._radius = radius
        self.functions = space.functions_near(self.centres_tv, radius)

    def functions_on(self, chosen: Array) -> Array:
        """Those that may reach some of these tiles."""
        if len(chosen) == len(self.numbers):
            return self.functions
        return self.space.functions_near(self.centres_tv[chosen], self._radius)

    def each(self, chosen: Array | slice = slice(None)) -> Iterator[Tile]:
        quadrature = self._quadrature
        numbers = self.numbers[chosen]
        for some in batches(0, len(numbers), TILES_AT_ONCE):
            index_tp = [quadrature.tile(number) for number in numbers[some]]
            positions_tpv = [quadrature.positions(index_p) for index_p in index_tp]
            surroundings_t = [
                self.space.surroundings(centre_v, positions_pv - centre_v, self.precision)
                for centre_v, positions_pv in zip(
                    self.centres_tv[chosen][some], positions_tpv, strict=True
                )
            ]
            for index_p, positions_pv, near in zip(
                index_tp, positions_tpv, surroundings_t, strict=True
            ):
                root_p = np.sqrt(quadrature.volumes(index_p)).astype(self.precision)
                basis = self.space.local_basis(near, root_p)
                if len(basis.index):
                    yield Tile(index_p, positions_pv, basis)


def _distances(images: Images, points_tv: Array) -> Array:
    _, vectors_tjv = images.nearest(points_tv)
    return np.linalg.norm(vectors_tjv[:, 0], axis=1)

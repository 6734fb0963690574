"""The localized orbitals as the atoms see them: y(R) = (1/N_k) Σ_k exp(ik·R) U^k B^kᵀ."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, product, squared, with_precision
from ..parallel.grid import ProcessGrid
from .clusters import Cluster, Clusters


@dataclass
class Patch:
    """The orbitals `own` on the images R of a cluster's atoms.

    y is [R, orbital, r], and q is the charge Q^{A,R}_nn as [R, orbital, atom]. `listed` joins
    the `own` of all k-groups; it is a slice if it holds every orbital.
    """

    cluster: Cluster
    factor: Array
    listed: Array | slice
    own: Array
    y: Array
    q: Array


class Amplitudes:
    """With a `threshold`, a cluster sees only the orbitals that had more charge on one atom."""

    def __init__(
        self, clusters: Clusters, grid: ProcessGrid, atoms: int, threshold: float | None
    ) -> None:
        self.clusters, self.grid, self.threshold = clusters, grid, threshold
        self._atoms = atoms
        self._seen: dict[int, Array] = {}
        self._listed: dict[int, Array] = {}  # for each cluster, by its first atom

    def patches(self, u: Array, refresh: bool = False) -> Iterator[Patch]:
        """With `refresh`, look at every amplitude, and renew the lists.

        In double precision, the patches then leave out only charges so far below the threshold
        that their terms in the gradient are a few thousandths of the tolerance. Charges near
        the threshold keep the blocks' precision, and come as a patch of their own.
        """
        if refresh and self.threshold is not None:
            yield from self._scan(u, self.threshold)
            return
        for cluster, factor in self.clusters:
            yield self._patch(cluster, factor, u, self._listed.get(cluster.atoms[0], slice(None)))

    def _see(self, cluster: Cluster, seen: Array) -> None:
        self._seen.update(zip(cluster.atoms, seen, strict=True))
        self._listed[cluster.atoms[0]] = np.flatnonzero(seen.any(axis=0))

    def _patch(self, cluster: Cluster, factor: Array, u: Array, listed: Array | slice) -> Patch:
        factor, orbitals = with_precision(factor, u.dtype), np.arange(u.shape[1])[listed]
        rows = u if isinstance(listed, slice) else u.take(listed, axis=1)
        y = self.grid.to_cells(product(rows, factor.swapaxes(1, 2)), axis=1)
        own = orbitals[self.grid.columns(len(orbitals))]
        return Patch(cluster, factor, listed, own, y, _charges(cluster, y))

    def _scan(self, u: Array, threshold: float) -> Iterator[Patch]:
        """Products with all of U, in the blocks' precision and for several clusters at once."""
        grid, scanned = self.grid, with_precision(u, self.clusters.dtype)
        single = np.finfo(u.dtype).bits == 32
        own = np.arange(u.shape[1])[grid.columns(u.shape[1])]
        for stack in self.clusters.stacks(rows=500):
            factors = np.concatenate([factor for _, factor in stack], axis=1)
            rest = grid.to_cells(product(scanned, factors.swapaxes(1, 2)), axis=1)
            for cluster, factor in stack:
                y, rest = np.split(rest, [factor.shape[1]], axis=2)
                q = _charges(cluster, y)
                by_atom = np.ascontiguousarray(q.max(axis=0).T)  # NumPy reduces short rows slowly
                self._see(cluster, grid.along_k.join(by_atom > threshold, axis=1))
                peaks = by_atom.max(axis=0)
                kept = peaks > (threshold if single else threshold / 10)
                if scanned is not u:
                    bright = peaks > 10 * threshold
                    yield self._patch(cluster, factor, u, grid.along_k.join(own[bright]))
                    kept &= ~bright
                listed = grid.along_k.join(own[kept])
                yield Patch(cluster, factor, listed, own[kept], y[:, kept], q[:, kept])

    def get_screen(self, orbitals: int) -> Array | None:
        """The lists of all atoms, as packed bits [atom, orbital]."""
        if not self.grid.world.largest(len(self._seen)):
            return None
        screen = np.zeros((self._atoms, -(-orbitals // 8)), np.uint8)
        for atom, seen in self._seen.items():
            screen[atom] = np.packbits(seen)
        return self.grid.along_atoms.reduce(screen, "BOR")

    def set_screen(self, screen: Array, orbitals: int) -> None:
        for cluster in self.clusters.all:
            seen = np.unpackbits(screen[cluster.atoms], axis=1, count=orbitals)
            self._see(cluster, seen.astype(bool))


def _charges(cluster: Cluster, y: Array) -> Array:
    return product(squared(y), with_precision(cluster.metric, y.dtype))

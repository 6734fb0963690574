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

    def patches(self, u: Array, refresh: bool = False) -> Iterator[Patch]:
        """With `refresh`, compute every amplitude, and renew the lists.

        The patches then leave out charges below a thousandth of the threshold, whose terms in
        any gradient are below rounding.
        """
        grid, everything = self.grid, np.arange(u.shape[1])
        for cluster, factor in self.clusters:
            listed: Array | slice = slice(None)
            if not refresh and cluster.atoms[0] in self._seen:
                listed = np.flatnonzero(np.any([self._seen[a] for a in cluster.atoms], axis=0))
            factor = with_precision(factor, u.dtype)
            y = grid.to_cells(product(u[:, listed], factor.swapaxes(1, 2)), axis=1)
            own = everything[listed][grid.columns(len(everything[listed]))]
            q = product(squared(y), with_precision(cluster.metric, u.dtype))
            if refresh and self.threshold is not None:
                peaks = q.max(axis=0)
                seen = grid.along_k.join(peaks > self.threshold).T
                self._seen.update(zip(cluster.atoms, seen, strict=True))
                kept = (peaks > self.threshold / 1000).any(axis=1)
                own, y, q = own[kept], y[:, kept], q[:, kept]
                listed = grid.along_k.join(own)
            yield Patch(cluster, factor, listed, own, y, q)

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
            seen = np.unpackbits(screen[cluster.atoms], axis=1, count=orbitals).astype(bool)
            self._seen.update(zip(cluster.atoms, seen, strict=True))

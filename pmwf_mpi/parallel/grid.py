"""The grid of ranks, k-groups × atom-groups, and the transform between k and R on it."""

import numpy as np
from scipy import fft

from ..arrays import Array, share, with_precision, work
from ..crystal.mesh import Mesh
from .comm import Comm


def choose_shape(ranks: int, kpoints: int, atoms: int, k_blind: float) -> tuple[int, int]:
    """The numbers of k-groups and atom-groups that give the busiest rank the least work.

    `k_blind` is the work for one atom that every k-group repeats, in units of the work for one
    atom at one k-point. Ties go to more k-groups, which hold fewer copies of W.
    """

    def cost(groups: int) -> float:
        return (-(-kpoints // groups) + k_blind) * -(-atoms // (ranks // groups))

    groups = min((n for n in range(ranks, 0, -1) if ranks % n == 0), key=cost)
    return groups, ranks // groups


class ProcessGrid:
    """`along_atoms` joins the ranks of one k-group, and `along_k` those of one atom-group."""

    def __init__(self, world: Comm, shape: tuple[int, int], mesh: Mesh) -> None:
        self.world, self.shape, self.mesh = world, shape, mesh
        k_group, atom_group = divmod(world.rank, shape[1])
        self.along_atoms = world.split(k_group)
        self.along_k = world.split(atom_group)
        self.kpoints = np.arange(len(mesh))[share(len(mesh), shape[0], k_group)]

    def free(self) -> None:
        self.along_atoms.free()
        self.along_k.free()

    def rows(self, count: int) -> slice:
        """This rank's rows of a matrix that its k-group shares."""
        return share(count, self.along_atoms.size, self.along_atoms.rank)

    def columns(self, count: int) -> slice:
        """The part of the split axis that `to_cells` leaves on this rank."""
        return share(count, self.along_k.size, self.along_k.rank)

    def to_cells(self, a_k: Array, axis: int) -> Array:
        """a(R) = (1/N_k) Σ_k exp(ik·R) a^k: from own k to all R, split along `axis` instead."""
        a = self.along_k.exchange(np.array_split(a_k, self.along_k.size, axis))
        if len(self.mesh) == 1:
            return a
        return self._transform(a, inverse=True) * self._twist(a)

    def to_kpoints(self, a_r: Array, axis: int) -> Array:
        """a^k = Σ_R exp(-ik·R) a(R), the inverse of `to_cells`."""
        if len(self.mesh) > 1:
            a_r = self._transform(a_r * self._twist(a_r).conj(), inverse=False)
        return self.along_k.exchange(np.array_split(a_r, self.along_k.size), axis)

    def _twist(self, like: Array) -> Array:
        return with_precision(self.mesh.twist, like.dtype).reshape(-1, *[1] * (like.ndim - 1))

    def _transform(self, a: Array, inverse: bool) -> Array:
        work.flops += int(5 * a.size * np.log2(len(a)))
        cube = a.reshape(*self.mesh.size, a[0].size)
        return (fft.ifftn if inverse else fft.fftn)(cube, axes=(0, 1, 2)).reshape(a.shape)

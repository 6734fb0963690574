"""The grid of ranks, k-groups × atom-groups, and the transform between k and R on it."""

from collections.abc import Callable
from math import isqrt

import numpy as np
import scipy

from pmwf_mpi.common.arrays import Array, ceil_div, share, with_precision, work
from pmwf_mpi.crystal.mesh import Mesh
from pmwf_mpi.parallel.comm import Comm, collective

# Teams of fewer ranks in all would save no traffic.
FEWEST_IN_TEAMS = 6


def choose_shape(n_ranks: int, n_kpoints: int, n_atoms: int, k_blind: float) -> tuple[int, int]:
    """The numbers of k-groups and atom-groups that give the busiest rank the least work.

    `k_blind` is the work for one atom that every k-group repeats, in units of the work for one
    atom at one k-point. Ties go to more k-groups, whose products send nothing.
    """

    def cost(k_groups: int) -> float:
        own_kpoints = ceil_div(n_kpoints, k_groups)
        own_atoms = ceil_div(n_atoms, n_ranks // k_groups)
        return (own_kpoints + k_blind) * own_atoms

    divisors = [n for n in range(n_ranks, 0, -1) if n_ranks % n == 0]
    k_groups = min(divisors, key=cost)
    return k_groups, n_ranks // k_groups


def team_size(n_ranks: int) -> int:
    """The largest divisor up to the square root."""
    if n_ranks < FEWEST_IN_TEAMS:
        return 1
    return max(size for size in range(1, isqrt(n_ranks) + 1) if n_ranks % size == 0)


class ProcessGrid:
    """`along_atoms` joins the ranks of one k-group, and `along_k` those of one atom-group.

    For matrix products, a k-group is cut into teams; `peers` have the same place in theirs.
    """

    @collective
    def __init__(self, world: Comm, shape: tuple[int, int], mesh: Mesh) -> None:
        self.world = world
        self.shape = shape
        self.mesh = mesh
        k_group, atom_group = divmod(world.rank, shape[1])
        self.along_atoms = world.split(k_group)
        self.along_k = world.split(atom_group)
        team, member = divmod(atom_group, team_size(shape[1]))
        self.team = self.along_atoms.split(team)
        self.peers = self.along_atoms.split(member)
        self.own_k_slice = share(len(mesh), shape[0], k_group)
        self.own_kpoints = np.arange(len(mesh))[self.own_k_slice]

    def free(self) -> None:
        for comm in (self.team, self.peers, self.along_atoms, self.along_k):
            comm.free()

    def own_rows(self, count: int) -> slice:
        """This rank's rows of a matrix that its k-group shares."""
        return share(count, self.along_atoms.size, self.along_atoms.rank)

    def own_columns(self, count: int) -> slice:
        """The part of the split axis that `to_cells` leaves on this rank."""
        return share(count, self.along_k.size, self.along_k.rank)

    @collective
    def to_cells(self, a_q: Array, axis: int) -> Array:
        """a(R) = (1/N_k) Σ_k exp(ik·R) a^k: from own k to all R, split along `axis` instead."""
        a_k = self.along_k.alltoall(np.array_split(a_q, self.along_k.size, axis))
        if len(self.mesh) == 1:
            return a_k
        a_R = self._transform(a_k, scipy.fft.ifftn)
        if self.mesh.kpoints[0].any():
            a_R *= self._twist(a_R)
        return a_R

    @collective
    def to_kpoints(self, a_R: Array, axis: int) -> Array:
        """a^k = Σ_R exp(-ik·R) a(R), the inverse of `to_cells`."""
        a_k = a_R
        if len(self.mesh) > 1:
            if self.mesh.kpoints[0].any():
                a_R = a_R * self._twist(a_R).conj()
            a_k = self._transform(a_R, scipy.fft.fftn)
        return self.along_k.alltoall(np.array_split(a_k, self.along_k.size), axis)

    def _twist(self, like: Array) -> Array:
        """The phases of a shifted mesh, shaped to multiply the first axis of `like`."""
        twist_R = with_precision(self.mesh.twist, like.dtype)
        return np.expand_dims(twist_R, tuple(range(1, like.ndim)))

    def _transform(self, a: Array, transform: Callable[..., Array]) -> Array:
        work.flops += int(5 * a.size * np.log2(len(a)))
        cube = a.reshape(*self.mesh.size, a[0].size)
        return transform(cube, axes=(0, 1, 2)).reshape(a.shape)

"""Periodic images, and the vectors and weights of the periodic position operator."""

from dataclasses import dataclass
from itertools import combinations, product

import numpy as np
from ase.geometry import minkowski_reduce
from numpy.typing import DTypeLike
from scipy.spatial import cKDTree

from pmwf_mpi.common.arrays import Array, bloch_phase

# Dot products below this fraction of the cell's squared size are right angles with rounding errors.
RIGHT_ANGLE = 1e-9


@dataclass(frozen=True)
class Stencil:
    """Vectors G_α (1/Å) and weights w_α (Å²) with Σ_α w_α G_α G_αᵀ = 4π²·1.

    They give the position in a periodic cell through Z^α = ⟨exp(-iG_α·r)⟩: Resta, Phys. Rev.
    Lett. 80, 1800 (1998), and for any cell Silvestrelli, Phys. Rev. B 59, 9703 (1999).
    """

    vectors: Array
    weights: Array

    @property
    def shares(self) -> Array:
        """g_α = w_α / Σw."""
        return self.weights / self.weights.sum()

    def phases(self, positions_xv: Array) -> Array:
        """exp(-iG_α·r), with α as the last axis."""
        return bloch_phase(positions_xv @ self.vectors.T / (-2 * np.pi))

    def waves(self, positions_pv: Array, precision: DTypeLike) -> Array:
        """The real and the imaginary part of each exp(-iG_α·r), as [z, p]."""
        angle_gp = (self.vectors @ positions_pv.T).astype(precision)
        waves_zp = np.empty((2 * len(angle_gp), len(positions_pv)), precision)
        np.cos(angle_gp, out=waves_zp[::2])
        np.sin(-angle_gp, out=waves_zp[1::2])
        return waves_zp

    def centres(self, z_ng: Array, near_nv: Array) -> Array:
        """r - Σ_α w_α G_α arg(Z^α_nn exp(iG_α·r)) / 4π², with r close to the centre."""
        angles_ng = np.angle(z_ng / self.phases(near_nv))
        return near_nv - (angles_ng * self.weights) @ self.vectors / (4 * np.pi**2)


def selling_stencil(supercell_cv: Array) -> Stencil:
    """The stencil of an obtuse superbase a_0..a_3, whose weights are never negative.

    Each pair i < j gives w = -a_i·a_j and the reciprocal vector normal to the other two.
    """
    reduced_cv = np.array(minkowski_reduce(supercell_cv)[0])
    tolerance = RIGHT_ANGLE * (reduced_cv**2).sum()
    base_xv = _obtuse_superbase(reduced_cv, tolerance)
    dots_xx = base_xv @ base_xv.T
    vectors = []
    weights = []
    for i, j in combinations(range(4), 2):
        weight = -dots_xx[i, j]
        if weight > tolerance:
            first_v, second_v = np.delete(base_xv, [i, j], axis=0)
            normal_v = np.cross(first_v, second_v)
            vectors.append(2 * np.pi * normal_v / (normal_v @ base_xv[i]))
            weights.append(weight)
    return Stencil(np.array(vectors), np.array(weights))


def _obtuse_superbase(cell_cv: Array, tolerance: float) -> Array:
    """Four vectors that span the lattice, add up to zero, and make no acute angle.

    Selling, J. Reine Angew. Math. 77, 143 (1874); Conway and Sloane, Proc. R. Soc. Lond. A 436,
    55 (1992).
    """
    base_xv = np.vstack([cell_cv, -cell_cv.sum(axis=0)])
    while True:
        dots_xx = np.triu(base_xv @ base_xv.T, 1)
        if not dots_xx.max() > tolerance:
            return base_xv
        i, j = divmod(int(dots_xx.argmax()), 4)
        others = [m for m in range(4) if m not in (i, j)]
        base_xv[others] += base_xv[i]
        base_xv[i] *= -1


class Images:
    """Finds the periodic images of `positions` that are within `reach` of any point."""

    def __init__(self, positions: Array, cell: Array, periodic: Array, reach: float) -> None:
        self._cell_cv = cell
        self._inverse_vc = np.linalg.inv(cell)
        self._periodic_c = periodic

        # Queries are folded into the home cell, so the images in a margin around it are enough.
        margin_c = reach * np.linalg.norm(self._inverse_vc, axis=0)
        counts_c = np.ceil(margin_c).astype(int) * periodic
        steps = [range(-count, count + 1) for count in counts_c]
        steps_Rc = np.array(list(product(*steps)))
        cells_Rac = steps_Rc[:, None] - self._cell_of(positions)
        scaled_Rac = positions @ self._inverse_vc + cells_Rac
        in_margin_Rac = abs(scaled_Rac - 0.5) <= 0.5 + margin_c
        kept_Ra = (in_margin_Rac | ~periodic).all(axis=2)

        _, self._index_x = np.nonzero(kept_Ra)
        self._cells_xc = cells_Rac[kept_Ra]
        self._tree = cKDTree(scaled_Rac[kept_Ra] @ cell)

    def _cell_of(self, points_xv: Array) -> Array:
        return np.floor(points_xv @ self._inverse_vc).astype(int) * self._periodic_c

    def near(self, point_v: Array, radius: float) -> tuple[Array, Array, Array]:
        """Index, cell, and position relative to the point, of each image within `radius`."""
        cell_c = self._cell_of(point_v)
        folded_v = point_v - cell_c @ self._cell_cv
        found = self._tree.query_ball_point(folded_v, radius, return_sorted=True)
        found_x = np.array(found, int)
        cells_xc = self._cells_xc[found_x] + cell_c
        offsets_xv = self._tree.data[found_x] - folded_v
        return self._index_x[found_x], cells_xc, offsets_xv

    def nearest(self, points_pv: Array, count: int = 1) -> tuple[Array, Array]:
        """Index and relative position of the `count` nearest images, as [point, count]."""
        folded_pv = points_pv - self._cell_of(points_pv) @ self._cell_cv
        count = min(count, self._tree.n)
        _, found_px = self._tree.query(folded_pv, range(1, count + 1))
        offsets_pxv = self._tree.data[found_px] - folded_pv[:, None]
        return self._index_x[found_px], offsets_pxv


def compact_groups(positions_pv: Array, costs_p: Array, parts: int) -> list[Array]:
    """Split points into `parts` compact groups of equal cost, by recursive bisection.

    Berger and Bokhari, IEEE Trans. Comput. C-36, 570 (1987).
    """

    def split(members: Array, parts: int) -> list[Array]:
        if parts == 1 or len(members) == 0:
            return [np.sort(members)] * parts
        longest_axis = np.ptp(positions_pv[members], axis=0).argmax()
        order = np.argsort(positions_pv[members, longest_axis], kind="stable")
        members = members[order]

        # A point goes to the side that holds the middle of its cost.
        running_cost = np.cumsum(costs_p[members])
        middles = running_cost - costs_p[members] / 2
        left_parts = (parts + 1) // 2
        left_cost = running_cost[-1] * left_parts / parts
        cut = np.searchsorted(middles, left_cost, side="right")
        return split(members[:cut], left_parts) + split(members[cut:], parts - left_parts)

    return split(np.arange(len(positions_pv)), parts)

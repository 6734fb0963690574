"""From the plane waves of real orbitals to their values on a grid, by matrix products.

A real function is a sum of products of cosines and sines, one for each axis. With a real matrix
for each axis, that takes as long as an FFT, and leaves the bands side by side at each point. To
reorder an FFT's result so would take as long again.
"""

from itertools import product as every_choice
from math import prod

import numpy as np
from scipy import sparse

from pmwf_mpi.common.arrays import Array, as_real, batches, product, starts_of, work

# The cost of a point grows with the grid's edge, and beyond this one an FFT is quicker.
LONGEST_EDGE = 240
# On smaller grids the set-up would outweigh the gain.
FEWEST_POINTS = 2**16
# Columns of the last product that stay in the cache.
CACHED_COLUMNS = 2048


def products_pay(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    return dtype.kind != "c" and max(shape) <= LONGEST_EDGE and prod(shape) >= FEWEST_POINTS


class RealTransform:
    """u(r) √dV = Σ_lmn A_lmn f_l(x) f_m(y) f_n(z), with f_2g ∝ cos gθ and f_2g-1 ∝ sin gθ.

    A is kept as a plane [n, m] for each l, no larger than the sphere needs there.
    """

    def __init__(self, miller_Gc: Array, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self._shape = shape
        self._dtype = dtype
        # c(-G) = c(G)*, so half of the last axis says everything.
        self._used_G = np.flatnonzero(miller_Gc[:, 2] >= 0)
        miller_Gc = miller_Gc[self._used_G]
        cosine_Gc = 2 * abs(miller_Gc)
        counts_c = cosine_Gc.max(axis=0) + 1
        self._functions = [_functions(*sizes, dtype) for sizes in zip(shape, counts_c, strict=True)]

        self._lengths_lc = np.zeros((counts_c[0], 2), int)
        np.maximum.at(self._lengths_lc, cosine_Gc[:, 0], cosine_Gc[:, 1:] + 1)
        self._lengths_lc[1::2] = self._lengths_lc[2::2]
        self._starts_l = starts_of(self._lengths_lc.prod(axis=1))
        self._expansion = self._expand(miller_Gc)

    def _expand(self, miller_Gc: Array) -> sparse.csr_array:
        """From the parts of c to A, by exp(igθ) = cos |g|θ + i sign(g) sin |g|θ on each axis."""
        weight_G = np.where(miller_Gc[:, 2] > 0, 2, 1)
        entries = []
        for sine_c in every_choice((0, 1), repeat=3):
            n_turns = sum(sine_c)
            # Re(iᵗ c) is Re c, -Im c, -Re c and Im c.
            factor_G = (1, -1, -1, 1)[n_turns] * weight_G * (np.sign(miller_Gc) ** sine_c).prod(1)
            found = np.flatnonzero(factor_G)
            l_x, m_x, n_x = (2 * abs(miller_Gc[found]) - sine_c).T
            row_x = self._starts_l[l_x] + n_x * self._lengths_lc[l_x, 0] + m_x
            entries.append(np.array([factor_G[found], row_x, 2 * found + n_turns % 2], np.int32))
        factor_x, row_x, column_x = np.hstack(entries)
        shape = (self._starts_l[-1], 2 * len(miller_Gc))
        return sparse.csr_array((factor_x.astype(self._dtype), (row_x, column_x)), shape)

    def __call__(self, c_bG: Array) -> Array:
        """As [point, band]."""
        n_bands = len(c_bG)
        along_xl, along_ym, along_zn = self._functions
        parts_xb = as_real(c_bG.take(self._used_G, axis=1)).T.astype(self._dtype, "C")
        planes = np.split(self._expansion @ parts_xb, self._starts_l[1:-1])

        nx, ny, nz = self._shape
        half_done_lyx = np.empty((len(planes), ny, nz * n_bands), self._dtype)
        for out_yx, a_xb, (n_m, n_n) in zip(half_done_lyx, planes, self._lengths_lc, strict=True):
            a_zx = product(along_zn[:, :n_n], a_xb.reshape(n_n, n_m * n_bands))
            a_mzb = a_zx.reshape(nz, n_m, n_bands).swapaxes(0, 1)
            _product_into(out_yx, along_ym[:, :n_m], a_mzb.reshape(n_m, nz * n_bands))

        half_done_lx = half_done_lyx.reshape(len(planes), -1)
        values_xx = np.empty((nx, half_done_lx.shape[1]), self._dtype)
        for piece in batches(0, values_xx.shape[1], CACHED_COLUMNS):
            _product_into(values_xx[:, piece], along_xl, half_done_lx[:, piece])
        return values_xx.reshape(nx * ny * nz, n_bands)


def _functions(n_points: int, count: int, dtype: np.dtype) -> Array:
    """1, sin θ, cos θ, sin 2θ and so on, over √n_points, as [point, function]."""
    number_f = np.arange(count)
    angle_pf = np.outer(np.arange(n_points), (number_f + 1) // 2) * (2 * np.pi / n_points)
    values_pf = np.where(number_f % 2, np.sin(angle_pf), np.cos(angle_pf))
    return (values_pf / np.sqrt(n_points)).astype(dtype)


def _product_into(out: Array, a: Array, b: Array) -> None:
    np.matmul(a, b, out=out)
    work.flops += 2 * out.size * len(b)

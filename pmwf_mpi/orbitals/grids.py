"""Orbitals given by plane waves, or by their values on a uniform grid."""

from abc import abstractmethod
from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from pmwf_mpi.common.arrays import Array, bloch_phase, work
from pmwf_mpi.crystal.quadrature import UniformGrid, box_shape
from pmwf_mpi.crystal.symmetry import Operation
from pmwf_mpi.orbitals.real_transform import RealTransform, products_pay
from pmwf_mpi.orbitals.space import Space

# Bands are transformed together up to this many grid points, which stay in the cache.
CACHED_POINTS = 2**18

# The Miller indices of this many k-points are kept: enough for one and all its neighbours.
CACHED_KPOINTS = 16

# Packs Miller indices into one integer that sorts like them, and changes sign with them.
KEY_WEIGHTS = np.array([2**40, 2**20, 1])


class Terms(NamedTuple):
    """A matrix element as Σ_i c[bra_i]* factor_i c'[ket_i]. Neighbours stay close in the list."""

    bra: Array
    ket: Array
    factor: Array


class GridSpace(Space):
    """Coefficients of the periodic part u_k = exp(-ik·r) φ_k, with ⟨u|u'⟩ = Σ c* c'."""

    orthonormal = True
    quadrature: UniformGrid

    def __init__(self, grid: UniformGrid) -> None:
        self.grid = grid
        self.quadrature = grid

    @property
    def numbers_per_band(self) -> int:
        return self.grid.size

    @abstractmethod
    def to_grid(self, k: int, c_bx: Array, dtype: np.dtype) -> Array:
        """u(r) √dV as [band, point]."""

    def gives_columns(self, dtype: np.dtype) -> bool:
        """Whether `to_grid` keeps the bands side by side in memory."""
        return False

    @abstractmethod
    def terms(self, k: int, other: int, g_c: Array, real: bool) -> Terms:
        """⟨u_k| exp(-ig·r) |u_other⟩, for an integer vector g.

        For `real` orbitals the matrix is symmetric, and only the terms' symmetric part is right.
        """

    def on_boxes(
        self,
        kpoints_kc: Array,
        coefficients: Callable[[int], Array],
        boxes: list[list[Array]],
        dtype: np.dtype,
    ) -> list[Array]:
        sums = [np.zeros(box_shape(box)) for box in boxes]
        for k, kpoint_c in enumerate(kpoints_kc):
            u_np = self.to_grid(k, coefficients(k), dtype)
            for total, box, u_p in zip(sums, boxes, u_np, strict=True):
                u_box = u_p[self.grid.flat(box)].reshape(total.shape)
                phi_box = u_box * _wave_on_box(self.grid.shape, kpoint_c, box)
                total += phi_box.real / np.sqrt(self.grid.volume)
        return sums


class ValueSpace(GridSpace):
    """The coefficients are u(r) √dV."""

    def to_grid(self, k: int, c_bp: Array, dtype: np.dtype) -> Array:
        return c_bp.astype(dtype, copy=False)

    def size(self, k: int) -> int:
        return self.grid.size

    def terms(self, k: int, other: int, g_c: Array, real: bool) -> Terms:
        points = np.arange(self.grid.size)
        return Terms(points, points, plane_wave(self.grid.shape, -g_c))


class PlaneWaveSpace(GridSpace):
    """u(r) = V^(-1/2) Σ_G c(G) exp(iG·r), over the whole sphere of Miller indices `miller(k)`."""

    keeps_real = False

    def __init__(self, grid: UniformGrid, miller: Callable[[int], Array]) -> None:
        super().__init__(grid)
        self.miller = lru_cache(maxsize=CACHED_KPOINTS)(miller)
        self._real_transform = lru_cache(maxsize=1)(self._new_real_transform)

    def _new_real_transform(self, k: int, dtype: np.dtype) -> RealTransform:
        return RealTransform(self.miller(k), self.grid.shape, dtype)

    def gives_columns(self, dtype: np.dtype) -> bool:
        return products_pay(self.grid.shape, dtype)

    def to_grid(self, k: int, c_bG: Array, dtype: np.dtype) -> Array:
        if self.gives_columns(dtype):
            return self._real_transform(k, dtype)(c_bG).T
        transform = _SphereTransform(self.miller(k), self.grid.shape, dtype)
        values = np.empty((len(c_bG), *self.grid.shape), dtype)
        step = max(1, CACHED_POINTS // self.grid.size)
        for first in range(0, len(c_bG), step):
            batch = slice(first, first + step)
            values[batch] = transform(c_bG[batch])
        return values.reshape(len(c_bG), self.grid.size)

    def size(self, k: int) -> int:
        return len(self.miller(k))

    def terms(self, k: int, other: int, g_c: Array, real: bool) -> Terms:
        """Σ_G c(G)* c'(G + g). For real orbitals, the term at -G - g is the transpose of G's."""
        miller_Gc = self.miller(k)
        bra_G = np.argsort(_keys(miller_Gc))
        factor = 1.0
        if real:
            upper_half_G = _keys(2 * miller_Gc[bra_G] + g_c) > 0
            bra_G = bra_G[upper_half_G]
            factor = 2.0
        ket_G, present_G = find_waves(self.miller(other), miller_Gc[bra_G] + g_c)
        return Terms(bra_G[present_G], ket_G[present_G], np.full(present_G.sum(), factor))

    def moved(
        self, c_bG: Array, operation: Operation, kpoints_kc: Array, source: int, target: int
    ) -> Array:
        """c'(G') = c(G) exp(-2πi (k' + G')·t), where k' + G' = (k + G) W⁻¹."""
        waves_Gc = (self.miller(source) + kpoints_kc[source]) @ operation.inverse
        miller_Gc = (waves_Gc - kpoints_kc[target]).round()
        found_G, present_G = find_waves(miller_Gc, self.miller(target))
        c_bG = c_bG * bloch_phase(-waves_Gc @ operation.translation)
        return c_bG[..., found_G] * present_G


class _SphereTransform:
    """An inverse FFT of one axis at a time, which skips the lines that a sphere leaves empty.

    Goedecker, Boulet and Deutsch (2003).
    """

    def __init__(self, miller_Gc: Array, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape = shape
        self.complex_type = np.result_type(dtype, np.complex64)
        if dtype.kind == "c":
            self.used_G = np.arange(len(miller_Gc))
            self.last_length = shape[2]
            self.last_transform = fft.ifft
        else:
            # c(-G) = c(G)*, so half of the last axis says everything.
            self.used_G = np.flatnonzero(miller_Gc[:, 2] >= 0)
            self.last_length = shape[2] // 2 + 1
            self.last_transform = fft.irfft

        x_G, y_G, z_G = (miller_Gc[self.used_G] % shape).T
        self.filled_y, y_G = _distinct(y_G, shape[1])
        self.filled_z, z_G = _distinct(z_G, shape[2])
        self.places_G = (x_G * len(self.filled_y) + y_G) * len(self.filled_z) + z_G

    def __call__(self, c_bG: Array) -> Array:
        n_bands = len(c_bG)
        nx, ny, nz = self.shape

        lines = np.zeros((n_bands, nx, len(self.filled_y), len(self.filled_z)), self.complex_type)
        lines.reshape(n_bands, -1)[:, self.places_G] = c_bG.take(self.used_G, axis=1)

        planes = np.zeros((n_bands, nx, ny, len(self.filled_z)), self.complex_type)
        planes[:, :, self.filled_y] = fft.ifft(lines, axis=1, norm="ortho", overwrite_x=True)

        box = np.zeros((n_bands, nx, ny, self.last_length), self.complex_type)
        filled_z = _as_slice(self.filled_z)
        box[..., filled_z] = fft.ifft(planes, axis=2, norm="ortho", overwrite_x=True)

        work.flops += int(5 * np.log2(self.shape) @ [lines.size, planes.size, box.size])
        return self.last_transform(box, nz, norm="ortho", overwrite_x=True)


def _distinct(index_x: Array, count: int) -> tuple[Array, Array]:
    """np.unique with its inverse, without the sort."""
    present = np.bincount(index_x, minlength=count) > 0
    places = np.cumsum(present) - 1
    return np.flatnonzero(present), places[index_x]


def _as_slice(index_x: Array) -> Array | slice:
    """Sorted indices as a slice if they are 0, 1, 2, ..., because slices copy faster."""
    if index_x[-1] == len(index_x) - 1:
        return slice(len(index_x))
    return index_x


def find_waves(have_Gc: Array, want_Gc: Array) -> tuple[Array, Array]:
    """Where each wanted Miller index is among those at hand, and whether it is there at all."""
    have_G = _keys(have_Gc)
    want_G = _keys(want_Gc)
    order_G = np.argsort(have_G)
    # A key beyond the last one wraps round to the first, which it does not match.
    places_G = np.searchsorted(have_G, want_G, sorter=order_G) % len(have_G)
    found_G = order_G[places_G]
    return found_G, have_G[found_G] == want_G


def _keys(miller_Gc: Array) -> Array:
    return miller_Gc.astype(np.int64) @ KEY_WEIGHTS


def plane_wave(shape: tuple[int, ...], kpoint_c: Array) -> Array:
    """exp(ik·r) on a flattened grid, for k in reduced coordinates."""
    whole_cell = [np.arange(length) for length in shape]
    return _wave_on_box(shape, kpoint_c, whole_cell).ravel()


def _wave_on_box(shape: tuple[int, ...], kpoint_c: Array, box: list[Array]) -> Array:
    """exp(ik·r) on a box of a grid, as a product of one factor for each axis."""
    factors = [bloch_phase(kpoint_c[c] * box[c] / shape[c]) for c in range(3)]
    x, y, z = np.ix_(*factors)
    return x * y * z


class HalfSphere:
    """Completes plane waves that were stored using c(-G - 2k) = c(G)*."""

    def __init__(self, miller_Gc: Array, kpoint_c: Array) -> None:
        partners_Gc = -miller_Gc - np.round(2 * kpoint_c).astype(int)
        is_stored_G = np.isin(_keys(partners_Gc), _keys(miller_Gc))
        self._unpaired_G = np.flatnonzero(~is_stored_G)
        self.miller = np.vstack([miller_Gc, partners_Gc[self._unpaired_G]])

    def complete(self, half_bG: Array) -> Array:
        n_bands, n_stored = half_bG.shape
        whole_bG = np.empty((n_bands, len(self.miller)), half_bG.dtype)
        # One band at a time stays in the cache.
        for whole_G, half_G in zip(whole_bG, half_bG, strict=True):
            whole_G[:n_stored] = half_G
            np.conjugate(half_G.take(self._unpaired_G), out=whole_G[n_stored:])
        return whole_bG

"""Orbitals given by plane waves, or by their values on a uniform grid."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from pmwf_mpi.common.arrays import Array, batches, bloch_phase
from pmwf_mpi.crystal.quadrature import UniformGrid, box_shape
from pmwf_mpi.crystal.symmetry import Operation
from pmwf_mpi.orbitals.space import Space
from pmwf_mpi.orbitals.sphere import CACHED_VALUES, SphereTransform, sphere_transform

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
    # Of some bands on their way to the grid: as read, joined, and half transformed.
    read_copies = 3

    def __init__(self, grid: UniformGrid) -> None:
        self.grid = grid
        self.quadrature = grid

    @property
    def numbers_per_band(self) -> int:
        return self.grid.size

    @abstractmethod
    def pieces(
        self, k: int, c_bx: Array, dtype: np.dtype, used_x: Array | None = None
    ) -> Iterator[tuple[slice, Array]]:
        """Successive points, and u(r) √dV there as [point, band].

        Planes of the first axis that are not `used_x` may be left out.
        """

    def to_grid(self, k: int, c_bx: Array, dtype: np.dtype) -> Array:
        """u(r) √dV as [band, point]."""
        values_bp = np.empty((len(c_bx), self.grid.size), dtype)
        if len(c_bx):
            for points, values_pb in self.pieces(k, c_bx, dtype):
                values_bp[:, points] = values_pb.T
        return values_bp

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

    read_copies = 2

    def pieces(
        self, k: int, c_bp: Array, dtype: np.dtype, used_x: Array | None = None
    ) -> Iterator[tuple[slice, Array]]:
        for points in batches(0, self.grid.size, 1 + CACHED_VALUES // len(c_bp)):
            yield points, c_bp[:, points].T.astype(dtype, "C")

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
        self._transform = lru_cache(maxsize=1)(self._new_transform)

    def _new_transform(self, k: int, dtype: np.dtype) -> SphereTransform:
        return sphere_transform(self.miller(k), self.grid.shape, dtype)

    def pieces(
        self, k: int, c_bG: Array, dtype: np.dtype, used_x: Array | None = None
    ) -> Iterator[tuple[slice, Array]]:
        return self._transform(k, dtype).pieces(c_bG, used_x)

    def size(self, k: int) -> int:
        return len(self.miller(k))

    def is_smooth_at(self, wavenumber: float) -> bool:
        """Products reach twice the cutoff, which follows from the V q³ / 6π² waves within it."""
        volume = self.grid.volume * self.grid.size
        return bool(wavenumber > 2 * (6 * np.pi**2 * self.size(0) / volume) ** (1 / 3))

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


def grid_for_waves(cell: Array, cutoff: float, coarsest: float = np.inf) -> UniformGrid:
    """With quick FFTs, and a spacing of at most π / (√2 · cutoff), as in GPAW."""
    spacing = min(np.pi / (np.sqrt(2) * cutoff), coarsest)
    halves_c = np.ceil(np.linalg.norm(cell, axis=1) / spacing / 2).astype(int)
    shape = tuple(2 * scipy.fft.next_fast_len(int(half), real=True) for half in halves_c)
    return UniformGrid(cell, shape, np.ones(3, bool))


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

"""Orbitals given by plane waves, or by their values on a uniform grid."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft

from ..arrays import Array, bloch_phase, with_precision, work
from ..crystal.quadrature import UniformGrid


class GridSpace(ABC):
    """Coefficients of the periodic part u_k = exp(-ik·r) φ_k, with ⟨u|u'⟩ = Σ c* c'."""

    def __init__(self, grid: UniformGrid) -> None:
        self.grid = grid
        self.quadrature = grid

    @abstractmethod
    def to_grid(self, k: int, c_nx: Array, dtype: np.dtype) -> Array:
        """u(r) √dV as [band, point]."""

    @abstractmethod
    def shifted(self, k: int, source: int, g: Array, c_nx: Array) -> Array:
        """exp(-ig·r) u_source in the basis of k, for an integer vector g."""


class ValueSpace(GridSpace):
    """The coefficients are u(r) √dV."""

    def to_grid(self, k: int, c_nx: Array, dtype: np.dtype) -> Array:
        return c_nx.astype(dtype, copy=False)

    def shifted(self, k: int, source: int, g: Array, c_nx: Array) -> Array:
        if not g.any():
            return c_nx
        return c_nx * with_precision(plane_wave(self.grid.shape, -g), c_nx.dtype)


class PlaneWaveSpace(GridSpace):
    """u(r) = V^(-1/2) Σ_G c(G) exp(iG·r), over the whole sphere of Miller indices `miller(k)`."""

    def __init__(self, grid: UniformGrid, miller: Callable[[int], Array]) -> None:
        super().__init__(grid)
        self.miller = lru_cache(maxsize=16)(miller)

    def to_grid(self, k: int, c_nx: Array, dtype: np.dtype) -> Array:
        miller, shape = self.miller(k), self.grid.shape
        stored = shape
        if dtype.kind != "c":
            half = miller[:, 2] >= 0
            miller, c_nx, stored = miller[half], c_nx[:, half], (*shape[:2], shape[2] // 2 + 1)
        box = np.zeros((len(c_nx), *stored), np.result_type(dtype, np.complex64))
        box[(slice(None), *(miller % shape).T)] = c_nx
        transform = fft.ifftn if dtype.kind == "c" else fft.irfftn
        values = transform(box, shape, axes=(1, 2, 3), norm="ortho", overwrite_x=True)
        work.flops += int(5 * box.size * np.log2(self.grid.size))
        return values.reshape(len(c_nx), self.grid.size)

    def shifted(self, k: int, source: int, g: Array, c_nx: Array) -> Array:
        found, present = find_waves(self.miller(source), self.miller(k) + g)
        return c_nx.take(found, axis=1) * present


def find_waves(have: Array, want: Array) -> tuple[Array, Array]:
    """Where each wanted Miller index is among those at hand, and whether it is there at all."""
    have, want = _keys(have), _keys(want)
    order = np.argsort(have)
    found = order[np.searchsorted(have, want, sorter=order) % len(have)]
    return found, have[found] == want


def _keys(miller: Array) -> Array:
    return miller.astype(np.int64) @ np.array([2**40, 2**20, 1])


def plane_wave(shape: tuple[int, ...], k: Array) -> Array:
    """exp(ik·r) on a flattened grid, for k in reduced coordinates."""
    x, y, z = np.ix_(*(bloch_phase(q * np.arange(n) / n) for q, n in zip(k, shape, strict=True)))
    return (x * y * z).ravel()


class HalfSphere:
    """Completes plane waves that were stored using c(-G - 2k) = c(G)*."""

    def __init__(self, miller: Array, k: Array) -> None:
        partners = -miller - np.round(2 * k).astype(int)
        self._missing = np.flatnonzero(~np.isin(_keys(partners), _keys(miller)))
        self.miller = np.vstack([miller, partners[self._missing]])

    def complete(self, c_nx: Array) -> Array:
        return np.hstack([c_nx, c_nx.take(self._missing, axis=1).conj()])

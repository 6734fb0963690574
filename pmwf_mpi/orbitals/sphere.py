"""An inverse FFT of one axis at a time, which skips the lines that a sphere leaves empty."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np
import scipy

from pmwf_mpi.common import compiled
from pmwf_mpi.common.arrays import Array, batches, work

# The values of this many points and bands stay in the cache.
CACHED_VALUES = 2**17
# An FFT takes this times n log₂ n operations.
FFT_FLOPS = 5


class SphereTransform(ABC):
    """To values of one type. For real ones c(-G) = c(G)*, so half of the last axis is used."""

    def __init__(self, miller_Gc: Array, shape: tuple[int, ...], dtype: np.dtype) -> None:
        self.shape = shape
        self.dtype = dtype
        self.real = dtype.kind != "c"
        self.used_G = np.arange(len(miller_Gc))
        self.last_length = shape[2]
        if self.real:
            self.used_G = np.flatnonzero(miller_Gc[:, 2] >= 0)
            self.last_length = shape[2] // 2 + 1

        x_G, y_G, z_G = (miller_Gc[self.used_G] % shape).T
        self.filled_y = np.flatnonzero(np.bincount(y_G))
        self.filled_z = np.flatnonzero(np.bincount(z_G))
        self._arrange(x_G, y_G, z_G)

    @abstractmethod
    def _arrange(self, x_G: Array, y_G: Array, z_G: Array) -> None:
        """For the used waves, at these places in the box."""

    @abstractmethod
    def _planes(self, c_bG: Array, slices: list[slice]) -> Iterator[Array]:
        """The values [point, band] on each slice of the first axis."""

    def pieces(self, c_bG: Array, used_x: Array | None) -> Iterator[tuple[slice, Array]]:
        """The last two axes are done a few planes at a time, which never leave the cache."""
        nx, ny, nz = self.shape
        slices = batches(0, nx, 1 + CACHED_VALUES // (ny * nz * len(c_bG)))
        if used_x is not None:
            slices = [some for some in slices if used_x[some].any()]

        n_planes = sum(some.stop - some.start for some in slices)
        n_y, n_z = len(self.filled_y), len(self.filled_z)
        sizes_c = [nx * n_y * n_z, n_planes * ny * n_z, n_planes * ny * self.last_length]
        work.flops += int(FFT_FLOPS * len(c_bG) * np.log2(self.shape) @ sizes_c)
        for some, values_pb in zip(slices, self._planes(c_bG, slices), strict=True):
            yield slice(some.start * ny * nz, some.stop * ny * nz), values_pb


def sphere_transform(miller_Gc: Array, shape: tuple[int, ...], dtype: np.dtype) -> SphereTransform:
    kernels = compiled.kernels
    if kernels is not None and np.finfo(dtype).bits == 32 and all(map(kernels.takes_length, shape)):
        return _CompiledTransform(miller_Gc, shape, dtype)
    return _ScipyTransform(miller_Gc, shape, dtype)


class _ScipyTransform(SphereTransform):
    def _arrange(self, x_G: Array, y_G: Array, z_G: Array) -> None:
        line_G = x_G * len(self.filled_y) + np.searchsorted(self.filled_y, y_G)
        self._places_G = line_G * len(self.filled_z) + np.searchsorted(self.filled_z, z_G)

    def _planes(self, c_bG: Array, slices: list[slice]) -> Iterator[Array]:
        n_bands = len(c_bG)
        nx, ny, nz = self.shape
        n_y, n_z = len(self.filled_y), len(self.filled_z)
        complex_type = np.result_type(self.dtype, np.complex64)
        last_transform = scipy.fft.ifft
        if self.real:
            last_transform = scipy.fft.irfft

        lines = np.zeros((nx, n_y, n_z, n_bands), complex_type)
        lines.reshape(-1, n_bands)[self._places_G] = c_bG.take(self.used_G, axis=1).T
        lines = scipy.fft.ifft(lines, axis=0, norm="ortho", overwrite_x=True)

        n_planes = max((some.stop - some.start for some in slices), default=0)
        planes = np.zeros((n_planes, ny, n_z, n_bands), complex_type)
        box = np.zeros((n_planes, ny, self.last_length, n_bands), complex_type)
        filled_z = _as_slice(self.filled_z)
        for some in slices:
            own = slice(some.stop - some.start)
            planes[own, self.filled_y] = lines[some]
            box[own, :, filled_z] = scipy.fft.ifft(planes[own], axis=1, norm="ortho")
            yield last_transform(box[own], nz, axis=2, norm="ortho").reshape(-1, n_bands)


class _CompiledTransform(SphereTransform):
    """With the bands side by side in a register, and no copies between the axes."""

    def _arrange(self, x_G: Array, y_G: Array, z_G: Array) -> None:
        self._kernel = compiled.kernels.Sphere(self.shape, self.used_G, x_G, y_G, z_G, self.real)

    def _planes(self, c_bG: Array, slices: list[slice]) -> Iterator[Array]:
        lines = self._kernel.lines(c_bG)
        for some in slices:
            yield self._kernel.values(lines[some], len(c_bG)).view(self.dtype)


def _as_slice(index_x: Array) -> Array | slice:
    """Sorted indices as a slice if they are 0, 1, 2, ..., because slices copy faster."""
    if index_x[-1] == len(index_x) - 1:
        return slice(len(index_x))
    return index_x

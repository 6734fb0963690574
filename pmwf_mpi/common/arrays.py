"""Array helpers, and the counters behind the `work` figures of summary.json."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Array = NDArray[Any]

# The real operations in one multiplication and addition.
REAL_FLOPS = 2
COMPLEX_FLOPS = 8
# Terms of a product that are converted to a higher precision at once.
CONVERTED_TERMS = 1024


@dataclass
class Work:
    """What this process has done in the present run."""

    flops: int = 0
    bytes_read: int = 0
    bytes_sent: int = 0
    bytes_reread: int = 0

    def reset(self) -> None:
        self.flops = 0
        self.bytes_read = 0
        self.bytes_sent = 0
        self.bytes_reread = 0


work = Work()


def product(a: Array, b: Array) -> Array:
    """`a @ b`, counted. A real `a` is applied to a complex `b` in real arithmetic."""
    if b.dtype.kind == "c" and a.dtype.kind != "c":
        return as_complex(product(a, as_real(b)))
    result = a @ b
    n_terms = result.size * a.shape[-1]
    if result.dtype.kind == "c":
        work.flops += COMPLEX_FLOPS * n_terms
    else:
        work.flops += REAL_FLOPS * n_terms
    return result


def precise_product(a_nx: Array, b_xm: Array, precision: np.dtype) -> Array:
    """A B for real factors, summed in this precision."""
    if a_nx.dtype == b_xm.dtype == precision:
        return product(a_nx, b_xm)
    total_nm = np.zeros((len(a_nx), b_xm.shape[1]), precision)
    for some in batches(0, len(b_xm), CONVERTED_TERMS):
        total_nm += product(a_nx[:, some].astype(precision), b_xm[some].astype(precision))
    return total_nm


def narrow_product(a_px: Array, b_py: Array) -> Array:
    """Aᵀ B for a real A and few columns, which BLAS does a quarter faster as (Bᵀ A)ᵀ."""
    result_xy = product(as_real(b_py).T, a_px).T
    if b_py.dtype.kind == "c":
        return as_complex(result_xy)
    return result_xy


def times_dagger(a_kxx: Array) -> Array:
    """A A† for each k, counted."""
    if a_kxx.dtype.kind == "c" or len(a_kxx) != 1:
        return product(a_kxx, dagger(a_kxx))
    # NumPy halves the work of a·aᵀ, but only in two dimensions.
    a_xx = a_kxx[0]
    work.flops += a_xx.size * len(a_xx)
    return (a_xx @ a_xx.T)[None]


def dagger(a: Array) -> Array:
    """Conjugate transpose of the last two axes; a view for real arrays."""
    return a.conj().swapaxes(-1, -2)


def as_real(a: Array) -> Array:
    """Real and imaginary parts interleaved along the last axis."""
    if a.dtype.kind != "c":
        return a
    return np.ascontiguousarray(a).view(a.real.dtype)


def as_complex(a: Array) -> Array:
    """Inverse of `as_real`."""
    return np.ascontiguousarray(a).view(np.result_type(a.dtype, np.complex64))


def with_precision(a: Array, precision: DTypeLike) -> Array:
    """`a` in single or double precision, staying real or complex."""
    dtype = number_type(precision, real=a.dtype.kind != "c")
    return a.astype(dtype, copy=False)


def number_type(precision: DTypeLike, real: bool) -> np.dtype[Any]:
    """The real or the complex type that is as precise as `precision`."""
    real_type = np.empty(0, precision).real.dtype
    if real:
        return real_type
    return np.result_type(real_type, np.complex64)


def squared(a: Array) -> Array:
    """|a|²."""
    if a.dtype.kind == "c":
        return a.real**2 + a.imag**2
    return a * a


def ceil_div(count: int, size: int) -> int:
    """How many pieces of `size` it takes to cover `count`."""
    return (count + size - 1) // size


def share(count: int, parts: int, part: int) -> slice:
    """One of `parts` nearly equal pieces of range(count); the first pieces are the longer ones."""
    size, extra = divmod(count, parts)
    start = part * size + min(part, extra)
    if part < extra:
        size += 1
    return slice(start, start + size)


def batches(start: int, stop: int, size: int) -> list[slice]:
    """range(start, stop) in pieces of `size`; the last may be shorter."""
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def starts_of(sizes: Array) -> Array:
    """Where pieces of these sizes start when laid end to end, and then where the last stops."""
    return np.concatenate([[0], np.cumsum(sizes)])


def ranges(starts: Array, stops: Array) -> Array:
    """The concatenation of range(start, stop) for each pair."""
    sizes = stops - starts
    places = np.cumsum(sizes) - sizes
    return np.arange(sizes.sum()) + np.repeat(starts - places, sizes)


def bloch_phase(turns: Array) -> Array:
    """exp(2πi · turns)."""
    return np.exp(2j * np.pi * turns)


def merged(a: Array, axis: int = 0) -> Array:
    """With an axis and the next made one. Unlike a reshape with -1, this suits empty arrays."""
    before, (first, second), after = a.shape[:axis], a.shape[axis : axis + 2], a.shape[axis + 2 :]
    return a.reshape(*before, first * second, *after)


def split(a: Array, axis: int, n_parts: int) -> Array:
    """With an axis made two, of which the first has `n_parts`; the inverse of `merged`."""
    return a.reshape(*a.shape[:axis], n_parts, a.shape[axis] // n_parts, *a.shape[axis + 1 :])

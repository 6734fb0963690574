"""Large arrays that are not in this process's memory until they are asked for."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np

from pmwf_mpi.common.arrays import Array, batches

# Up to this size, every rank may as well hold a whole W.
LARGE_BYTES = 2**24


def is_large(shape: tuple[int, ...], dtype: np.dtype) -> bool:
    return prod(shape) * dtype.itemsize > LARGE_BYTES


class Deferred(ABC):
    shape: tuple[int, ...]
    dtype: np.dtype

    @abstractmethod
    def __getitem__(self, index: tuple[slice, ...]) -> Array:
        """A part, or with () the whole. It does not communicate."""

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a deep copy gets the numbers, since it may outlive their source."""
        return np.asarray, (self[()],)


Sliceable = Array | Deferred


def pieces(a_kxy: Sliceable) -> Iterator[tuple[tuple[slice, ...], Array]]:
    """The places and contents of an array's successive pieces, none of them large."""
    n_matrices, n_rows, n_columns = a_kxy.shape
    most_rows = max(1, LARGE_BYTES // max(n_columns * a_kxy.dtype.itemsize, 1))
    for matrices in batches(0, n_matrices, max(1, most_rows // max(n_rows, 1))):
        for rows in batches(0, n_rows, most_rows):
            yield (matrices, rows), a_kxy[matrices, rows]


class OnFirstUse:
    """A field of a dataclass that takes a Deferred too, and always gives an array."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Array:
        if instance is None:
            return None  # type: ignore[return-value]  # the field's default
        held = vars(instance)
        if isinstance(held[self._name], Deferred):
            held[self._name] = held[self._name][()]
        return held[self._name]

    def __set__(self, instance: Any, value: Sliceable | None) -> None:
        if value is None:
            value = np.zeros(0)
        vars(instance)[self._name] = value

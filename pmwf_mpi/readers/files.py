"""Bounded reads from files, with errors that name the file."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from math import prod
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ..arrays import Array, work
from ..errors import InputError, PmwfError

# What parsers, ours and other people's, raise on damaged data.
PARSE_ERRORS = (
    ArithmeticError,
    AssertionError,
    AttributeError,
    EOFError,
    LookupError,
    MemoryError,
    OSError,
    RuntimeError,
    StopIteration,
    SyntaxError,
    TypeError,
    ValueError,
    struct.error,
)


def damaged(path: Path | str, cause: str) -> InputError:
    return InputError(f"{path} is truncated or damaged: {cause}. Copy or write it again.")


@contextmanager
def parsing(path: Path) -> Iterator[None]:
    """Report any failure to make sense of a file as bad input."""
    try:
        with np.errstate(all="ignore"):
            yield
    except PmwfError:
        raise
    except (FileNotFoundError, PermissionError) as error:
        name = error.filename or path
        raise InputError(f"cannot read {name}: {error.strerror}. Check the path.") from None
    except PARSE_ERRORS as error:
        raise damaged(path, f"{type(error).__name__}: {str(error)[:200]}") from None


def require_bytes(path: Path, end: int) -> None:
    if end > (size := path.stat().st_size):
        raise damaged(path, f"it has {size} bytes, and its header asks for {end}")


def read_array(path: Path, offset: int, dtype: DTypeLike, *shape: int) -> Array:
    """Read an array in native byte order, after checking that the file is long enough."""
    kind, count = np.dtype(dtype), prod(map(int, shape))
    if offset < 0 or min(shape, default=0) < 0:
        raise damaged(path, "its header holds a negative size")
    with parsing(path):
        require_bytes(path, int(offset) + count * kind.itemsize)
        array = np.fromfile(path, kind, count, offset=int(offset)).reshape(shape)
    work.bytes_read += array.nbytes
    return array.astype(kind.newbyteorder("="), copy=False)

"""Bounded reads from files, with errors that name the file."""

import codecs
import os
import re
import struct
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from contextvars import ContextVar
from math import prod
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pmwf_mpi.common.arrays import Array, work
from pmwf_mpi.common.errors import InputError, PmwfError

Opener = Callable[[Path], Any]

ESPRESSO_XML = "data-file-schema.xml"

# A Fortran record has its length in bytes before and after it, as this type.
MARKER = np.dtype("<i4")

# A parser's message may quote a whole line of garbage, so it is cut to this many characters.
MAX_MESSAGE = 200

# What parsers, ours and other people's, raise on data that they do not expect.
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

# How the HDF5 library reports a file that is too short, or that fails one of its checks
HDF5_DAMAGE = re.compile(r"truncated file|checksum|signature|bad object header|addr overflow")


def damaged(path: Path | str, cause: str) -> InputError:
    """Only for a file that breaks the rules of its own format: the run may have to be repeated."""
    return InputError(f"{path} is truncated or damaged: {cause}. Copy or write it again.")


@contextmanager
def parsing(path: Path, known_layout: bool = False) -> Iterator[None]:
    """Report any failure to make sense of a file as bad input.

    A failure shows damage only with `known_layout`, which says that every sound file is
    understood. Another program's file may as well come from a version that pmwf does not know.
    """
    try:
        with np.errstate(all="ignore"):
            yield
    except PmwfError:
        raise
    except PARSE_ERRORS as error:
        raise _explain(path, error, known_layout) from None


def _explain(path: Path, error: Exception, known_layout: bool) -> InputError:
    if isinstance(error, OSError) and error.errno:
        name = error.filename or path
        return InputError(f"cannot read {name}: {os.strerror(error.errno)}. Check the path.")
    if isinstance(error, MemoryError):
        return InputError(
            f"reading {path} needs more memory than there is. Check that it is whole, and "
            "run fewer ranks on each node."
        )
    cause = f"{type(error).__name__}: {str(error)[:MAX_MESSAGE]}"
    if known_layout or HDF5_DAMAGE.search(str(error)):
        return damaged(path, cause)
    return InputError(
        f"{path} has content that pmwf does not understand ({cause}). Check that it was written "
        "and copied to its end. If so, its version or a setting of the run is not supported; "
        "docs/inputs.md lists those that are."
    )


def require_bytes(path: Path, end: int) -> None:
    size = path.stat().st_size
    if end > size:
        raise damaged(path, f"it has {size} bytes, and its header asks for {end}")


class _LastFile:
    """The file that was read last, still open."""

    def __init__(self) -> None:
        self._key: tuple[Path, Opener] | None = None
        self._file = None
        self._stack = ExitStack()

    def get(self, path: Path, opener: Opener) -> Any:
        if self._key != (path, opener):
            self.close()
            self._file = self._stack.enter_context(opener(path))
            self._key = (path, opener)
        return self._file

    def close(self) -> None:
        self._key = None
        self._stack.close()


_last_file: ContextVar[_LastFile | None] = ContextVar("last_file", default=None)


@contextmanager
def keeping_open() -> Iterator[None]:
    """Within this, successive reads from one file open it once."""
    with closing(_LastFile()) as last:
        token = _last_file.set(last)
        try:
            yield
        finally:
            _last_file.reset(token)


@contextmanager
def opened(path: Path, opener: Opener) -> Iterator[Any]:
    """`opener(path)`, or the one that `keeping_open` has kept."""
    last = _last_file.get()
    if last is not None:
        yield last.get(path, opener)
        return
    with opener(path) as file:
        yield file


def _unbuffered(path: Path) -> Any:
    """A buffer would read more than is asked for."""
    return open(path, "rb", buffering=0)


def read_array(path: Path, offset: int, dtype: DTypeLike, *shape: int) -> Array:
    """Read an array in native byte order, after checking that the file is long enough."""
    kind = np.dtype(dtype)
    count = prod(map(int, shape))
    if offset < 0 or min(shape, default=0) < 0:
        raise damaged(path, "its header holds a negative size")
    with parsing(path), opened(path, _unbuffered) as file:
        require_bytes(path, int(offset) + count * kind.itemsize)
        array = np.empty(count, kind)
        rest = array.view(np.uint8)
        file.seek(int(offset))
        while len(rest):
            n_read = file.readinto(rest)
            if not n_read:
                raise damaged(path, "it has shrunk while it was read")
            rest = rest[n_read:]
    work.bytes_read += array.nbytes
    return native_order(array.reshape(shape))


def read_rows(
    path: Path,
    offset: int,
    dtype: np.dtype,
    shape: tuple[int, ...],
    index: tuple[int, ...],
    part: slice,
) -> Array:
    """array[*index, part], of a contiguous array that starts at `offset`."""
    depth = len(index) + 1
    row_shape = shape[depth:]
    first_row = int(np.ravel_multi_index((*index, part.start), shape[:depth]))
    offset += first_row * prod(row_shape) * dtype.itemsize
    return read_array(path, offset, dtype, part.stop - part.start, *row_shape)


def native_order(array: Array) -> Array:
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def decode(data: bytes) -> str:
    """Text whatever its byte-order mark and line ends, with Fortran's D exponents as E."""
    encoding = "utf-8-sig"
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    text = data.decode(encoding, "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\N{MINUS SIGN}", "-")
    text = text.rstrip("\x1a")  # the end-of-file mark of DOS
    return re.sub(r"(?<=[\d.])[dD](?=[-+]?\d+\b)", "E", text)


class Records:
    """A little-endian Fortran file, whose records have their length before and after them."""

    def __init__(self, path: Path, offset: int = 0) -> None:
        self.path = path
        self.offset = offset

    def next(self) -> bytes:
        (size,) = read_array(self.path, self.offset, MARKER, 1)
        return self.rows(1, size, np.uint8).tobytes()

    def rows(self, count: int, length: int, dtype: DTypeLike) -> Array:
        """The next `count` records, of `length` numbers each."""
        size = int(length) * np.dtype(dtype).itemsize
        if size < 0:
            raise damaged(self.path, "its header holds a negative size")
        edge = MARKER.itemsize
        raw = read_array(self.path, self.offset, np.uint8, count, size + 2 * edge)
        markers = np.hstack([raw[:, :edge], raw[:, -edge:]]).view(MARKER)
        if (markers != size).any():
            raise damaged(self.path, f"a record at byte {self.offset} has the wrong length")
        self.offset += raw.size
        return raw[:, edge:-edge].copy().view(dtype)

    def skip(self, count: int, size: int) -> None:
        """Pass over `count` records of `size` bytes each."""
        self.offset += int(count) * (int(size) + 2 * MARKER.itemsize)
        require_bytes(self.path, self.offset)

"""Files that appear whole or not at all, and that can be checked before they are opened."""

import json
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError, StorageError

PARTIAL = ".partial"

# A checksum reads this much at a time, so that a large file takes little memory.
CHUNK_BYTES = 2**22
# The disk is set to work on each stretch of this size, so that the final sync has little left.
WRITE_BACK_BYTES = 2**23


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Report a failed write as a StorageError."""
    try:
        yield
    except OSError as error:
        cause = str(error)
        if error.errno:
            cause = os.strerror(error.errno)
        raise StorageError(
            f"cannot write {path}: {cause}. Make room or choose another folder, and run the "
            "same command again; what was saved before is intact."
        ) from None


def partial_path(path: Path) -> Path:
    return path.with_name(path.name + PARTIAL)


def publish(path: Path) -> None:
    """Sync the partial file, and give it its final name."""
    with writing(path):
        _sync(partial_path(path))
        partial_path(path).replace(path)
        with suppress(OSError):  # some file systems cannot sync a folder
            _sync(path.parent)


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, which replaces `path` if the block succeeds."""
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial_path(path)
        publish(path)
    finally:
        with suppress(OSError):
            partial_path(path).unlink()


class _Sink:
    """A file for h5py that keeps write errors to itself: HDF5 can crash after seeing one."""

    def __init__(self, path: Path) -> None:
        self._file = path.open("w+b", buffering=0)
        self.error: OSError | None = None
        self._handed_over = 0
        self.read = self._file.read
        self.readinto = self._file.readinto
        self.seek = self._file.seek
        self.tell = self._file.tell
        self.flush = self._file.flush
        self.close = self._file.close

    def write(self, data: Any) -> int:
        rest = memoryview(data).cast("B")
        size = len(rest)
        try:
            while len(rest):
                written = self._file.write(rest)
                rest = rest[written:]
        except OSError as error:
            self.error = error
        self._start_writing_back()
        return size

    def _start_writing_back(self) -> None:
        """On this advice Linux starts to write dirty pages, and neither waits nor drops them."""
        start = self._handed_over
        end = self.tell()
        if end - start >= WRITE_BACK_BYTES and hasattr(os, "posix_fadvise"):
            with suppress(OSError):
                os.posix_fadvise(self._file.fileno(), start, end - start, os.POSIX_FADV_DONTNEED)
            self._handed_over = end

    def truncate(self, size: int) -> None:
        try:
            self._file.truncate(size)
        except OSError as error:
            self.error = error


_hdf5_type = lru_cache(maxsize=256)(h5py.h5t.py_create)


class NewFile:
    """An HDF5 file under a temporary name. Write to `root`, then `commit` or `discard`."""

    def __init__(self, path: Path, kind: str, version: int) -> None:
        self.path = path
        self._version = version
        with writing(path):
            self._sink = _Sink(partial_path(path))
        self.root = h5py.File(self._sink, "w")
        self.root.attrs.update(kind=kind, format=version)

    def put(self, name: str, array: Array) -> None:
        """`root[name] = array`, without building the HDF5 type anew for each of many records."""
        hdf5_type = _hdf5_type(array.dtype)
        space = h5py.h5s.create_simple(array.shape)
        dataset = h5py.h5d.create(self.root.id, name.encode(), hdf5_type, space)
        dataset.write(h5py.h5s.ALL, h5py.h5s.ALL, np.asarray(array, order="C"), hdf5_type)

    @property
    def has_failed(self) -> bool:
        return self._sink.error is not None

    def check(self) -> None:
        """If a write has failed, discard the file and raise a StorageError."""
        if self._sink.error is not None:
            self.discard()
            with writing(self.path):
                raise self._sink.error

    def commit(self, label: dict[str, Any] | None = None) -> None:
        """With a `label`, first write it as JSON beside the file, with the file's checksum."""
        self.check()
        self.root.close()
        self.check()
        try:
            with writing(self.path):
                self._sink.close()
                if label is not None:
                    self._write_label(label)
            publish(self.path)
        finally:
            partial_path(self.path).unlink(missing_ok=True)

    def _write_label(self, label: dict[str, Any]) -> None:
        file_crc = checksum(partial_path(self.path))
        label = label | {"format": self._version, "crc32": file_crc}
        label["label_crc32"] = _label_checksum(label)
        write_json(self.path.with_suffix(".json"), label)

    def discard(self) -> None:
        with suppress(OSError, RuntimeError):
            self.root.close()
        self._sink.close()
        partial_path(self.path).unlink(missing_ok=True)


def checksum(path: Path) -> int:
    value = 0
    with path.open("rb") as file:
        chunk = file.read(CHUNK_BYTES)
        while chunk:
            value = zlib.crc32(chunk, value)
            chunk = file.read(CHUNK_BYTES)
    return value


def write_json(path: Path, content: Any, indent: int | None = None) -> None:
    with replacing(path) as partial:
        partial.write_text(json.dumps(content, indent=indent, allow_nan=False) + "\n")


def _label_checksum(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def read_label(path: Path, version: int) -> dict[str, Any] | None:
    """The label of `path`, or None if it is missing or damaged."""
    try:
        label = json.loads(path.with_suffix(".json").read_text())
        recorded = label.pop("label_crc32")
        if recorded != _label_checksum(label):
            return None
    except (OSError, ValueError, KeyError, AttributeError, TypeError):
        return None
    check_version(path, label["format"], version)
    return label


def intact(path: Path, label: dict[str, Any]) -> bool:
    """Whether the file is still the one that its label describes."""
    try:
        return checksum(path) == label["crc32"]
    except OSError:
        return False


def check_version(path: Path, found: int, known: int) -> None:
    if found > known:
        raise InputError(
            f"{path} has format {found}, and this version of pmwf reads up to {known}. Upgrade it."
        )

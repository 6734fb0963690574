"""ASE's ULM container, which holds a .gpw file: arrays, and a JSON table of contents.

`ase.io.ulm` defines it. Importing that would load much of SciPy, a fifth of a run's start-up.
"""

import json
from dataclasses import dataclass
from math import prod
from pathlib import Path
from typing import Any

import numpy as np

from pmwf_mpi.common.arrays import Array, number_type
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import damaged, parsing, read_array

INTEGER = np.dtype("<i8")
HEADER = np.dtype(
    [
        ("magic", "S8"),
        ("tag", "S16"),
        ("version", INTEGER),
        ("n_items", INTEGER),
        ("items_at", INTEGER),
    ]
)
# The names of arrays and of nested tables end with this.
NESTED = "."


@dataclass(frozen=True)
class Place:
    """Where an array lies in the file."""

    shape: tuple[int, ...]
    dtype: np.dtype
    offset: int

    @property
    def end(self) -> int:
        return self.offset + prod(self.shape) * self.dtype.itemsize


class Table:
    """A part of the table of contents. Its entries are attributes, and arrays are read on use."""

    def __init__(self, path: Path, entries: dict[str, Any], byte_order: str) -> None:
        self._path = path
        self._entries: dict[str, Any] = {}
        for name, entry in entries.items():
            if name.endswith(NESTED) and "ndarray" in entry:
                shape, kind, offset = entry["ndarray"]
                entry = Place(tuple(shape), np.dtype(kind).newbyteorder(byte_order), offset)
            elif name.endswith(NESTED):
                entry = Table(path, entry, byte_order)
            self._entries[name.removesuffix(NESTED)] = entry

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in self:
            raise AttributeError(name)
        entry = self._entries[name]
        if isinstance(entry, Place):
            return read_array(self._path, entry.offset, entry.dtype, *entry.shape)
        return entry

    def get(self, name: str, default: Any = None) -> Any:
        return getattr(self, name, default)

    def place(self, name: str) -> Place:
        return self._entries[name]

    def as_dict(self) -> dict[str, Any]:
        values = {name: self.get(name) for name in self._entries}
        tables = {name: v.as_dict() for name, v in values.items() if isinstance(v, Table)}
        return values | tables


def open_gpw(path: Path) -> Table:
    with parsing(path, known_layout=True):
        (header,) = read_array(path, 0, HEADER, 1)
        if header["tag"].decode("ascii").strip().lower() != "gpaw":
            raise InputError(
                f"{path} is an ASE file with no orbitals. Give the .gpw file that "
                "calc.write(filename, mode='all') writes."
            )
        if header["n_items"] < 1:
            raise damaged(path, "its table of contents is missing")
        (start,) = read_array(path, header["items_at"], INTEGER, 1)
        (size,) = read_array(path, start, INTEGER, 1)
        text = read_array(path, start + INTEGER.itemsize, np.uint8, size).tobytes()
        entries = json.loads(text.decode(), object_hook=_with_arrays)
        byte_order = "<" if entries.pop("_little_endian", True) else ">"
        return Table(path, entries, byte_order)


def _with_arrays(entry: dict[str, Any]) -> dict[str, Any] | Array:
    """Small arrays stand in the JSON itself, with complex numbers as pairs."""
    if entry.get("__ase_objtype__") == "cell":
        return entry["array"]
    if "__ndarray__" not in entry:
        return entry
    shape, kind, numbers = entry["__ndarray__"]
    return np.array(numbers, number_type(kind, real=True)).view(kind).reshape(shape)

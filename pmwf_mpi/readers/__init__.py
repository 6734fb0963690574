"""One module for each code, all giving `Orbitals`; `open_input` picks one by content."""

from pathlib import Path

from ..errors import InputError
from .files import parsing
from .gpaw import read_gpw
from .orbitals import Orbitals


def open_input(path: Path) -> Orbitals:
    """Read the header of a calculation. The orbitals themselves stay on disk."""
    with parsing(path):
        with path.open("rb") as file:
            head = file.read(4096)
        if not head:
            raise InputError(f"{path} is empty. Check that the DFT run finished writing it.")
        if head.startswith((b"- of Ulm", b"AFFormat")):
            return read_gpw(path)
        raise InputError(f"{path} is not in a format that pmwf reads. Give a GPAW .gpw file.")

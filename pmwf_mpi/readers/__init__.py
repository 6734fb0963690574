"""One module for each code, all giving `Orbitals`; `open_input` picks one by content."""

import struct
from pathlib import Path

from ase import Atoms

from ..errors import InputError
from .abinit import read_abinit
from .audit import check_header
from .espresso import XML, read_espresso
from .files import decode, parsing
from .gpaw import read_gpw
from .molden import read_molden
from .orbitals import Orbitals
from .vasp import read_vasp
from .wavecar import TAGS

FORMATS = (
    "a GPAW .gpw file, a Quantum ESPRESSO .save folder, an ABINIT WFK, a WAVECAR or a Molden file"
)


def open_input(
    path: Path, structure: Path | Atoms | None = None, valence: dict[str, float] | None = None
) -> Orbitals:
    """Read the header of a calculation. The orbitals themselves stay on disk."""
    with parsing(path):
        orbitals = _open(path, structure, valence or {})
        check_header(orbitals)
        return orbitals


def _open(path: Path, structure: Path | Atoms | None, valence: dict[str, float]) -> Orbitals:
    if path.is_dir():
        if (path / XML).exists():
            return read_espresso(path, valence)
        if not (path / "WAVECAR").exists():
            raise InputError(f"the folder {path} holds no {XML} and no WAVECAR. Give {FORMATS}.")
        path = path / "WAVECAR"
    with path.open("rb") as file:
        head = file.read(4096)
    if not head:
        raise InputError(f"{path} is empty. Check that the DFT run finished writing it.")
    if head.startswith((b"- of Ulm", b"AFFormat")):
        return read_gpw(path)
    if head.startswith((b"CDF", b"\x89HDF", struct.pack("<i", 14), struct.pack("<i", 16))):
        return read_abinit(path, head)
    if len(head) >= 24 and struct.unpack_from("<d", head, 16)[0] in TAGS:
        return read_vasp(path, structure, valence)
    text = decode(head).lower()
    if "[molden format]" in text or "[atoms]" in text:
        return read_molden(path, valence)
    if "<qes:espresso" in text:
        return read_espresso(
            path.parent if path.name == XML else path.with_suffix(".save"), valence
        )
    raise InputError(f"{path} is damaged, or not in a format that pmwf reads. Give {FORMATS}.")

"""One module or package for each code. `open_input` picks one by the content of the input."""

import re
import struct
from pathlib import Path

from ase import Atoms

from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import ESPRESSO_XML, decode, keeping_open, parsing
from pmwf_mpi.orbitals.audit import check_header
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.readers.common import NETCDF_MAGIC, WAVECAR_TAGS
from pmwf_mpi.readers.datasets.search import NO_DATASETS as NO_DATASETS
from pmwf_mpi.readers.datasets.search import unused_datasets
from pmwf_mpi.readers.given import (
    check_charge,
    note_absent_elements,
    note_unused_structure,
    note_unused_valence,
)
from pmwf_mpi.readers.shared import once

FORMATS = (
    "a GPAW .gpw file, a Quantum ESPRESSO .save folder, an ABINIT WFK, a WAVECAR or a Molden file"
)

# Bytes read to recognize a format. A Molden file may start with a title of several lines.
HEAD_SIZE = 4096
# ASE's ULM container, under its present name and its former one
ULM_MAGIC = (b"- of Ulm", b"AFFormat")
# The length of a WFK's first record: a version of six or eight characters, and two integers
FORTRAN_WFK_MAGIC = (struct.pack("<i", 14), struct.pack("<i", 16))
# One of the files of orbitals in Quantum ESPRESSO's .save folder
ESPRESSO_WFC = re.compile(r"wfc(up|dw)?\d+\.(dat|hdf5)")

# Sound files that cannot be read as they are: how they start, what they are, and the remedy
OTHER_FORMATS = {
    rb"\x1f\x8b|BZh|\xfd7zXZ|\x28\xb5\x2f\xfd|PK\x03\x04": "is compressed. Unpack it first.",
    rb".{257}ustar": (
        "is a tar archive. Unpack it; if it is a .gpw file from before GPAW 1.2, write it again "
        "with a newer GPAW."
    ),
    rb"version https://git-lfs": "is a Git LFS pointer. Fetch its content with `git lfs pull`.",
    rb"\0\0\0[\x0e\x10]": "is big-endian Fortran output. Have ABINIT write netCDF (iomode 3).",
}


def open_input(
    path: Path,
    structure: Path | Atoms | None = None,
    valence: dict[str, float] | None = None,
    charge: float | None = None,
    datasets: Path | None = None,
) -> BlochOrbitals:
    """Read the header of a calculation. The orbitals themselves stay on disk.

    `datasets` says where to look for PAW or ultrasoft datasets, or is NO_DATASETS.
    """
    with parsing(path), keeping_open():
        orbitals = _open(path, structure, valence or {}, charge, datasets)
        check_header(orbitals)
    note_absent_elements(orbitals, valence or {})
    check_charge(orbitals, charge)
    if orbitals.orthonormal:
        orbitals.notes += unused_datasets(datasets, orbitals.name)
    return orbitals


def _open(
    path: Path,
    structure: Path | Atoms | None,
    valence: dict[str, float],
    charge: float | None,
    datasets: Path | None,
) -> BlochOrbitals:
    """Only the reader in use is imported, since every rank pays for every import."""
    code, path, head = once(recognize, path)
    if code == "gpaw":
        from pmwf_mpi.readers.gpaw.gpw import read_gpw

        orbitals = read_gpw(path)
        note_unused_structure(orbitals, structure)
        note_unused_valence(orbitals, valence, structure)
        return orbitals
    if code == "espresso":
        from pmwf_mpi.readers.espresso.run import read_espresso

        return read_espresso(path, valence, structure, datasets)
    if code == "abinit":
        from pmwf_mpi.readers.abinit.run import read_abinit

        orbitals = read_abinit(path, head, structure, datasets)
        note_unused_valence(orbitals, valence, structure)
        return orbitals
    if code == "vasp":
        from pmwf_mpi.readers.vasp.run import read_vasp

        return read_vasp(path, structure, valence, charge, datasets)
    from pmwf_mpi.readers.molden.run import read_molden

    orbitals = read_molden(path, valence, charge)
    note_unused_structure(orbitals, structure)
    return orbitals


def recognize(path: Path) -> tuple[str, Path, bytes]:
    """The format, the path that its reader takes, and the first bytes."""
    if path.is_dir():
        path = _input_in(path)
    if ESPRESSO_WFC.fullmatch(path.name) and path.exists():
        path = path.parent
    if path.is_dir():
        return "espresso", path, b""
    with path.open("rb", buffering=0) as file:
        head = file.read(HEAD_SIZE)
    if not head:
        raise InputError(f"{path} is empty. Check that the DFT run finished writing it.")
    if head.startswith(ULM_MAGIC):
        return "gpaw", path, head
    if head.startswith(NETCDF_MAGIC + FORTRAN_WFK_MAGIC):
        return "abinit", path, head
    if _is_wavecar(head):
        return "vasp", path, head
    text = decode(head).lower()
    if "[molden format]" in text or "[atoms]" in text:
        return "molden", path, head
    if "<qes:espresso" in text:
        if path.name == ESPRESSO_XML:
            return "espresso", path.parent, head
        # pw.x leaves a copy, prefix.xml, beside prefix.save.
        return "espresso", path.with_suffix(".save"), head
    for start, verdict in OTHER_FORMATS.items():
        if re.match(start, head, re.DOTALL):
            raise InputError(f"{path} {verdict}")
    raise InputError(f"{path} is not in a format that pmwf reads. Give {FORMATS}.")


def _is_wavecar(head: bytes) -> bool:
    first_record = struct.Struct("<3d")
    if len(head) < first_record.size:
        return False
    _, _, tag = first_record.unpack_from(head)
    return tag in WAVECAR_TAGS


def _input_in(folder: Path) -> Path:
    """A .save folder itself, the folder's WAVECAR, or the one .save folder of an `outdir`."""
    if (folder / ESPRESSO_XML).exists():
        return folder
    if (folder / "WAVECAR").exists():
        return folder / "WAVECAR"
    saves = sorted(xml.parent for xml in folder.glob(f"*.save/{ESPRESSO_XML}"))
    if len(saves) == 1:
        return saves[0]
    if saves:
        names = ", ".join(save.name for save in saves)
        raise InputError(f"the folder {folder} holds several runs: {names}. Give one of them.")
    if (folder / "data-file.xml").exists():
        raise InputError(
            f"{folder} is in the old format of Quantum ESPRESSO. Run pw.x 6.4 or later."
        )
    raise InputError(
        f"the folder {folder} holds no {ESPRESSO_XML}, .save folder or WAVECAR. Give {FORMATS}."
    )

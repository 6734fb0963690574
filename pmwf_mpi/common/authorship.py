"""Telling the files that pmwf wrote from the user's own, by how they begin.

A name proves nothing, and a list of written files would not follow them when they are moved.
The marks hold for the files of every release.
"""

import re
from collections.abc import Iterable
from pathlib import Path

from pmwf_mpi.common.errors import InputError

# Every mark lies within this many bytes of the start; a long band path comes before its mark.
HEAD_BYTES = 2**14

HDF5 = re.compile(rb"(?s)\x89HDF.*pmwf (result|checkpoint)")
LABEL = re.compile(rb'(?s)\{.*"label_crc32"')
RECORD = re.compile(rb'\{\s*"format":\s*\d+,\s*"identity":')
SUMMARY = re.compile(rb'\{\s*"format":\s*\d+,\s*"status":\s*"(converged|not-converged|stopped)"')
TABLE = re.compile(rb"spin,orbital,kind,x,y,z,spread,")
VOLUME = re.compile(rb"(# )?spin \d, orbital \d+, .* isovalue ")
WANNIER90 = re.compile(rb"(! |## | *\d+\nWannier centres, )?written by pmwf")
# The format has no room for a comment, so the mark is a width of fields that no other program has.
ENERGIES = re.compile(rb" {6}1 {6}1 +-?\d+\.\d{13}\n")
MOLDEN = re.compile(rb"\[Molden Format\]\n\[Title\]\nwritten by pmwf")
XYZ = re.compile(rb"\d+\n.*written_by=pmwf")
NOTE = re.compile(rb"written by pmwf")
PNG = re.compile(rb"(?s)\x89PNG.*?tEXtSoftware\0pmwf")
REPORT = re.compile(rb"(?s)<!DOCTYPE html>.*<title>Localized orbitals of ")
BANDS = re.compile(rb"# .*\n# distance k1 k2 k3 s\db0")


def head(path: Path) -> bytes | None:
    """How a file begins, or None if it is no readable file."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            return file.read(HEAD_BYTES)
    except OSError:
        return None


def is_marked(path: Path, mark: re.Pattern[bytes]) -> bool:
    return bool(mark.match(head(path) or b""))


def is_vacant(path: Path) -> bool:
    """Whether nothing is lost by writing here. An empty file is what `mktemp` leaves."""
    try:
        return head(path) == b"" or not (path.is_symlink() or path.exists())
    except OSError:  # the write will fail too, and say why
        return True


def foreign_file(path: Path) -> InputError:
    return InputError(
        f"{path} exists, and pmwf did not write it as this kind of file, so it is left alone. "
        "Move it away, or choose another name or folder."
    )


def check_replaceable(paths: Iterable[Path], mark: re.Pattern[bytes]) -> None:
    """Call this for all of a command's files before it writes the first."""
    for path in paths:
        if not (is_vacant(path) or is_marked(path, mark)):
            raise foreign_file(path)

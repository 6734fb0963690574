"""What the files beside a WAVECAR say, where they are there: INCAR, KPOINTS and OUTCAR.

Each is described under its name at https://www.vasp.at/wiki/.
"""

import re
from contextlib import suppress
from pathlib import Path

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import decode
from pmwf_mpi.crystal.spin import Z_AXIS, turn_from_z
from pmwf_mpi.readers.datasets.potcar import TITLE
from pmwf_mpi.readers.datasets.waves import unpacked

# An OUTCAR repeats the parameters of all its potentials within this many bytes.
OUTCAR_HEAD = 2**18
# From this ISIF on, a run changes the cell.
FIRST_ISIF_OF_CELL = 3
CONTINUATION = re.compile(r"\\\s*\n")
# No cell has more components of moments.
MOST_REPEATS = 10**6


def potential_titles(folder: Path) -> list[str]:
    """Such as "PAW_PBE Mo_pv 08Apr2002", in the order of the run's POTCAR."""
    for name in ("OUTCAR", "OUTCAR.gz"):
        if (folder / name).is_file():
            with suppress(OSError, InputError):
                head = decode(unpacked(folder / name, OUTCAR_HEAD))
                return [" ".join(found[1].split()) for found in TITLE.finditer(head)]
    return []


def may_project_in_real_space(folder: Path) -> bool:
    """False only if an INCAR sets LREAL to false, or leaves it at that default."""
    text = _incar(folder)
    if not text.strip():
        return True
    values = re.findall(r"\bLREAL\s*=\s*\.?(\w?)", text, re.IGNORECASE)
    return any(value.upper() != "F" for value in values)


def has_automatic_mesh(folder: Path) -> bool:
    """Whether VASP made the k-points: KPOINTS then gives their number as 0."""
    return bool(re.match(r".*\n\s*0\b", _text(folder / "KPOINTS")))


def may_change_cell(folder: Path) -> bool:
    """False only if an INCAR shows that the cell was fixed."""
    text = _incar(folder)
    if not text:
        return True
    isif = re.search(r"\bISIF\s*=\s*(\d+)", text, re.IGNORECASE)
    return isif is not None and int(isif[1]) >= FIRST_ISIF_OF_CELL


def has_incar(folder: Path) -> bool:
    return bool(_incar(folder).strip())


def spin_axis(folder: Path) -> Array:
    """SAXIS, the direction of a spinor's first component."""
    axis_v = _numbers(folder, "SAXIS")
    if axis_v is None:
        return np.array(Z_AXIS)
    if len(axis_v) < 3 or not axis_v[:3].any():
        raise InputError(f"SAXIS in {folder / 'INCAR'} is no direction. Give the run's own INCAR.")
    return axis_v[:3]


def initial_moments(folder: Path, n_atoms: int) -> Array | None:
    """The MAGMOM of a non-collinear run as Cartesian vectors, if the INCAR has them."""
    moment_x = _numbers(folder, "MAGMOM")
    if moment_x is None or len(moment_x) != 3 * n_atoms:
        return None
    return moment_x.reshape(n_atoms, 3) @ turn_from_z(spin_axis(folder)).T


def _numbers(folder: Path, tag: str) -> Array | None:
    """A tag's list, in which 3*0 stands for 0 0 0. It ends at the first word that is no number."""
    found = re.search(rf"\b{tag}\s*=([^;\n]*)", CONTINUATION.sub(" ", _incar(folder)), re.I)
    if found is None:
        return None
    values = []
    with suppress(ValueError):
        for word in found[1].replace(",", " ").split():
            count, _, value = word.rpartition("*")
            values += min(int(count or 1), MOST_REPEATS) * [float(value.lower().replace("d", "e"))]
    if not np.isfinite(values).all():
        return np.zeros(0)
    return np.array(values)


def _incar(folder: Path) -> str:
    return re.sub("[!#].*", "", _text(folder / "INCAR"))


def _text(path: Path) -> str:
    if not path.is_file():
        return ""
    return decode(path.read_bytes())

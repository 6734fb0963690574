"""GPAW's usual setups and basis sets, straight from their XML files.

That spares a run GPAW's imports and all that it computes for a setup, a third of the start-up.
"""

import re
from collections import Counter
from functools import partial
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from scipy.linalg import solve_banded

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import PARSE_ERRORS
from pmwf_mpi.orbitals.augmentation import between_projectors
from pmwf_mpi.readers.datasets.pawxml import radial_functions, root_of
from pmwf_mpi.readers.datasets.waves import numbers, unpacked
from pmwf_mpi.readers.gpaw.setup import Setup, Shell, augmentation_of, species_of

# Kinds of setup that GPAW makes itself, or reads from another format
BUILT_IN = ("hgh", "hgh.sc", "ah", "ae", "ghost", "sg15")
# Such as dzp, or sz(dzp) for a part of it
BASIS_NAME = re.compile(r"(?:(?P<zetas>[sdtq])z(?P<polarized>p?)\()?(?P<file>[\w.-]+)(?(zetas)\))")
ZETAS = {"s": 1, "d": 2, "t": 3, "q": 4}


class _UnusualError(Exception):
    """Only GPAW can tell what is meant."""


def setup_folders() -> list[str]:
    """GPAW's own list. Every rank must ask, since older versions of GPAW import collectively."""
    try:
        from gpaw import setup_paths
    except (ImportError, *PARSE_ERRORS):
        return []
    return list(map(str, setup_paths))


def read_setup(
    folders: list[str], functional: str, symbol: str, kind: object, basis: object
) -> Setup | None:
    """None if the setup has to come from GPAW, which then also explains any error.

    `kind` and `basis` are the run's choices for an atom. A run without LCAO has `basis=False`.
    """
    try:
        prefix = _prefix(symbol, kind)
        species = None
        if basis is not False:
            species = species_of(_shells(folders, prefix, basis))
        path = _find(folders, f"{prefix}.{functional}")
        root = root_of(path, unpacked(path).decode())
        (atom,) = root.findall("atom")
        states = root.findall("valence_states/state")
        radius_r, dr_r, true_jr = radial_functions(path, root, "ae_partial_wave", states)
        *_, pseudo_jr = radial_functions(path, root, "pseudo_partial_wave", states)
        augmentation = augmentation_of(
            [int(state.attrib["l"]) for state in states],
            max(float(state.attrib["rc"]) for state in states),
            radius_r,
            dr_r,
            true_jr,
            pseudo_jr,
        )
        overlap_ii = between_projectors(augmentation.degrees, augmentation.charge_jjr.sum(axis=2))
        ion_charge = float(atom.attrib["Z"]) - float(atom.attrib["core"])
        return Setup(ion_charge, float(atom.attrib["valence"]), overlap_ii, augmentation, species)
    except (_UnusualError, InputError, *PARSE_ERRORS):
        return None


def _prefix(symbol: str, kind: object) -> str:
    """How the names of the atom's files start. What follows a colon is a Hubbard U."""
    if not isinstance(kind, str):
        raise _UnusualError
    name = kind.partition(":")[0]
    if name in BUILT_IN:
        raise _UnusualError
    if name in ("", "paw"):
        return symbol
    return f"{symbol}.{name}"


def _find(folders: list[str], name: str) -> Path:
    """As in GPAW, a packed file counts before a plain one."""
    for folder in folders:
        if re.search(r"[*?[]", folder + name):  # GPAW expands patterns
            raise _UnusualError
        for path in (Path(folder, f"{name}.gz"), Path(folder, name)):
            if path.exists():
                return path
    raise _UnusualError


def _shells(folders: list[str], prefix: str, basis: object) -> list[Shell]:
    named = BASIS_NAME.fullmatch(basis) if isinstance(basis, str) else None
    if named is None:
        raise _UnusualError
    path = _find(folders, f"{prefix}.{named['file']}.basis")
    root = ElementTree.fromstring(unpacked(path))
    (grid,) = root.findall("radial_grid")
    if grid.attrib["eq"] != "r=d*i" or int(grid.attrib["istart"]):
        raise _UnusualError
    functions = [f for f in root.findall("basis_function") if f.get("type") != "auxiliary"]
    if named["zetas"]:
        functions = _first_of_each(functions, ZETAS[named["zetas"]], len(named["polarized"]))
    return [_shell(path, function, float(grid.attrib["d"])) for function in functions]


def _first_of_each(functions: list[Element], n_zetas: int, n_polarizing: int) -> list[Element]:
    """A function's type starts with its shell, as in '3p-dz', unless it is one of polarization."""
    seen: Counter[str] = Counter()
    kept = []
    for function in functions:
        text = function.attrib["type"]
        shell, most = text[:2], n_zetas
        if "polarization" in text:
            shell, most = "polarization", n_polarizing
        seen[shell] += 1
        if seen[shell] <= most:
            kept.append(function)
    return kept


def _shell(path: Path, function: Element, step: float) -> Shell:
    degree = int(function.attrib["l"])
    f_r = numbers(path, function.text or "", "<basis_function>")
    if degree:
        f_r[1:] /= (step * np.arange(1, len(f_r))) ** degree
        f_r[0] = (4 * f_r[1] - f_r[2]) / 3  # as an even parabola
    f_r[-1] = 0
    return Shell(degree, step * (len(f_r) - 1), partial(_flat_ended_spline, f_r, step))


def _flat_ended_spline(f_r: Array, step: float, radius_x: Array) -> Array:
    """The cubic spline with no slope at either end, as in GPAW, and zero beyond the last point.

    Its slopes m, per step, solve m_i-1 + 4 m_i + m_i+1 = 3 (f_i+1 - f_i-1).
    They make the second derivative of Hermite's cubics continuous.
    """
    diagonals = np.outer([1, 4, 1], np.ones(len(f_r) - 2))
    slope_r = np.pad(solve_banded((1, 1), diagonals, 3 * (f_r[2:] - f_r[:-2])), 1)
    steps_x = np.minimum(radius_x / step, len(f_r) - 1)
    left_x = np.minimum(steps_x.astype(int), len(f_r) - 2)
    t_x = steps_x - left_x
    rise_x = f_r[left_x + 1] - f_r[left_x]
    bend_x = (1 - t_x) * (slope_r[left_x] - rise_x) - t_x * (slope_r[left_x + 1] - rise_x)
    return f_r[left_x] + t_x * (rise_x + (1 - t_x) * bend_x)

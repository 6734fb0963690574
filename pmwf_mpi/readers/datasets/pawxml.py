"""A dataset in PAW-XML, as ABINIT and GPAW use it. Lengths are in bohr, and functions are R(r)."""

import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from ase.data import chemical_symbols

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import damaged
from pmwf_mpi.orbitals.datasets import Dataset
from pmwf_mpi.readers.datasets.waves import Radial, abinit_dataset, numbers

ROOT = re.compile(r"<(paw_dataset|paw_setup)\b")
NUCLEAR_CHARGE = re.compile(r"""<atom\s[^>]*?\bZ\s*=\s*["']\s*([\d.]+)""")
# Generators put their input in comments, with whatever XML forbids there.
COMMENT = re.compile(r"<!--.*?-->", re.DOTALL)


def pawxml_element(head: str) -> int | None:
    """The atomic number, if a file that starts so is PAW-XML."""
    found = NUCLEAR_CHARGE.search(head)
    if found is None or ROOT.search(head) is None:
        return None
    return round(float(found[1]))


def parse_pawxml(path: Path, text: str) -> Dataset:
    root = root_of(path, text)
    atom = _child(path, root, "atom")
    states = list(_child(path, root, "valence_states"))
    if root.find("paw_radius") is not None:
        paw_radius = float(_child(path, root, "paw_radius").attrib["rc"])
    elif root.find("PAW_radius") is not None:
        paw_radius = float(_child(path, root, "PAW_radius").attrib["rpaw"])
    else:
        paw_radius = max(float(state.attrib["rc"]) for state in states)
    return abinit_dataset(
        path,
        chemical_symbols[round(float(atom.attrib["Z"]))],
        float(atom.attrib["valence"]),
        [int(state.attrib["l"]) for state in states],
        paw_radius,
        true=_functions(path, root, "ae_partial_wave", states),
        pseudo=_functions(path, root, "pseudo_partial_wave", states),
        projectors=_functions(path, root, "projector_function", states),
    )


def root_of(path: Path, text: str) -> Element:
    text = COMMENT.sub("", text)
    start = ROOT.search(text)
    if start is None:
        raise damaged(path, "it holds no dataset")
    body, end, _ = text[start.start() :].partition(f"</{start[1]}>")
    try:
        return ElementTree.fromstring(body + end)
    except ElementTree.ParseError as error:
        cause = str(error).partition(":")[0]
        raise damaged(path, f"it is not whole XML ({cause})") from None


def _child(path: Path, root: Element, tag: str) -> Element:
    child = root.find(tag)
    if child is None:
        raise damaged(path, f"it has no <{tag}>")
    return child


def _functions(path: Path, root: Element, tag: str, states: list[Element]) -> Radial:
    radius_r, dr_r, values_jr = radial_functions(path, root, tag, states)
    return Radial(radius_r, dr_r, values_jr * radius_r)


def radial_functions(
    path: Path, root: Element, tag: str, states: list[Element]
) -> tuple[Array, Array, Array]:
    """r, dr/di and R(r) for each state. ABINIT requires that they share a grid."""
    functions = root.findall(tag)
    if len(functions) != len(states):
        raise damaged(path, f"it has {len(functions)} <{tag}> for {len(states)} states")
    by_state = {function.get("state", "").strip(): function for function in functions}
    names = [state.get("id", "").strip() for state in states]
    if sorted(names) == sorted(by_state):
        functions = [by_state[name] for name in names]

    grids = {grid.attrib["id"].strip(): grid for grid in root.iter("radial_grid")}
    used = {function.attrib["grid"].strip() for function in functions}
    if len(used) > 1:
        raise InputError(f"{path} has its <{tag}> on several grids. Give the run's own dataset.")
    radius_r, dr_r = _grid(path, grids[used.pop()])
    values_jr = np.array([numbers(path, f.text or "", f"<{tag}>", len(dr_r)) for f in functions])
    return radius_r, dr_r, values_jr


def _grid(path: Path, grid: Element) -> tuple[Array, Array]:
    """r and dr/di."""
    i = np.arange(int(grid.attrib["istart"]), int(grid.attrib["iend"]) + 1)
    a, b, d, n = (float(grid.get(name, "nan")) for name in "abdn")
    equation = grid.attrib["eq"].replace(" ", "")
    match equation:
        case "r=d*i":
            return d * i, np.full(len(i), d)
        case "r=a*exp(d*i)":
            return a * np.exp(d * i), a * d * np.exp(d * i)
        case "r=a*(exp(d*i)-1)":
            return a * np.expm1(d * i), a * d * np.exp(d * i)
        case "r=a*i/(n-i)":
            return a * i / (n - i), a * n / (n - i) ** 2
        case "r=a*i/(1-b*i)":
            return a * i / (1 - b * i), a / (1 - b * i) ** 2
    raise InputError(
        f"{path} has the radial grid {equation}, which pmwf does not know. Give --datasets none."
    )

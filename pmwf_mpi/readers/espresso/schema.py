"""The data-file-schema.xml of a .save folder, whose units are bohr and hartree.

Its schema is published at https://github.com/QEF/qeschemas.
"""

from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import ESPRESSO_XML, damaged, decode
from pmwf_mpi.crystal.mesh import Mesh, diagonal_mesh
from pmwf_mpi.crystal.symmetry import Operation

# A stored k-point stands for at most this many: 48 rotations, each with time reversal.
MAX_STAR = 96

# Settings with which pw.x applies other projectors or augmentation charges than the file's
REAL_SPACE_FLAGS = (
    "output/algorithmic_info/real_space_beta",
    "output/algorithmic_info/real_space_q",
    "input/electron_control/real_space_beta",
    "input/electron_control/tbeta_smoothing",
    "input/electron_control/tq_smoothing",
)


class DataFile:
    """What the XML says about the run, in Å and eV unless a comment says otherwise."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        root = _parse(folder / ESPRESSO_XML)
        output = _child(root, "output")
        structure = _child(output, "atomic_structure")
        bands = _child(output, "band_structure")

        cell_cv = np.array([_numbers(structure, f"cell/a{axis}") for axis in "123"])
        sites = structure.findall("atomic_positions/atom")
        self.labels_a = [site.attrib["name"] for site in sites]
        positions_av = [_numbers(site) * Bohr for site in sites]
        # The labels need not be elements, so those are left open here.
        self.sites = Atoms(positions=positions_av, cell=cell_cv * Bohr, pbc=True)

        # The file's k-points are Cartesian, in units of 2π/alat.
        states = bands.findall("ks_energies")
        points = [_child(state, "k_point") for state in states]
        alat = float(structure.attrib["alat"])
        turns_kv = np.array([_numbers(point) for point in points]) / alat
        self.kpoints_kc = turns_kv @ cell_cv.T
        self.kpoints_kv = 2 * np.pi * turns_kv  # 1/bohr, as in the wfc files
        self.weights_k = np.array([float(point.attrib["weight"]) for point in points])
        self.mesh = _mesh(bands, len(states))
        self.operations = _operations(output)

        self.n_spins = 1
        if _flag(bands, "lsda"):
            self.n_spins = 2
        self.n_components = 1
        self.time_reversal = True
        if _flag(bands, "noncolin"):
            self.n_components = 2
            self.time_reversal = _is_unmagnetized(output)
        self.eigenvalues_skb = self._by_band(states, "eigenvalues") * Hartree
        self.occupations_skb = self._by_band(states, "occupations")
        self.electrons = _numbers(bands, "nelec")[0]
        self.charge = float(root.findtext("input/bands/tot_charge") or 0)

        self.gamma_only = _flag(output, "basis_set/gamma_only")
        self.cutoff = np.sqrt(2 * _numbers(output, "basis_set/ecutwfc")[0]) / Bohr  # 1/Å
        ultrasoft = _flag(output, "algorithmic_info/uspp")
        self.augmented = ultrasoft or _flag(output, "algorithmic_info/paw")
        self.real_space = any(_flag(root, name) for name in REAL_SPACE_FLAGS)
        self.pseudopotentials = {
            species.attrib["name"]: Path((species.findtext("pseudo_file") or "").strip()).name
            for species in output.findall("atomic_species/species")
        }

    def _by_band(self, states: list[Element], name: str) -> Array:
        """Each k-point lists the bands of spin up, and then those of spin down."""
        values_ksb = np.array([_numbers(state, name).reshape(self.n_spins, -1) for state in states])
        return values_ksb.swapaxes(0, 1)


def _parse(path: Path) -> Element:
    try:
        root = fromstring(decode(path.read_bytes()).strip())
    except ParseError as error:
        raise damaged(path, f"it is not well-formed XML ({error})") from None
    if root.find("output/band_structure/ks_energies") is None:
        raise InputError(
            f"{path} lists no bands. Give the folder of a finished scf or nscf run of pw.x; "
            "those of cp.x are not read."
        )
    return root


def _is_unmagnetized(output: Element) -> bool:
    """Where the file does not say, time reversal is not relied on."""
    name = "magnetization/do_magnetization"
    return output.find(name) is not None and not _flag(output, name)


def _operations(output: Element) -> list[Operation]:
    """Rotations are listed row by row, whatever their `order` says, and translations as -t."""
    count = int(_numbers(output, "symmetries/nsym")[0])  # the rest belong to the lattice only
    operations = []
    for symmetry in output.findall("symmetries/symmetry")[:count]:
        flips_spin = _child(symmetry, "info").get("time_reversal") == "true"
        rotation_cc = _numbers(symmetry, "rotation").reshape(3, 3).round().astype(int)
        translation_c = -_numbers(symmetry, "fractional_translation")
        operations.append(Operation(rotation_cc, translation_c, flips_spin))
    return operations


def _mesh(bands: Element, n_stored: int) -> Mesh | None:
    """The Monkhorst-Pack mesh of the input, if there is one that the stored points could fill."""
    element = bands.find("starting_k_points/monkhorst_pack")
    if element is None:
        return None
    size_c = np.array([int(element.attrib[f"nk{axis}"]) for axis in "123"])
    half_steps_c = np.array([int(element.attrib[f"k{axis}"]) for axis in "123"])
    if size_c.min() < 1 or size_c.prod(dtype=float) > MAX_STAR * n_stored:
        return None
    return diagonal_mesh(size_c, half_steps_c / size_c / 2)


def _child(parent: Element, name: str) -> Element:
    child = parent.find(name)
    if child is None:
        raise ValueError(f"<{name}> is missing")
    return child


def _numbers(parent: Element, name: str = ".") -> Array:
    text = _child(parent, name).text or ""
    return np.array(text.split(), float)


def _flag(parent: Element, name: str) -> bool:
    text = parent.findtext(name) or ""
    return text.strip(" .\n").lower() in ("true", "t", "1")

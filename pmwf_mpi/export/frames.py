"""The centres of several results, as the frames of a trajectory."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.atomic import replacing
from pmwf_mpi.common.authorship import NOTE, foreign_file, is_marked, is_vacant
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.result import Result

DEEPMD_NOTE = "origin.txt"
DEEPMD_SET = "set.000"
DEEPMD_ARRAYS = ("coord", "box", "atomic_dipole")
DEEPMD_FINITE = "nopbc"


def alike(results: Iterable[Result]) -> Iterator[Result]:
    """Frames must have the same atoms, and as many orbitals."""
    first = None
    for number, result in enumerate(results):
        counts = [(channel.spin, channel.orbitals) for channel in result.channels]
        layout = (result.atoms.numbers.tolist(), result.atoms.pbc.tolist(), counts)
        first = first or layout
        if layout != first:
            raise InputError(f"frame {number} has other atoms or orbitals than frame 0.")
        yield result


def write_xyz_file(path: Path, results: Iterable[Result], spin: int | None) -> None:
    """Plain XYZ with the centres as X, which TRAVIS reads, and ASE's cell in the comment."""
    with replacing(path) as partial, partial.open("w") as file:
        for result in alike(results):
            atoms = result.with_centres(spin)
            lattice = " ".join(f"{value:.10f}" for value in atoms.cell.array.ravel())
            pbc = " ".join("FT"[int(wraps)] for wraps in atoms.pbc)
            file.write(f'{len(atoms)}\nLattice="{lattice}" pbc="{pbc}" written_by=pmwf\n')
            for symbol, (x, y, z) in zip(atoms.symbols, atoms.positions, strict=True):
                file.write(f"{symbol:<3}{x:17.10f}{y:17.10f}{z:17.10f}\n")


def centroid_shifts(result: Result) -> Array:
    """From each atom to the mean centre of the orbitals that are mainly on it; 0 without any.

    Zhang, Chen, Wu, Wang, E and Car, Phys. Rev. B 102, 041121 (2020).
    """
    atoms = result.atoms
    sum_av = np.zeros((len(atoms), 3))
    count_a = np.zeros(len(atoms))
    for channel in result.channels:
        if channel.orbitals:
            atom_n = channel.main_atoms[:, 0]
            site_nv = atoms.positions[atom_n] + channel.images[:, 0] @ atoms.cell.array
            np.add.at(sum_av, atom_n, channel.centres - site_nv)
            np.add.at(count_a, atom_n, 1)
    return sum_av / np.maximum(count_a, 1)[:, None]


def check_deepmd_replaceable(folder: Path) -> None:
    """NumPy's files have no room for a mark, so a note in the folder speaks for all."""
    if is_marked(folder / DEEPMD_NOTE, NOTE):
        return
    names = [DEEPMD_NOTE, "type.raw", "type_map.raw", DEEPMD_FINITE, DEEPMD_SET]
    for name in names:
        if not is_vacant(folder / name):
            raise foreign_file(folder / name)


def write_deepmd_folder(folder: Path, results: Iterable[Result]) -> None:
    """DeePMD-kit's NumPy format, in Å, with a shift for every atom."""
    frames = []
    for result in alike(results):
        if not result.provenance.all_occupied:
            raise InputError("--deepmd needs all occupied orbitals of an insulator, and no others.")
        atoms = result.atoms
        frames.append(
            [a.ravel() for a in (atoms.positions, atoms.cell.array, centroid_shifts(result))]
        )

    elements = list(dict.fromkeys(atoms.symbols))
    texts = {
        DEEPMD_NOTE: ["written by pmwf"],
        "type_map.raw": elements,
        "type.raw": [str(elements.index(symbol)) for symbol in atoms.symbols],
    }
    if not atoms.pbc.any():
        texts[DEEPMD_FINITE] = []
    for name, lines in texts.items():
        with replacing(folder / name) as partial:
            partial.write_text("".join(f"{line}\n" for line in lines))
    if atoms.pbc.any():
        (folder / DEEPMD_FINITE).unlink(missing_ok=True)
    for name, rows in zip(DEEPMD_ARRAYS, zip(*frames, strict=True), strict=True):
        with replacing(folder / DEEPMD_SET / f"{name}.npy") as partial, partial.open("wb") as file:
            np.save(file, np.array(rows))

"""From the content of a WFK file to orbitals on the full mesh.

`istwfk`, `symafm` and `ecut_eff` are explained in ABINIT's list of input variables,
https://docs.abinit.org/variables/.
"""

from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.units import Bohr, Hartree

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import damaged
from pmwf_mpi.crystal.mesh import TOLERANCE
from pmwf_mpi.crystal.quadrature import UniformGrid
from pmwf_mpi.crystal.symmetry import Operation
from pmwf_mpi.orbitals.bands import EXACT_OCCUPATION
from pmwf_mpi.orbitals.bloch import Bands, BlochOrbitals
from pmwf_mpi.orbitals.grids import CACHED_KPOINTS, HalfSphere
from pmwf_mpi.orbitals.stored import Stored
from pmwf_mpi.orbitals.unfold import plane_wave_grid, unfold, with_mirrored_spin
from pmwf_mpi.readers.abinit.cell import final_cell
from pmwf_mpi.readers.abinit.datasets import find_datasets
from pmwf_mpi.readers.abinit.fortran import open_fortran
from pmwf_mpi.readers.abinit.magnetism import true_operations
from pmwf_mpi.readers.abinit.netcdf import open_netcdf
from pmwf_mpi.readers.abinit.wfk import Wfk
from pmwf_mpi.readers.common import NETCDF_MAGIC, without_projections
from pmwf_mpi.readers.given import Structure
from pmwf_mpi.readers.shared import once

# Values of `istwfk`. Those above 2 mean half a sphere at a point on the zone's boundary.
WHOLE_SPHERE = 1
HALF_SPHERE_AT_GAMMA = 2
# What a component of ½ along each axis adds to the value at Γ
ISTWFK_STEPS_C = (1, 4, 2)

# ABINIT normalizes the weights of a mesh. Their sum may miss 1 by this much.
WEIGHT_TOLERANCE = 1e-4

# eV. A band that was not computed is listed this far above the highest, so that it touches none.
ABSENT_BAND_HEIGHT = 100


def read_abinit(
    path: Path, magic: bytes, structure: Structure = None, datasets: Path | None = None
) -> BlochOrbitals:
    wfk = once(_open, path, magic)
    header = wfk.header
    first_cv = header["primitive_vectors"] * Bohr
    kinds_a = header["atom_species"] - 1
    _check_half_spheres(path, header)
    _check_weights(path, header["kpoint_weights"])
    waves = _PlaneWaves(path, wfk)

    cutoff = np.sqrt(2 * float(header["ecut_eff"])) / Bohr
    n_waves = len(waves.miller(0))
    first_grid = plane_wave_grid(path, first_cv, cutoff, n_waves)
    cell_cv, notes = final_cell(path, header, _atoms(path, header, kinds_a, first_cv), structure)
    # The plane waves are those of the first cell, and the grid must hold them if it has shrunk.
    grid = plane_wave_grid(path, cell_cv, cutoff, n_waves)
    shape = tuple(map(max, grid.shape, first_grid.shape))
    eigenvalues_skb, occupations_skb = _band_data(header)
    n_components = int(header["nspinor"])
    if n_components not in (1, 2) or n_components * len(eigenvalues_skb) > 2:
        raise damaged(path, "its counts of spins and of spinor components do not go together")
    operations = _operations(header, header["symafm"] > 0)
    spin_flips = _operations(header, header["symafm"] < 0)
    if n_components == 2:
        operations += [replace(operation, flips_spin=True) for operation in spin_flips]
    stored = Stored(
        name=str(path),
        description="ABINIT",
        atoms=_atoms(path, header, kinds_a, cell_cv),
        kpoints=header["reduced_coordinates_of_kpoints"],
        eigenvalues=eigenvalues_skb,
        occupations=occupations_skb,
        valence=header["valence_charges"][kinds_a],
        read=waves.read,
        grid=UniformGrid(cell_cv, shape, grid.periodic),
        miller=waves.miller,
        operations=operations,
        weights=header["kpoint_weights"],
        real=bool(header["istwfk"][0] == HALF_SPHERE_AT_GAMMA),
        n_components=n_components,
        time_reversal=bool(n_components == 1 or header["nspden"] == 1),
        orthonormal=not header["usepaw"],
        electrons=float(header["nelect"]),
        path=path,
    )
    if not stored.time_reversal:
        stored.operations = once(true_operations, stored)
    orbitals = unfold(stored)
    orbitals.notes += notes
    if header["usepaw"]:
        orbitals.datasets, notes = find_datasets(path, header, datasets)
        orbitals.notes += notes

    # An antiferromagnet may be stored with one spin, and operations that give the other.
    if orbitals.filling == 2 and spin_flips:
        return with_mirrored_spin(orbitals, spin_flips[0])
    return orbitals


def _open(path: Path, magic: bytes) -> Wfk:
    if magic.startswith(NETCDF_MAGIC):
        return open_netcdf(path, magic)
    return open_fortran(path)


def _band_data(header: dict[str, Array]) -> tuple[Array, Array]:
    """Eigenvalues in eV, and occupations from 0 to 1.

    `nband` may differ between spins and k-points. The bands that all have are kept, and any that
    hold electrons somewhere. Where such a band is absent, it is listed as empty.
    """
    n_spins, n_kpoints, most = header["eigenvalues"].shape
    counts_sk = header["number_of_states"].reshape(n_spins, n_kpoints)
    present_skb = np.arange(most) < counts_sk[:, :, None]
    filling = 2 / (n_spins * header["nspinor"])
    f_skb = np.where(present_skb, header["occupations"], 0) / filling
    highest = header["eigenvalues"][present_skb].max() * Hartree
    energies_skb = np.where(
        present_skb, header["eigenvalues"] * Hartree, highest + ABSENT_BAND_HEIGHT
    )
    charged_b = (abs(f_skb) > EXACT_OCCUPATION).any(axis=(0, 1))
    n_bands = max(counts_sk.min(), np.flatnonzero(charged_b).max(initial=0) + 1)
    return energies_skb[:, :, :n_bands], f_skb[:, :, :n_bands]


def _atoms(path: Path, header: dict[str, Array], kinds_a: Array, cell_cv: Array) -> Atoms:
    if len(header["valence_charges"]) != len(header["atomic_numbers"]):
        raise InputError(
            f"{path} has mixed (alchemical) atoms, which belong to no element. Run ABINIT on a "
            "supercell of pure atoms."
        )
    if kinds_a.min() < 0 or kinds_a.max() >= len(header["atomic_numbers"]):
        raise damaged(path, "an atom has a type that the header does not list")
    numbers_a = header["atomic_numbers"].round().astype(int)[kinds_a]
    positions_av = header["reduced_atom_positions"] @ cell_cv
    return Atoms(numbers_a, positions_av, cell=cell_cv, pbc=True)


def _check_half_spheres(path: Path, header: dict[str, Array]) -> None:
    """`istwfk` names the k-point of a half sphere. Completed at another, it keeps its norm."""
    halved_k = header["istwfk"] > WHOLE_SPHERE
    doubled_kc = 2 * header["reduced_coordinates_of_kpoints"][halved_k]
    nearest_kc = doubled_kc.round()
    istwfk_k = HALF_SPHERE_AT_GAMMA + (nearest_kc % 2) @ ISTWFK_STEPS_C
    on_halves = (abs(doubled_kc - nearest_kc) < TOLERANCE).all()
    if not on_halves or (istwfk_k != header["istwfk"][halved_k]).any():
        raise damaged(path, "its k-points do not match their istwfk")


def _check_weights(path: Path, weights_k: Array) -> None:
    """A point without weight is left out of the mesh, so a lost weight would shrink the mesh."""
    if weights_k.min() < WEIGHT_TOLERANCE and weights_k.sum() < 1 - WEIGHT_TOLERANCE:
        raise damaged(path, "its k-point weights add up to less than 1")


def _operations(header: dict[str, Array], chosen_x: Array) -> list[Operation]:
    """The matrices are in Fortran's order, so W is the transpose of each as it is read."""
    matrices_xcc = header["reduced_symmetry_matrices"][chosen_x]
    translations_xc = header["reduced_symmetry_translations"][chosen_x]
    return [
        Operation(matrix_cc.T.astype(int), translation_c)
        for matrix_cc, translation_c in zip(matrices_xcc, translations_xc, strict=True)
    ]


class _PlaneWaves:
    """Whole spheres of plane waves, also at the k-points where the file has half of one."""

    def __init__(self, path: Path, wfk: Wfk) -> None:
        self._path = path
        self._wfk = wfk
        self._half_sphere = lru_cache(maxsize=CACHED_KPOINTS)(self._find_half_sphere)

    def miller(self, k: int) -> Array:
        half = self._half_sphere(k)
        if half is None:
            return self._wfk.miller(k)
        return half.miller

    def read(self, spin: int, k: int, bands: slice) -> Bands:
        header = self._wfk.header
        count = header["number_of_states"].reshape(header["eigenvalues"].shape[:2])[spin, k]
        if bands.stop > count:
            raise InputError(
                f"{self._path} has only {count} bands for spin {spin} at its k-point {k + 1}, and "
                f"{bands.stop} are needed. Choose fewer with --spin and --bands, or run ABINIT "
                "with one nband for all."
            )
        c_bG = self._wfk.bands(spin, k, bands)
        half = self._half_sphere(k)
        if half is not None:
            c_bG = half.complete(c_bG)
        return without_projections(c_bG, int(header["nspinor"]))

    def _find_half_sphere(self, k: int) -> HalfSphere | None:
        header = self._wfk.header
        if header["istwfk"][k] <= WHOLE_SPHERE:
            return None
        return HalfSphere(self._wfk.miller(k), header["reduced_coordinates_of_kpoints"][k])

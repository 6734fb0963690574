"""From a .save folder to orbitals on the full mesh."""

from pathlib import Path

import numpy as np
from ase import Atoms

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import ESPRESSO_XML, parsing
from pmwf_mpi.orbitals.audit import ELECTRON_TOLERANCE
from pmwf_mpi.orbitals.bloch import Bands, BlochOrbitals
from pmwf_mpi.orbitals.grids import HalfSphere
from pmwf_mpi.orbitals.stored import Stored
from pmwf_mpi.orbitals.unfold import plane_wave_grid, unfold
from pmwf_mpi.orbitals.valence import set_valence
from pmwf_mpi.readers.common import without_projections
from pmwf_mpi.readers.espresso.datasets import find_datasets
from pmwf_mpi.readers.espresso.schema import DataFile
from pmwf_mpi.readers.espresso.species import Species, read_species
from pmwf_mpi.readers.espresso.wfc import Wfc, open_wfc
from pmwf_mpi.readers.given import Structure, match_sites, note_unused_structure, read_structure
from pmwf_mpi.readers.shared import once


def read_espresso(
    folder: Path,
    valence: dict[str, float],
    structure: Structure = None,
    datasets: Path | None = None,
) -> BlochOrbitals:
    with parsing(folder / ESPRESSO_XML):
        data = once(DataFile, folder)
    species = {
        label: once(read_species, label, folder / data.pseudopotentials[label])
        for label in dict.fromkeys(data.labels_a)
    }
    atoms, notes, elements_given = _atoms(folder, data, species, structure)
    waves = once(_PlaneWaves, folder, data)
    stored = Stored(
        name=str(folder),
        description="Quantum ESPRESSO",
        atoms=atoms,
        kpoints=data.kpoints_kc,
        eigenvalues=data.eigenvalues_skb,
        occupations=data.occupations_skb,
        valence=np.zeros(len(atoms)),
        read=waves.read,
        grid=plane_wave_grid(folder, np.array(atoms.cell), data.cutoff, len(waves.miller(0))),
        miller=waves.miller,
        operations=data.operations,
        mesh=data.mesh,
        weights=data.weights_k,
        real=data.gamma_only,
        n_components=data.n_components,
        time_reversal=data.time_reversal,
        orthonormal=not data.augmented,
        electrons=data.electrons,
        path=folder,
    )
    orbitals = unfold(stored)
    orbitals.notes += notes
    if not elements_given:
        note_unused_structure(orbitals, structure)
    if data.augmented:
        orbitals.datasets = find_datasets(orbitals, data, datasets)
    _set_valences(orbitals, data, _stated_valences(orbitals, data, species), valence)
    return orbitals


def _atoms(
    folder: Path, data: DataFile, species: dict[str, Species], structure: Structure
) -> tuple[Atoms, list[str], bool]:
    """The atoms, warnings, and whether `structure` has settled elements that were in doubt."""
    atoms = data.sites.copy()
    doubts = [kind.doubt for kind in species.values() if kind.doubt]
    unknown = [label for label, kind in species.items() if kind.symbol is None]
    # An earlier result keeps its elements, whatever they were taken from.
    if structure is not None and (doubts or unknown or isinstance(structure, Atoms)):
        given = read_structure(structure)
        matches_a = match_sites(atoms, given)
        if matches_a is not None:
            atoms.numbers = given.numbers[matches_a]
            return atoms, [], True
    if unknown:
        raise InputError(
            f"{folder} does not tell the element of the species {unknown[0]}. Copy its UPF file "
            "into the folder, or give the same atoms with their elements as --structure."
        )
    atoms.symbols = [species[label].symbol for label in data.labels_a]
    return atoms, doubts, False


def _stated_valences(
    orbitals: BlochOrbitals, data: DataFile, species: dict[str, Species]
) -> list[float | None]:
    """Those of the folder's UPF files, or else of the datasets, if they fit the run's charge."""
    stated_a = [species[label].valence for label in data.labels_a]
    datasets = orbitals.datasets
    if datasets is None or None not in stated_a:
        return stated_a
    found_a = [datasets.members[kind].valence for kind in datasets.kinds]
    if abs(sum(found_a) - data.electrons - data.charge) > ELECTRON_TOLERANCE:
        return stated_a
    return list(found_a)


def _set_valences(
    orbitals: BlochOrbitals, data: DataFile, stated_a: list[float | None], given: dict[str, float]
) -> None:
    """As given, else as the UPF files state them, else the usual ones that fit the charge."""
    symbols_a = list(orbitals.atoms.symbols)
    pairs = zip(symbols_a, stated_a, strict=True)
    stated = {(symbol, valence) for symbol, valence in pairs if valence is not None}
    # Two species of an element may differ, so a value that repeats one of them changes neither.
    changed = dict(given.items() - stated)
    ions = data.electrons + data.charge
    if None in stated_a:
        orbitals.valence = set_valence(orbitals, dict(sorted(stated)) | changed, ions)
    else:
        pairs = zip(symbols_a, stated_a, strict=True)
        orbitals.valence = np.array([changed.get(*pair) for pair in pairs], float)

    for symbol, valence in sorted(stated):
        if symbol in changed:
            orbitals.notes.append(
                f"--valence {symbol}={changed[symbol]:g} replaces the {valence:g} of the UPF file."
            )
    charge = orbitals.valence.sum() - data.electrons
    if abs(charge - data.charge) > ELECTRON_TOLERANCE:
        orbitals.notes.append(
            f"the valences give the cell the charge {charge:+g}, but the run's tot_charge is "
            f"{data.charge:g}. Check --valence."
        )


class _PlaneWaves:
    """The folder's wfc files, with whole spheres also where `gamma_only` has stored half."""

    def __init__(self, folder: Path, data: DataFile) -> None:
        self._files_sk = [_open_spin(folder, data, spin) for spin in range(data.n_spins)]
        for first, last in zip(self._files_sk[0], self._files_sk[-1], strict=True):
            if not np.array_equal(last.miller_Gc, first.miller_Gc):
                raise InputError(
                    f"{last.path} has other plane waves than the file of the first spin. Copy "
                    "the whole folder of one run."
                )
            last.miller_Gc = first.miller_Gc  # one copy serves both
        self._n_components = data.n_components
        self._half: HalfSphere | None = None
        if data.gamma_only:
            self._half = HalfSphere(self.miller(0), np.zeros(3))

    def miller(self, k: int) -> Array:
        if self._half is None:
            return self._files_sk[0][k].miller_Gc.astype(int)
        return self._half.miller

    def read(self, spin: int, k: int, bands: slice) -> Bands:
        c_bG = self._files_sk[spin][k].read(bands)
        if self._half is not None:
            c_bG = self._half.complete(c_bG)
        return without_projections(c_bG, self._n_components)


def _open_spin(folder: Path, data: DataFile, spin: int) -> list[Wfc]:
    prefix = "wfc"
    if data.n_spins == 2:
        prefix = ("wfcup", "wfcdw")[spin]
    n_bands = data.eigenvalues_skb.shape[2]
    return [
        open_wfc(folder / f"{prefix}{k + 1}", kpoint_v, n_bands, data.n_components)
        for k, kpoint_v in enumerate(data.kpoints_kv)
    ]

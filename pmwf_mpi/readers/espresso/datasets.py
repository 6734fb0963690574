"""The UPF files of a PAW or ultrasoft run."""

import os
from itertools import product
from pathlib import Path

import numpy as np

from pmwf_mpi.common.errors import InputError
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.datasets import Dataset, Datasets
from pmwf_mpi.readers.datasets.search import Search
from pmwf_mpi.readers.datasets.upf import read_upf
from pmwf_mpi.readers.espresso.schema import DataFile
from pmwf_mpi.readers.espresso.species import read_species
from pmwf_mpi.readers.shared import once

VARIABLES = ["ESPRESSO_PSEUDO"]
ANY_UPF = "*.[uU][pP][fF]*"

# A d or f shell with a larger ΔS has much of its charge in the augmentation functions.
SOFT_SHELL = 0.1


def find_datasets(orbitals: BlochOrbitals, data: DataFile, given: Path | None) -> Datasets | None:
    """Files that pmwf has found by itself and cannot use cost a warning; given ones are refused."""
    folder = data.folder
    search = Search(given, [folder, folder.absolute().parent], VARIABLES)
    if not search.places:
        return None
    names_a = [data.pseudopotentials[label] for label in data.labels_a]
    symbols = dict(zip(names_a, orbitals.atoms.symbols, strict=True))
    paths = []
    for name, symbol in symbols.items():
        path = once(_find, search, name, symbol)
        if path is None:
            search.missing(name)
            return None
        paths.append(path)
    try:
        members = [once(read_upf, path) for path in paths]
        if not any(member.degrees for member in members):
            raise InputError(
                f"{folder} is a PAW or ultrasoft run, but {', '.join(map(str, paths))} are all "
                "norm-conserving. Give the UPF files of the run."
            )
        for member in members:
            if member.totals and orbitals.n_components == 1:
                raise InputError(
                    f"{member.path} is a fully relativistic PAW or ultrasoft file, which pw.x "
                    "takes only with spin-orbit coupling. Give the scalar-relativistic one."
                )
    except InputError as error:
        if given is not None:
            raise
        orbitals.notes.append(f"the datasets are not used: {error}")
        return None
    smoothed = [member.path.name for member in members if _has_smoothed_shell(member)]
    if smoothed:
        orbitals.notes.append(
            f"there are no partial waves in {', '.join(smoothed)}, so the spreads of d and f "
            "orbitals can be several per cent off. Charges do not need them. For exact "
            "spreads, use PAW datasets."
        )
    kinds_a = np.array([list(symbols).index(name) for name in names_a])
    return Datasets(members, kinds_a, approximate=data.real_space)


def _has_smoothed_shell(dataset: Dataset) -> bool:
    soft_j = (np.array(dataset.degrees) >= 2) & (dataset.overlap_jj.diagonal() > SOFT_SHELL)
    return bool(soft_j.any()) and not dataset.augmentation.has_partial_waves


def _find(search: Search, name: str, symbol: str) -> Path | None:
    """By the name in the run, or as `upfconv.x` renames it; in --datasets also by element."""
    names = [name]
    if not Path(name).match(ANY_UPF):
        names = [f"{name}.UPF2", f"{name}.UPF", name]
    for candidate, place in product(names, search.places):
        if os.path.isfile(place / candidate):
            return place / candidate
        if place.name == candidate and place.is_file():
            return place
    if search.given is None:
        return None

    paths = [path for path in search.files(ANY_UPF) if read_species("", path).symbol == symbol]
    if len(paths) > 1:
        search.missing(f"{name}, and has {len(paths)} other files for {symbol}")
    return next(iter(paths), None)

"""The PAW overlaps and basis functions of a GPAW calculation, from the installed setups."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
from ase import Atoms

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.orbitals.basis import Species
from pmwf_mpi.orbitals.bloch import Projectors
from pmwf_mpi.readers.gpaw.functionals import setup_name
from pmwf_mpi.readers.gpaw.native import from_native, native_setups
from pmwf_mpi.readers.gpaw.setup_files import read_setup, setup_folders
from pmwf_mpi.readers.shared import once


@dataclass
class Setups:
    """`species` holds the basis functions of each kind of atom, and is empty without LCAO.

    `natives` gives GPAW's own object for each atom.
    """

    valence_a: Array
    electrons: float
    projectors: Projectors
    species: list[Species]
    natives: Callable[[], list[Any]]


def load_setups(name: str, atoms: Atoms, parameters: dict[str, Any], lcao: bool) -> Setups:
    functional = setup_name(parameters.get("xc") or "LDA")
    kinds = _with_indices(parameters.get("setups") or "paw")
    basis = _with_indices(parameters.get("basis") or {}) if lcao else {}
    natives = cache(partial(native_setups, name, atoms, kinds, basis, functional))

    symbols_a = atoms.get_chemical_symbols()
    kinds_a = _for_each_atom(symbols_a, kinds, "paw")
    bases_a = _for_each_atom(symbols_a, basis, None if lcao else False)
    choices_a = list(zip(symbols_a, kinds_a, bases_a, strict=True))
    choices = list(dict.fromkeys(choices_a))
    folders = setup_folders()
    distinct = []
    for choice in choices:
        setup = once(read_setup, folders, functional, *choice)
        distinct.append(setup or from_native(natives()[choices_a.index(choice)], lcao))

    place_a = np.array([choices.index(choice) for choice in choices_a])
    neutral = np.array([setup.n_electrons for setup in distinct])[place_a].sum()
    return Setups(
        valence_a=np.array([setup.ion_charge for setup in distinct], float)[place_a],
        electrons=float(neutral - (parameters.get("charge") or 0)),
        projectors=Projectors(
            place_a,
            [setup.overlap_ii for setup in distinct],
            [setup.augmentation.degrees for setup in distinct],
            [setup.augmentation for setup in distinct],
        ),
        species=[setup.species for setup in distinct if setup.species is not None],
        natives=natives,
    )


def _for_each_atom(symbols_a: list[str], choice: Any, default: Any) -> list[Any]:
    """An atom's index counts before its symbol, and that before the run's default."""
    if not isinstance(choice, dict):
        return [choice] * len(symbols_a)
    default = choice.get("default", default)
    return [choice.get(a, choice.get(symbol, default)) for a, symbol in enumerate(symbols_a)]


def _with_indices(choice: Any) -> Any:
    """Undo what JSON did to keys that are atom indices or None."""
    if not isinstance(choice, dict):
        return choice
    restored: dict[int | str, Any] = {}
    for key, value in choice.items():
        if str(key).isdigit():
            restored[int(key)] = value
        elif key in (None, "null"):
            restored["default"] = value
        else:
            restored[key] = value
    return restored

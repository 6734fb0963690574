"""A PySCF mean-field object, read through a temporary Molden file."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.readers import open_input

HIGHEST_DEGREE = 4


def is_pyscf(source: Any) -> bool:
    return any(kind.__module__.startswith("pyscf") for kind in type(source).__mro__)


def read_pyscf(mean_field: Any) -> BlochOrbitals:
    from pyscf.tools import molden

    if getattr(mean_field, "mo_coeff", None) is None or not hasattr(mean_field, "make_rdm1"):
        raise InputError("the PySCF object has no orbitals. Give a mean field that has run.")
    system = mean_field.mol
    scalar = np.shape(mean_field.mo_coeff)[-2] == system.nao and np.isrealobj(mean_field.mo_coeff)
    if hasattr(system, "lattice_vectors") or not scalar:
        raise InputError(
            "PySCF's cells, spinors and complex orbitals are not read. Give a molecule."
        )
    if max(map(system.bas_angular, range(system.nbas))) > HIGHEST_DEGREE:
        raise InputError("PySCF writes no functions beyond g. Use a smaller basis.")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "pyscf.molden")
        molden.from_scf(mean_field, str(path))
        orbitals = open_input(path, charge=system.charge)
    orbitals.name = "the PySCF calculation"
    orbitals.path = None
    return orbitals


def bands_in_order(mean_field: Any, spin: int) -> tuple[Array, Array]:
    """One spin's `mo_coeff`, and which of its columns each of the reader's bands is."""
    from pmwf_mpi.readers.molden.orbitals import OrbitalSet

    parts = [mean_field.mo_energy, mean_field.mo_occ, mean_field.mo_coeff]
    if np.ndim(mean_field.mo_coeff) == 3:
        parts = [part[spin] for part in parts]
    energies_b, occupations_b, c_Mb = map(np.array, parts)
    return c_Mb, OrbitalSet(energies_b, occupations_b, c_Mb.T).order(energies_b)

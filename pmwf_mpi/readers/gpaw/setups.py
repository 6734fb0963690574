"""The PAW overlaps and basis functions of a GPAW calculation, from GPAW's own setups."""

import os
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from ase import Atoms
from ase.units import Bohr

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.orbitals.augmentation import Augmentation
from pmwf_mpi.orbitals.basis import Species, TabulatedSpecies
from pmwf_mpi.orbitals.bloch import Projectors
from pmwf_mpi.parallel.comm import mpi_module
from pmwf_mpi.readers.gpaw.functionals import setup_name, stand_in

# One of these is set in a process that an MPI launcher has started.
LAUNCHER_VARIABLES = ("PMIX_RANK", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "I_MPI_MPIRUN")


@dataclass
class Setups:
    """`species` holds the basis functions of each kind of atom, and is empty without LCAO.

    `native_a` are GPAW's own objects.
    """

    valence_a: Array
    electrons: float
    projectors: Projectors
    species: list[Species]
    native_a: list[Any]


def load_setups(name: str, atoms: Atoms, parameters: dict[str, Any], lcao: bool) -> Setups:
    setups = _gpaw_setups(name, atoms, parameters, lcao)
    distinct = list(setups.setups.values())
    kinds_a = np.array([distinct.index(setup) for setup in setups])
    overlaps = [np.array(setup.dO_ii) for setup in distinct]
    degrees = [[spline.l for spline in setup.pt_j] for setup in distinct]
    species = []
    if lcao:
        species = [_species(setup.basis_functions_J) for setup in distinct]
    # A core hole raises the charge of its ion, and leaves the number of valence electrons alone.
    neutral = sum(setup.Nv for setup in setups)
    return Setups(
        valence_a=np.array([setup.Z - setup.Nc for setup in setups], float),
        electrons=neutral - (parameters.get("charge") or 0),
        projectors=Projectors(kinds_a, overlaps, degrees, list(map(_augmentation, distinct))),
        species=species,
        native_a=list(setups),
    )


def _gpaw_setups(name: str, atoms: Atoms, parameters: dict[str, Any], lcao: bool) -> Any:
    try:
        import gpaw

        # The rest of GPAW refuses to be imported under a launcher unless a back end is chosen.
        # Versions up to 25.7 have no such choice.
        launched = any(variable in os.environ for variable in LAUNCHER_VARIABLES)
        undecided = getattr(gpaw, "GPAW_MPI_BACKEND", "none to choose") is None
        if launched and undecided and mpi_module() is not None:
            gpaw.GPAW_MPI_BACKEND = "mpi4py"
        from gpaw.mpi import serial_comm
        from gpaw.setup import Setups as GpawSetups
    except ImportError as error:
        raise InputError(
            f"{name}: reading it needs GPAW for the PAW setups ({error}). "
            "Install pmwf_mpi with its `gpaw` extra."
        ) from None
    except (AttributeError, RuntimeError, ValueError) as error:
        raise InputError(
            f"{name}: reading it needs GPAW for the PAW setups, and GPAW does not start "
            f"({_first_words(error)}). Check that `gpaw info` runs in the same way as pmwf."
        ) from None
    functional = setup_name(parameters.get("xc") or "LDA")
    basis = {}
    if lcao:
        basis = _by_atom(parameters.get("basis") or {})
    try:
        return GpawSetups(
            atoms.numbers,
            _by_atom(parameters.get("setups") or "paw"),
            basis,
            stand_in(functional),
            world=serial_comm,
        )
    except (OSError, RuntimeError) as error:
        raise InputError(
            f"{name}: GPAW cannot load the {functional} setups or the basis sets that made it. "
            f"Point GPAW_SETUP_PATH at them. GPAW says: {_first_words(error)}"
        ) from None


def _first_words(error: Exception) -> str:
    """The first line that has any: GPAW frames some of its messages with exclamation marks."""
    lines = (line.strip("! ") for line in str(error).splitlines())
    return next(filter(None, lines), type(error).__name__)


def _by_atom(choice: Any) -> Any:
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


def _augmentation(setup: Any) -> Augmentation:
    """From the dataset's partial waves. A norm-conserving pseudopotential has none."""
    degrees = [spline.l for spline in setup.pt_j]
    data: Any = getattr(setup, "data", None)  # all-electron hydrogen has no dataset
    if not hasattr(data, "phi_jg") or not setup.dO_ii.any():
        return Augmentation(degrees, np.ones(1), np.zeros((len(degrees), len(degrees), 1)))
    inside = slice(data.rgd.ceil(2 * max(data.rcut_j)))
    radius_r = data.rgd.r_g[inside]
    true_jr = np.array(data.phi_jg)[:, inside]
    pseudo_jr = np.array(data.phit_jg)[:, inside]
    density_jjr = true_jr[:, None] * true_jr - pseudo_jr[:, None] * pseudo_jr
    return Augmentation(degrees, radius_r * Bohr, density_jjr * radius_r**2 * data.rgd.dr_g[inside])


def _species(splines: list[Any]) -> Species:
    """GPAW's splines give R(r)/rˡ in atomic units."""

    def radial(spline: Any, r: Array) -> Array:
        return spline.map(r / Bohr) * Bohr ** -(3 / 2 + spline.l)

    cutoff = max(spline.get_cutoff() for spline in splines) * Bohr
    return TabulatedSpecies([(spline.l, partial(radial, spline)) for spline in splines], cutoff)

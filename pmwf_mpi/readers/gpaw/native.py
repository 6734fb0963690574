"""Setups as GPAW itself builds them, for unusual kinds and for spin-orbit coupling."""

import os
import zlib
from importlib import import_module
from typing import Any
from xml.sax import SAXException

import numpy as np
from ase import Atoms

from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import PARSE_ERRORS
from pmwf_mpi.orbitals.augmentation import Augmentation
from pmwf_mpi.parallel.comm import mpi_module
from pmwf_mpi.readers.gpaw.setup import Setup, Shell, augmentation_of, species_of

# One of these is set in a process that an MPI launcher has started.
LAUNCHER_VARIABLES = ("PMIX_RANK", "OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "I_MPI_MPIRUN")


def start_gpaw() -> None:
    """This must come before any import from within GPAW."""
    try:
        import gpaw

        # The rest of GPAW refuses to be imported under a launcher unless a back end is chosen.
        # Versions up to 25.7 have no such choice.
        launched = any(variable in os.environ for variable in LAUNCHER_VARIABLES)
        undecided = getattr(gpaw, "GPAW_MPI_BACKEND", "none to choose") is None
        if launched and undecided and mpi_module() is not None:
            gpaw.GPAW_MPI_BACKEND = "mpi4py"
        import_module("gpaw.setup")
    except ImportError as error:
        raise InputError(
            f"reading a .gpw file needs GPAW for the PAW setups ({error}). "
            "Install pmwf_mpi with its `gpaw` extra."
        ) from None
    except (AttributeError, RuntimeError, ValueError) as error:
        raise InputError(
            f"reading a .gpw file needs GPAW for the PAW setups, and GPAW does not start "
            f"({_first_words(error)}). Check that `gpaw info` runs in the same way as pmwf."
        ) from None


def native_setups(name: str, atoms: Atoms, kinds: Any, basis: Any, functional: str) -> list[Any]:
    """GPAW's object for each atom, from the run's `setups` and `basis`."""
    start_gpaw()
    from gpaw.mpi import serial_comm
    from gpaw.setup import Setups
    from gpaw.xc import XC

    # This needs no library, and makes GPAW load the setups of the run's functional.
    stand_in: Any = XC("PBE")
    stand_in.get_setup_name = lambda: functional
    try:
        return Setups(atoms.numbers, kinds, basis, stand_in, world=serial_comm)
    except (SAXException, zlib.error, *PARSE_ERRORS) as error:
        raise InputError(
            f"{name}: GPAW cannot load the {functional} setups or the basis sets that made it. "
            f"Point GPAW_SETUP_PATH at whole copies of them. GPAW says: {_first_words(error)}"
        ) from None


def _first_words(error: Exception) -> str:
    """The first line that has any: GPAW frames some of its messages with exclamation marks."""
    lines = (line.strip("! ") for line in str(error).splitlines())
    return next(filter(None, lines), type(error).__name__)


def from_native(native: Any, lcao: bool) -> Setup:
    species = None
    if lcao:
        splines = native.basis_functions_J
        species = species_of([Shell(s.l, s.get_cutoff(), s.map) for s in splines])
    overlap_ii = np.array(native.dO_ii)
    return Setup(native.Z - native.Nc, native.Nv, overlap_ii, _augmentation(native), species)


def _augmentation(native: Any) -> Augmentation:
    """From the dataset's partial waves. A norm-conserving pseudopotential has none."""
    degrees = [spline.l for spline in native.pt_j]
    data: Any = getattr(native, "data", None)  # all-electron hydrogen has no dataset
    if not hasattr(data, "phi_jg") or not native.dO_ii.any():
        return Augmentation(degrees, np.ones(1), np.zeros((len(degrees), len(degrees), 1)))
    waves = np.array(data.phi_jg), np.array(data.phit_jg)
    return augmentation_of(degrees, max(data.rcut_j), data.rgd.r_g, data.rgd.dr_g, *waves)

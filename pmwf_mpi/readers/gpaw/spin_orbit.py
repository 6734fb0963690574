"""The on-site spin-orbit coupling of a scalar GPAW run, from GPAW's own radial potentials."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from ase.units import Hartree

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.orbitals.bloch import BlochOrbitals, SpinOrbit
from pmwf_mpi.orbitals.fermi import SHARP_WIDTH, sharp_step
from pmwf_mpi.orbitals.stored import Stored
from pmwf_mpi.orbitals.unfold import unfold
from pmwf_mpi.readers.gpaw.functionals import setup_name
from pmwf_mpi.readers.gpaw.setups import Setups

# From this version of the file on, density matrices are stored as plain lower triangles.
LOWER_TRIANGLES_SINCE = 4
# eV; GPAW's smearing for a periodic cell, if the run names none.
DEFAULT_WIDTH = 0.1


def spin_orbit_of(reader: Any, setups: Setups, stored: Stored) -> SpinOrbit:
    settings = reader.parameters.asdict().get("occupations")
    settings = settings or {"name": "fermi-dirac", "width": DEFAULT_WIDTH * any(reader.atoms.pbc)}
    smearing = None
    if "tetrahedron" not in settings.get("name", ""):
        smearing = partial(_smeared, settings)
    unfolded = partial(_unfolded_as_gpaw, stored)
    return SpinOrbit(coupling_matrices(reader, setups), smearing, unfolded)


def _smeared(settings: dict[str, Any], height_kb: Array) -> Array:
    from gpaw import occupations

    width = settings.get("width") or 0
    if width < SHARP_WIDTH:
        return sharp_step(height_kb)
    if settings["name"] == "marzari-vanderbilt":
        return occupations.marzari_vanderbilt(height_kb, 0.0, width)[0]
    if settings["name"] == "methfessel-paxton":
        return occupations.methfessel_paxton(height_kb, 0.0, width, settings.get("order", 0))[0]
    return occupations.fermi_dirac(height_kb, 0.0, width)[0]


def coupling_matrices(reader: Any, setups: Setups) -> Callable[[], list[Array]]:
    """They are worked out only when they are asked for."""
    functional = reader.parameters.asdict().get("xc") or "LDA"
    packed_sx = reader.density.atomic_density_matrices
    return partial(_matrices, setups, functional, packed_sx, reader.version)


def _unfolded_as_gpaw(stored: Stored) -> BlochOrbitals:
    """Unconverged top bands lack the symmetry, so it matters which operation is chosen."""
    inverses = [operation.inverted() for operation in stored.operations]
    return unfold(replace(stored, operations=inverses, as_listed=True))


def _matrices(setups: Setups, functional: Any, packed_sx: Array, version: int) -> list[Array]:
    """⟨φ_i| (α² / 4r) K² dV/dr L |φ_i'⟩, with the K = 1 / (1 - α² V / 2) of ZORA.

    Van Lenthe, Baerends and Snijders, J. Chem. Phys. 99, 4597 (1993).
    """
    from gpaw.spinorbit import soc

    xc = _semilocal(functional)
    matrices = []
    for setup in setups.native_a:
        if getattr(setup, "xc_correction", None) is None:
            raise InputError(
                f"--spin-orbit needs the partial waves of PAW setups, and that of {setup.symbol} "
                "has none. Run GPAW with its usual setups."
            )
        density_sp, packed_sx = np.split(packed_sx, [setup.ni * (setup.ni + 1) // 2], axis=1)
        if version >= LOWER_TRIANGLES_SINCE:
            density_sp = _repacked(density_sp.real, setup.ni)
        matrices.append(Hartree * soc(setup, xc, density_sp, zora=True))
    return matrices


def _repacked(lower_sp: Array, size: int) -> Array:
    """As the upper triangle, with the elements off the diagonal doubled."""
    density_sii = np.zeros((len(lower_sp), size, size))
    row_p, column_p = np.tril_indices(size)
    density_sii[:, column_p, row_p] = lower_sp * np.where(row_p == column_p, 1, 2)
    row_p, column_p = np.triu_indices(size)
    return density_sii[:, row_p, column_p]


def _semilocal(functional: Any) -> Any:
    """The functional of the run's setups, or PBE. Its part in the coupling is small."""
    from gpaw.xc import XC

    name = setup_name(functional)
    if name not in ("LDA", "revPBE", "RPBE"):
        name = "PBE"
    return XC(name)

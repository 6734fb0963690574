"""The on-site spin-orbit coupling of a scalar GPAW run, from GPAW's own radial potentials."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from ase.units import Hartree

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import parsing
from pmwf_mpi.orbitals.bloch import BlochOrbitals, SpinOrbit
from pmwf_mpi.orbitals.fermi import SHARP_WIDTH, sharp_step
from pmwf_mpi.orbitals.stored import Stored
from pmwf_mpi.orbitals.unfold import unfold
from pmwf_mpi.readers.gpaw.container import Table, open_gpw
from pmwf_mpi.readers.gpaw.functionals import setup_name
from pmwf_mpi.readers.gpaw.setups import Setups

# From this version of the file on, density matrices are stored as plain lower triangles.
LOWER_TRIANGLES_SINCE = 4
# eV; GPAW's smearing for a periodic cell, if the run names none.
DEFAULT_WIDTH = 0.1


def spin_orbit_of(path: Path, setups: Setups, stored: Stored) -> SpinOrbit:
    with parsing(path):
        reader = open_gpw(path)
        matrices = coupling_matrices(reader, setups)
        settings = reader.parameters.as_dict().get("occupations")
    settings = settings or {"name": "fermi-dirac", "width": DEFAULT_WIDTH * any(stored.atoms.pbc)}
    smearing = None
    if "tetrahedron" not in settings.get("name", ""):
        smearing = partial(_smeared, settings)
    return SpinOrbit(matrices, smearing, _unfolded_as_gpaw(stored))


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


def _unfolded_as_gpaw(stored: Stored) -> BlochOrbitals:
    """Unconverged top bands lack the symmetry, so it matters which operation is chosen."""
    inverses = [operation.inverted() for operation in stored.operations]
    return unfold(replace(stored, operations=inverses, as_listed=True))


def coupling_matrices(reader: Table, setups: Setups) -> list[Array]:
    """⟨φ_i| (α² / 4r) K² dV/dr L |φ_i'⟩, with the K = 1 / (1 - α² V / 2) of ZORA.

    Van Lenthe, Baerends and Snijders, J. Chem. Phys. 99, 4597 (1993).
    """
    natives_a = setups.natives()  # this starts GPAW

    from gpaw.spinorbit import soc

    xc = _semilocal(reader.parameters.as_dict().get("xc") or "LDA")
    packed_sx = reader.density.atomic_density_matrices
    matrices = []
    for setup in natives_a:
        if getattr(setup, "xc_correction", None) is None:
            raise InputError(
                f"--spin-orbit needs the partial waves of PAW setups, and that of {setup.symbol} "
                "has none. Run GPAW with its usual setups."
            )
        density_sp, packed_sx = np.split(packed_sx, [setup.ni * (setup.ni + 1) // 2], axis=1)
        if reader.version >= LOWER_TRIANGLES_SINCE:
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

"""pmwf dipoles DIR"""

from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np
from ase import units

from pmwf_mpi.cli.common import open_result
from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.log import Log
from pmwf_mpi.crystal.chemistry import formula
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.properties.dipoles import dipoles


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", type=Path, help="an output folder of localize")


@collective
def run(arguments: Namespace, world: Comm, log: Log) -> None:
    result, _ = open_result(arguments, world)
    found = dipoles(result)
    for text in found.warnings:
        log.warn(text)
    log(f"dipole       {_dipole_text(found.dipole)}")
    pbc = result.atoms.pbc
    if found.periodic.any():
        log(f"polarization {_polarization_text(found.polarization)}, modulo each")
        for quantum_v in found.quanta[found.periodic[pbc]]:
            dipole = np.linalg.norm(quantum_v) * result.atoms.get_volume() / units.Debye
            log(f"  quantum    {_polarization_text(quantum_v)}, or {dipole:.4f} D")
    for index, members in enumerate(found.molecules):
        name = f"{formula(result.atoms.symbols[members])} at atom {members[0]}"
        dipole = _dipole_text(found.molecule_dipoles[index])
        log(f"{name:<20} {dipole}, charge {found.molecule_charges[index]:+g}")


def _dipole_text(dipole_v: Array) -> str:
    debyes = np.linalg.norm(dipole_v) / units.Debye
    return f"{_vector_text(dipole_v)} e Å, {debyes:.4f} D"


def _polarization_text(polarization_v: Array) -> str:
    in_si_v = polarization_v * units.m**2 / units.C
    return f"{_vector_text(in_si_v)} C/m²"


def _vector_text(vector_v: Array) -> str:
    return " ".join(f"{value:z10.5f}" for value in vector_v)

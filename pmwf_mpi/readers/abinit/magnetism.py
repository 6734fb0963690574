"""The symmetry of a non-collinear magnet, whose header does not say how spins turn."""

from contextlib import closing
from dataclasses import replace

import numpy as np

from pmwf_mpi.crystal.symmetry import Operation
from pmwf_mpi.orbitals.spool import Spool
from pmwf_mpi.orbitals.stored import Stored
from pmwf_mpi.readers.probes import SpinorProbes, Waves


def true_operations(stored: Stored) -> list[Operation]:
    """Those of the header that the spinors have.

    A mirror may be listed as turning spins like polar vectors, and then needs time reversal too.
    All improper operations follow one convention, so those that can be tested speak for the rest.
    """
    assert stored.miller is not None
    with closing(Spool(stored.read)) as spool:
        energies = (stored.eigenvalues, stored.occupations)
        waves = Waves(stored.atoms.cell.array, stored.kpoints, stored.miller, *energies, spool.read)
        probes = SpinorProbes(waves, trusted=True)
        proper = [one for one in stored.operations if _is_proper(one) and probes.allow(one)]
        axial = [one for one in stored.operations if not _is_proper(one)]
        polar = [replace(one, flips_spin=not one.flips_spin) for one in axial]
        for improper in (axial, polar):
            if {probes.test(operation) for operation in improper} - {None} == {True}:
                return proper + improper
    return proper


def _is_proper(operation: Operation) -> bool:
    return bool(np.linalg.det(operation.rotation) > 0)

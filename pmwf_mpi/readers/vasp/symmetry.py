"""The symmetry that reduced a WAVECAR's k-points: proposed by spglib, tested on the orbitals.

spglib: A. Togo, K. Shinohara and I. Tanaka, Sci. Technol. Adv. Mater. Methods 4, 2384822 (2024).
"""

import warnings
from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np
from ase import Atoms

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.crystal.recognition import find_mesh
from pmwf_mpi.crystal.symmetry import Operation, reaches_mesh, space_group, star
from pmwf_mpi.orbitals.spool import Spool
from pmwf_mpi.readers.probes import ScalarProbes, SpinorProbes, Waves
from pmwf_mpi.readers.vasp.density import magnetic_moments
from pmwf_mpi.readers.vasp.settings import initial_moments
from pmwf_mpi.readers.vasp.wavecar import Wavecar

Probes = ScalarProbes | SpinorProbes

# Å. The first is looser than VASP's default; the others are for runs with a larger SYMPREC.
PRECISIONS = (1e-4, 1e-3, 1e-2)
# An atom is magnetic above this moment, and above this share of the largest moment.
# The rough density has no k-weights, which leaves noise on the other atoms.
MIN_MOMENT = 0.03
MIN_MOMENT_SHARE = 0.25
# Moments (μB) that agree this well are equal, as in VASP.
MOMENT_PRECISION = 1e-3


def find_operations(file: Wavecar, atoms: Atoms) -> list[Operation]:
    """The operations that the orbitals have, at the precision that reduced the k-points."""
    if len(file.kpoints_kc) == 1 and not file.kpoints_kc.any():
        return []  # Γ alone needs no unfolding
    with closing(Spool(file.read)) as spool:
        energies = (file.eigenvalues_skb, file.occupations_skb)
        waves = Waves(file.cell_cv, file.kpoints_kc, file.miller, *energies, spool.read)
        if file.n_components == 1:
            propose = partial(_proposed, file, atoms, _spin_signs(file, atoms))
            return _best_operations(file, atoms, propose, ScalarProbes(waves))
        moment_av = initial_moments(file.path.parent, len(atoms))
        probes = SpinorProbes(waves, trusted=moment_av is not None)
        propose = partial(_proposed_for_spinors, atoms, moment_av)
        return _best_operations(file, atoms, propose, probes)


def _best_operations(
    file: Wavecar, atoms: Atoms, propose: Callable[[float], list[Operation]], probes: Probes
) -> list[Operation]:
    best: list[Operation] = []
    best_size = -1
    n_proposed = 0
    for precision in PRECISIONS:
        proposed = propose(precision)
        if len(proposed) <= n_proposed:
            continue
        n_proposed = len(proposed)
        operations = _tested(probes, proposed)
        size = _mesh_size(file, atoms, operations)
        # Operations that relate two stored k-points were not used by the run.
        if size > best_size and (best_size < 1 or _irreducible(file, operations)):
            best = operations
            best_size = size
    if not best:
        raise InputError(
            f"spglib finds no symmetry for {file.path}. Check the structure for overlaps."
        )
    return best


def _mesh_size(file: Wavecar, atoms: Atoms, operations: list[Operation]) -> int:
    """The number of points of the mesh that uses every k-point; 0 if there is none."""
    found = find_mesh(file.kpoints_kc, operations, atoms, may_be_path=False)
    if found is None or not reaches_mesh(found.mesh, found.kpoints, operations).all():
        return 0
    return len(found.mesh)


def _irreducible(file: Wavecar, operations: list[Operation]) -> bool:
    n_images = sum(len(star(kpoint_c[None], operations)) for kpoint_c in file.kpoints_kc)
    return n_images == len(star(file.kpoints_kc, operations))


def _tested(probes: Probes, proposed: list[Operation]) -> list[Operation]:
    """The first that holds for each rotation. A supercell has several, and one is enough."""
    by_rotation: dict[tuple[int, ...], Operation] = {}
    for operation in proposed:
        # A collinear channel has time reversal in any case, and spinors need it tested.
        reverses_time = operation.flips_spin and isinstance(probes, SpinorProbes)
        key = (*operation.rotation.flat, reverses_time)
        if key not in by_rotation and probes.allow(operation):
            by_rotation[key] = operation
    return list(by_rotation.values())


def _proposed(file: Wavecar, atoms: Atoms, signs_a: Array, precision: float) -> list[Operation]:
    """The operations that keep each atom's spin, and then those that reverse them all."""
    # Three labels for each element: spin down, no moment and spin up
    operations = space_group(atoms, 3 * atoms.numbers + signs_a, precision)
    if file.n_spins == 1 or not operations:
        return operations
    magnetic = _magnetic_group(atoms, signs_a, precision)
    return operations + [operation for operation in magnetic if operation.flips_spin]


def _proposed_for_spinors(
    atoms: Atoms, moment_av: Array | None, precision: float
) -> list[Operation]:
    """Those that keep the initial moments, if known; else all, with and without time reversal."""
    if moment_av is None:
        moment_av = np.zeros((len(atoms), 3))
    return _magnetic_group(atoms, moment_av, precision)


def _magnetic_group(atoms: Atoms, moment_a: Array, precision: float) -> list[Operation]:
    """For collinear moments, or for axial vectors."""
    import spglib

    crystal = (atoms.cell.array, atoms.get_scaled_positions(), atoms.numbers, moment_a.tolist())
    with warnings.catch_warnings(action="ignore"):
        found = spglib.get_magnetic_symmetry(crystal, precision, mag_symprec=MOMENT_PRECISION)
    if found is None:
        return []
    items = zip(found["rotations"], found["translations"], found["time_reversals"], strict=True)
    return [Operation(rotation_cc, shift_c, bool(flips)) for rotation_cc, shift_c, flips in items]


def _spin_signs(file: Wavecar, atoms: Atoms) -> Array:
    if file.n_spins == 1:
        return np.zeros(len(atoms))
    moments_a = magnetic_moments(file, atoms)
    threshold = max(MIN_MOMENT, MIN_MOMENT_SHARE * abs(moments_a).max())
    return np.where(abs(moments_a) > threshold, np.sign(moments_a), 0)

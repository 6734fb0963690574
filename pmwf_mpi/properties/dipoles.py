"""Dipoles and polarization, from point charges at the nuclei and at the orbitals' centres."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from ase import Atoms
from ase.neighborlist import natural_cutoffs, neighbor_list

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.graphs import Edges, connect_nodes
from pmwf_mpi.crystal.vacuum import Vacuum
from pmwf_mpi.result import Result

# Atoms are bonded up to this multiple of their covalent radii's sum. It allows for stretched
# bonds, and leaves out hydrogen bonds.
BOND_STRETCH = 1.2
# A smaller charge (e) is taken for rounding in the ions' charges.
NEUTRAL = 1e-3
# Occupations this close to 0 or 1 move a molecule's dipole by about 0.01 D. A crystal's smearing
# may go further, with a warning.
WHOLE = 2e-3
MOST_SMEARING = 0.1
# Of a quantum; the rounding error of a polarization that symmetry fixes.
TIE = 1e-4


@dataclass(eq=False)
class Dipoles:
    """`dipole` (e·Å) is that of one cell, and `polarization` (e/Å²) that over the volume.

    In a crystal the polarization is defined up to the rows of `quanta`, one for each axis of
    `atoms.pbc`. It is reduced along the `periodic` axes, which are those without vacuum.
    `molecules` lists the atoms of each finite molecule, with its dipole, about its centre of
    mass, and its charge.
    """

    dipole: Array
    polarization: Array
    quanta: Array
    molecules: list[Array]
    molecule_dipoles: Array
    molecule_charges: Array
    periodic: Array
    warnings: list[str]


def dipoles(result: Result) -> Dipoles:
    """p = Σ_A Z_A R_A - f Σ_n r_n, with f electrons in each orbital.

    In a crystal this is the polarization of King-Smith and Vanderbilt, Phys. Rev. B 47, 1651
    (1993), written with Wannier centres, and corrected to their Berry phase where that is known.
    """
    vacuum = _vacuum(result)
    periodic_c = result.atoms.pbc & ~vacuum.open_c
    warnings = _check_filling(result, finite=not periodic_c.any())
    atoms = result.atoms
    charges_a, dipoles_av = _atomic_moments(result)
    molecules, positions_av = _molecules(atoms)
    masses_a = atoms.get_masses()

    molecule_dipoles = np.zeros((len(molecules), 3))
    molecule_charges = np.zeros(len(molecules))
    for index, members in enumerate(molecules):
        middle_v = np.average(positions_av[members], axis=0, weights=masses_a[members])
        arms_av = positions_av[members] - middle_v
        molecule_dipoles[index] = charges_a[members] @ arms_av + dipoles_av[members].sum(axis=0)
        molecule_charges[index] = charges_a[members].sum()

    dipole_v = charges_a @ vacuum.wrapped(positions_av) + dipoles_av.sum(axis=0)
    for channel in result.channels:
        if len(channel.berry_shift):
            dipole_v -= result.provenance.filling * channel.berry_shift
    quanta_cv = _least_charge(result) * atoms.cell.array
    dipole_v = _reduced(dipole_v, quanta_cv[periodic_c])
    return Dipoles(
        dipole=dipole_v,
        polarization=dipole_v / atoms.get_volume(),
        quanta=quanta_cv[atoms.pbc] / atoms.get_volume(),
        molecules=molecules,
        molecule_dipoles=molecule_dipoles,
        molecule_charges=molecule_charges,
        periodic=periodic_c,
        warnings=warnings,
    )


def _vacuum(result: Result) -> Vacuum:
    for channel in result.channels:
        if len(channel.open_axes):
            return Vacuum(result.atoms.cell.array, channel.open_axes, channel.cuts)
    return Vacuum.none(result.atoms.cell.array)


def _check_filling(result: Result, finite: bool) -> list[str]:
    """Refuse orbitals whose centres do not stand for the density; warn of lesser doubts."""
    fractional = result.provenance.fractional
    if fractional > MOST_SMEARING or (finite and fractional > WHOLE):
        raise InputError(
            f"occupations are up to {fractional:.3f} from 0 or 1, as with natural orbitals or "
            "smearing. Dipoles count each localized orbital as full, and would be wrong. Use "
            "the orbitals of a calculation with whole occupations."
        )
    if not result.provenance.all_occupied:
        raise InputError(
            "dipoles need all occupied orbitals, fully occupied, and no others. Localize without "
            "--bands, --spin and --atoms, from a calculation with a gap."
        )
    warnings = result.caveats
    if fractional > WHOLE:
        warnings.append(f"occupations are up to {fractional:.3f} from 0 or 1, and are rounded.")
    charge = _cell_charge(result)
    if abs(charge) > NEUTRAL:
        warnings.append(
            f"the system has the charge {charge:+g}, so its dipole depends on the origin. It is "
            "given about (0, 0, 0), and each molecule's about its centre of mass."
        )
    return warnings


def _cell_charge(result: Result) -> float:
    """The charge of the ions and the localized orbitals of one cell."""
    n_orbitals = sum(channel.orbitals for channel in result.channels)
    return result.valence.sum() - result.provenance.filling * n_orbitals


def _atomic_moments(result: Result) -> tuple[Array, Array]:
    """The charge and the dipole of each atom, with the orbitals that are mainly on it."""
    atoms = result.atoms
    filling = result.provenance.filling
    counts_a = np.zeros(len(atoms), int)
    dipoles_av = np.zeros((len(atoms), 3))
    for channel in result.channels:
        if not channel.orbitals:
            continue
        owners_n = channel.main_atoms[:, 0]
        shifts_nv = channel.images[:, 0] @ atoms.cell.array
        arms_nv = channel.centres - atoms.positions[owners_n] - shifts_nv
        np.add.at(counts_a, owners_n, 1)
        np.add.at(dipoles_av, owners_n, -filling * arms_nv)
    return result.valence - filling * counts_a, dipoles_av


def _least_charge(result: Result) -> int:
    """The least charge that can be moved by a lattice vector, with orbitals and ions."""
    return np.gcd.reduce(np.append(result.valence, result.provenance.filling).round().astype(int))


def _reduced(dipole_v: Array, quanta_xv: Array) -> Array:
    """With at most half of each quantum; where symmetry makes it just half, the shortest."""
    count_x = dipole_v @ np.linalg.pinv(quanta_xv)
    offsets = np.array(list(product((0, -1, 1), repeat=len(quanta_xv))))
    steps = count_x.round() + offsets
    steps = steps[(abs(count_x - steps) < 1 / 2 + TIE).all(axis=1)]
    choices_xv = dipole_v - steps @ quanta_xv
    return choices_xv[np.linalg.norm(choices_xv, axis=1).argmin()]


def _molecules(atoms: Atoms) -> tuple[list[Array], Array]:
    """The finite groups of bonded atoms, and positions in which each of them is whole."""
    bonds = Edges(*neighbor_list("ijS", atoms, natural_cutoffs(atoms, mult=BOND_STRETCH)))
    group_a, cells_ac = connect_nodes(bonds, len(atoms))
    # A bond that is still broken leads to an image of its own group: a chain, sheet or crystal.
    endless = group_a[bonds.start_x[bonds.mismatch(cells_ac).any(axis=1)]]
    cells_ac[np.isin(group_a, endless)] = 0
    molecules = [np.flatnonzero(group_a == group) for group in np.setdiff1d(group_a, endless)]
    return molecules, atoms.positions + cells_ac @ atoms.cell.array

"""Localized orbitals as a Molden file, in the basis of the input.

The format is described at https://www.theochem.ru.nl/molden/molden_format.html.
"""

from pathlib import Path
from typing import TextIO

import numpy as np
from ase.units import Bohr, Hartree
from scipy.linalg import null_space

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.atomic import replacing
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.orbitals.basis import BasisSpace
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.gaussians import GaussianSpecies, Shell, polynomials, powers
from pmwf_mpi.readers.molden.shells import LETTERS
from pmwf_mpi.result import Result

# The label of an orbital that was not localized.
UNLOCALIZED = "other"
# By whether the d and the f shells are spherical.
TAGS = {(True, True): "[5D7F]\n", (True, False): "[5D10F]\n", (False, True): "[7F]\n"}


def require_molden_input(result: Result) -> None:
    if result.provenance.code != "Molden":
        raise InputError(
            f"--molden needs a Gaussian basis, and this result is from {result.provenance.code}. "
            "Use --cube."
        )


def made_square(w_bn: Array) -> Array:
    """W, and after it orbitals for whatever of the bands it leaves out."""
    return np.hstack([w_bn.real, null_space(w_bn.real.T)])


def write_molden_file(path: Path, result: Result, orbitals: BlochOrbitals) -> None:
    """All of the input's orbitals are written, so that the density stays."""
    assert isinstance(orbitals.space, BasisSpace)
    species = [kind for kind in orbitals.space.species if isinstance(kind, GaussianSpecies)]
    shells_a = [species[kind].shells for kind in orbitals.space.kinds]
    with replacing(path) as partial, partial.open("w") as file:
        file.write("[Molden Format]\n[Title]\nwritten by pmwf\n[Atoms] AU\n")
        for number, (atom, valence) in enumerate(zip(result.atoms, result.valence, strict=True), 1):
            x, y, z = atom.position / Bohr
            file.write(
                f"{atom.symbol:<3}{number:5d} {valence:4g} {x:22.14f} {y:22.14f} {z:22.14f}\n"
            )
        _write_basis(file, shells_a)
        file.write("[MO]\n")
        size_M = np.concatenate([_sizes(shell) for shells in shells_a for shell in shells])
        for spin in range(orbitals.n_spins):
            _write_orbitals(file, result, orbitals, spin, size_M)


def _is_spherical(shell: Shell) -> bool:
    return len(shell.rows) < len(powers(shell.degree))


def _sizes(shell: Shell) -> Array:
    """Each of a shell's functions over the normalized one that the format means."""
    standard = polynomials(shell.degree, _is_spherical(shell))
    norm_M = np.sqrt(shell.overlaps(shell, np.zeros(3)).diagonal())
    return norm_M * np.sign((shell.rows * standard).sum(axis=1))


def _contraction(shell: Shell) -> Array:
    """d_i on normalized primitives, whose overlaps are (2√(ab) / (a + b))^(l + 3/2)."""
    a_x = shell.exponents
    power = shell.degree + 3 / 2
    d_x = shell.coefficients / a_x ** (power / 2)
    overlap_xx = (2 * np.sqrt(np.outer(a_x, a_x)) / (a_x[:, None] + a_x)) ** power
    return d_x / np.sqrt(d_x @ overlap_xx @ d_x)


def _write_basis(file: TextIO, shells_a: list[list[Shell]]) -> None:
    file.write("[GTO]\n")
    for number, shells in enumerate(shells_a, 1):
        file.write(f"{number} 0\n")
        for shell in shells:
            file.write(f" {LETTERS[shell.degree]} {len(shell.exponents)} 1.00\n")
            np.savetxt(file, np.c_[shell.exponents * Bohr**2, _contraction(shell)], "%24.15e")
        file.write("\n")

    spherical = {shell.degree: _is_spherical(shell) for shells in shells_a for shell in shells}
    d_spherical = spherical.get(2, any(spherical.values()) or max(spherical) < 2)
    f_spherical = spherical.get(3, d_spherical)
    file.write(TAGS.get((d_spherical, f_spherical), ""))
    if spherical.get(4, d_spherical and f_spherical):
        file.write("[9G]\n")


def _write_orbitals(
    file: TextIO, result: Result, orbitals: BlochOrbitals, spin: int, size_M: Array
) -> None:
    n_bands = orbitals.eigenvalues.shape[2]
    w_bn = np.eye(n_bands)
    labels = [UNLOCALIZED] * n_bands
    for channel in result.channels:
        if channel.spin == spin and channel.orbitals:
            start, stop = channel.bands
            w_bn[start:stop, start:stop] = made_square(channel.W[0])
            labels[start : start + channel.orbitals] = channel.labels

    c_nM = w_bn.T @ orbitals.read(spin, 0, slice(0, n_bands)).coefficients[:, 0] * size_M
    energy_n = orbitals.eigenvalues[spin, 0] @ w_bn**2 / Hartree
    electrons_n = orbitals.occupations[spin, 0] @ w_bn**2 * orbitals.filling
    for label, energy, electrons, c_M in zip(labels, energy_n, electrons_n, c_nM, strict=True):
        file.write(f" Sym= {label.replace(' ', '_')}\n Ene= {energy:.10f}\n")
        file.write(f" Spin= {('Alpha', 'Beta')[spin]}\n Occup= {electrons:.12f}\n")
        np.savetxt(file, np.c_[1 : len(c_M) + 1, c_M], "%5d %23.15e")

"""The Fermi level, and whether a calculation is one of a metal, from its occupations alone."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, logit

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.crystal.chemistry import NO_METAL_NUMBERS
from pmwf_mpi.crystal.vacuum import may_hide_vacuum
from pmwf_mpi.orbitals.bands import EXACT_OCCUPATION, HALF_FULL, ORDINARY_SMEARING
from pmwf_mpi.orbitals.bloch import BlochOrbitals

# eV. A cell of metal atoms at one k-point can close a shell by chance, but with no wider gap.
ACCIDENTAL_GAP = 0.5
# eV. No smearing is narrower.
SHARP_WIDTH = 1e-4


def band_edges(orbitals: BlochOrbitals) -> tuple[float, float]:
    """The highest full level and the lowest empty one; infinite where there is none."""
    full_skb = orbitals.occupations > HALF_FULL
    top = orbitals.eigenvalues[full_skb].max(initial=-np.inf)
    return float(top), float(orbitals.eigenvalues[~full_skb].min(initial=np.inf))


def fermi_level(orbitals: BlochOrbitals) -> float | None:
    """Where the occupation passes one half, as for Fermi-Dirac smearing; or the middle of the gap.

    None if the input has no empty band, or no full one.
    """
    edge_x = np.array(band_edges(orbitals))
    if not np.isfinite(edge_x).all():
        return None
    f_x = np.array([orbitals.occupations[orbitals.eigenvalues == edge].mean() for edge in edge_x])
    smeared = (f_x > EXACT_OCCUPATION).all() and (f_x < 1 - EXACT_OCCUPATION).all()
    if not smeared or f_x[0] <= f_x[1]:
        return float(edge_x.mean())
    return float(np.interp(0, -logit(f_x), edge_x))


def counts_differ(orbitals: BlochOrbitals) -> bool:
    """Whether the number of occupied bands of a spin depends on the k-point."""
    return bool(np.ptp((orbitals.occupations > HALF_FULL).sum(axis=2), axis=1).any())


def is_metal(orbitals: BlochOrbitals) -> bool:
    """With one k-point, a partly filled level may be a defect's, so the elements must agree."""
    if counts_differ(orbitals):
        return True
    f_skb = orbitals.occupations
    partly_filled = bool(abs(f_skb - (f_skb > HALF_FULL)).max() > ORDINARY_SMEARING)
    if len(orbitals.mesh) > 1:
        return partly_filled

    atoms = orbitals.atoms
    extended_c = atoms.pbc & ~may_hide_vacuum(atoms.positions, orbitals.cell, atoms.pbc)
    mostly_metal = np.isin(atoms.numbers, NO_METAL_NUMBERS).mean() < 1 / 2
    top, bottom = band_edges(orbitals)
    gapless = partly_filled or bottom - top < ACCIDENTAL_GAP
    return bool(extended_c.any() and mostly_metal and gapless)


def sharp_step(height_kb: Array) -> Array:
    """The occupations of a run without smearing, in which a degenerate level is filled evenly."""
    return expit(-height_kb / SHARP_WIDTH)


def refilled(energy_kb: Array, electrons: float, smearing: Callable[[Array], Array]) -> Array:
    """The occupations that hold these electrons, one in each band.

    Cold smearing allows several Fermi levels in a gap, so the search goes out from its middle.
    """
    from scipy.optimize import brentq  # slow to import

    def surplus(level: float) -> float:
        return float(smearing(energy_kb - level).sum() / len(energy_kb) - electrons)

    rising_x = np.sort(energy_kb, axis=None)
    n_full = round(electrons * len(energy_kb))
    if n_full >= len(rising_x):
        return np.ones(energy_kb.shape)
    middle = rising_x[max(n_full - 1, 0) : n_full + 1].mean()
    at_middle = surplus(middle)
    if abs(at_middle) < EXACT_OCCUPATION:
        return smearing(energy_kb - middle)
    step = -np.sign(at_middle) * SHARP_WIDTH
    while surplus(middle + step) * at_middle > 0:
        step *= 2
    return smearing(energy_kb - brentq(surplus, middle, middle + step))

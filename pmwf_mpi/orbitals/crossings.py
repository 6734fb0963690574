"""Bands that touch between the points of a mesh, as graphene's do at K.

The eigenvalues on the mesh cannot tell graphene from boron nitride, but the orbitals can: a loop
around a Dirac point or a nodal line has a Berry phase of π. In an insulator the phase falls
with the area of the loop.
"""

from contextlib import ExitStack, closing
from dataclasses import replace
from functools import cache
from itertools import combinations, product

import numpy as np
from ase.geometry import find_mic, minkowski_reduce

from pmwf_mpi.common.arrays import Array, bloch_phase, merged
from pmwf_mpi.common.files import keeping_open
from pmwf_mpi.orbitals.basis import BasisSpace
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.spool import Spool

# A phase beyond this counts as π.
CROSSING_PHASE = 0.8 * np.pi

# eV Å. The gap opens no faster than this away from a crossing; in graphene the rate is 11.
STEEPEST_GAP = 15

# The search covers this many steps of the mesh to each side of the smallest gap.
REACH = 2

# Two sets of bands have no relative phase if a singular value of their overlap is this small,
# against the largest.
SMALLEST_OVERLAP = 0.02

# Gaps (eV) that agree to this many decimals are equal, so that rounding does not pick the point.
SAME_GAP_DECIMALS = 3

# One rank holds the bands of two k-points, so the test is left to cells with few enough
# numbers in them. Larger cells have few k-points.
MOST_NUMBERS = 2**21


def may_cross(orbitals: BlochOrbitals, spin: int, n_bands: int) -> bool:
    """Whether the lowest bands touch the next one, near the point that has the smallest gap."""
    if n_bands * orbitals.n_components * orbitals.space.numbers_per_band > MOST_NUMBERS:
        return False
    energies_kb = orbitals.eigenvalues[spin]
    gaps_k = -energies_kb[:, n_bands - 1]
    steps_gc = _steps(orbitals)
    if n_bands < energies_kb.shape[1]:
        gaps_k = gaps_k + energies_kb[:, n_bands]
        steps_gv = 2 * np.pi * steps_gc @ np.linalg.inv(orbitals.cell).T
        if gaps_k.min() > STEEPEST_GAP * np.linalg.norm(steps_gv, axis=1).max(initial=0):
            return False
    centre_c = orbitals.mesh.kpoints[gaps_k.round(SAME_GAP_DECIMALS).argmin()]
    with np.errstate(all="ignore"), keeping_open(), ExitStack() as stack:
        origin = orbitals.origin
        if origin is not None:
            spool = stack.enter_context(closing(Spool(origin.read)))
            orbitals = replace(orbitals, read=origin.unfolded(spool.read, orbitals.projectors))
        phases = _berry_phases(orbitals, spin, slice(0, n_bands), centre_c, steps_gc)
    return any(abs(phase) > CROSSING_PHASE for phase in phases)


def _steps(orbitals: BlochOrbitals) -> Array:
    """The shortest steps that span the mesh, in the directions that it samples."""
    reciprocal_cv = np.linalg.inv(orbitals.cell).T
    dual_cc = np.linalg.inv(orbitals.mesh.supercell).T
    steps_gv, change_cc = minkowski_reduce(dual_cc @ reciprocal_cv)
    # A step that leaves the first zone is too long to follow the bands.
    _, folded_g = find_mic(steps_gv, reciprocal_cv)
    inside_g = np.isclose(np.linalg.norm(steps_gv, axis=1), folded_g)
    return (change_cc @ dual_cc)[inside_g]


def _berry_phases(
    orbitals: BlochOrbitals, spin: int, bands: slice, centre_c: Array, steps_gc: Array
) -> list[float]:
    """arg Π det ⟨u_k|u_k'⟩ around each cell of the mesh near the centre.

    Fukui, Hatsugai and Suzuki, J. Phys. Soc. Jpn. 74, 1674 (2005).
    """

    @cache
    def link(k: int, axis: int) -> complex:
        overlaps_bb = _overlaps(orbitals, spin, bands, k, steps_gc[axis])
        if not np.isfinite(overlaps_bb).all():
            return 0  # the check of the norms names the band
        singular_b = np.linalg.svd(overlaps_bb, compute_uv=False)
        if singular_b.min() <= SMALLEST_OVERLAP * singular_b.max():
            return 0
        return complex(np.linalg.slogdet(overlaps_bb).sign)

    phases = []
    planes = combinations(range(len(steps_gc)), 2)
    for (x, y), i, j in product(planes, range(-REACH, REACH), range(-REACH, REACH)):
        corner_c = centre_c + i * steps_gc[x] + j * steps_gc[y]
        corners_xc = np.array([corner_c, corner_c + steps_gc[x], corner_c + steps_gc[y]])
        k, right, above = map(int, orbitals.mesh.find(corners_xc))
        loop = link(k, x) * link(right, y) * np.conj(link(k, y) * link(above, x))
        if loop != 0:
            phases.append(float(np.angle(loop)))
    return phases


def _overlaps(orbitals: BlochOrbitals, spin: int, bands: slice, k: int, step_c: Array) -> Array:
    """⟨u_k|u_k+step⟩, as far as a phase of 0 or π needs it: without PAW terms or basis overlaps."""
    other = int(orbitals.mesh.find(orbitals.mesh.kpoints[k] + step_c))
    bra_bsx = orbitals.read(spin, k, bands).coefficients.conj()
    ket_bsx = orbitals.read(spin, other, bands).coefficients
    space = orbitals.space
    if isinstance(space, BasisSpace):
        turns_a = orbitals.atoms.get_scaled_positions(wrap=False) @ step_c
        phase_x = np.repeat(bloch_phase(-turns_a), np.diff(space.starts))
        return merged(bra_bsx * phase_x, 1) @ merged(ket_bsx, 1).T
    g_c = orbitals.mesh.kpoints[k] + step_c - orbitals.mesh.kpoints[other]
    terms = space.terms(k, other, g_c.round().astype(int), real=False)
    return merged(bra_bsx[..., terms.bra] * terms.factor, 1) @ merged(ket_bsx[..., terms.ket], 1).T

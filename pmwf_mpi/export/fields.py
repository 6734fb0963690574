"""Orbitals and atoms in the compact forms that viewer.js draws. Lengths are in Å."""

from base64 import b64encode
from typing import Any

import numpy as np
from ase import Atoms
from ase.data import covalent_radii
from ase.data.colors import jmol_colors

from pmwf_mpi.charges.shapes import LMAX, WIDTHS
from pmwf_mpi.common.arrays import Array, split
from pmwf_mpi.crystal.harmonics import solid_harmonics
from pmwf_mpi.export import scene
from pmwf_mpi.export.volume import Volume
from pmwf_mpi.properties.dipoles import BOND_STRETCH
from pmwf_mpi.result import Channel, Result

Record = dict[str, Any]

# A grid holds the surfaces down to this part of the usual isovalue; viewer.js offers no less.
LOWEST_LEVEL = 0.35
# Atoms with a smaller share only bound the region of the others.
FITTED_SHARE = 0.01
DECIMALS = 3
# The powers of x, y and z in a fit's polynomial, in the order of fields.js.
MONOMIALS = np.array([[0, 0, 0], *np.eye(3), *2 * np.eye(3), *1 - np.eye(3)], int)
TINY = 1e-30


def _rounded(a: Array) -> Any:
    return np.round(a, DECIMALS).tolist()


def _packed(a: Array, dtype: str) -> str:
    """Numbers from -1 to 1, as whole ones over the range of the type."""
    return b64encode(np.round(a * np.iinfo(dtype).max).astype(dtype).tobytes()).decode()


def sampled_field(volume: Volume, centre_v: Array) -> Record:
    """The signed square root of ψ over its peak, which leaves the tails enough digits."""
    coarse_ppp, corner_c = scene.cropped(volume.values, LOWEST_LEVEL * volume.isovalue)
    fine_ppp, spacing_c = scene.resampled(coarse_ppp)
    peak = abs(fine_ppp).max() + TINY
    return {
        "shape": fine_ppp.shape,
        "origin": _rounded(volume.origin + corner_c @ volume.steps - centre_v),
        "steps": (spacing_c[:, None] * volume.steps).round(2 * DECIMALS).tolist(),
        "peak": float(peak),
        "level": volume.isovalue,
        "roots": _packed(np.sign(fine_ppp) * np.sqrt(abs(fine_ppp) / peak), "i1"),
        "view": _rounded(scene.view(scene.atoms_near(volume.atoms, centre_v).positions - centre_v)),
    }


def fitted_fields(result: Result, channel: Channel) -> list[Record]:
    """For each main atom and width σ, a polynomial in r/σ that multiplies exp(-r² / 2σ²).

    A spinor has four such `parts`, whose squares add up to its density.
    """
    shape_njsf = split(channel.shapes, 2, result.provenance.n_components)
    part_nyjf = shape_njsf.real.swapaxes(1, 2)
    if result.provenance.n_components == 2:
        part_nyjf = np.hstack([part_nyjf, shape_njsf.imag.swapaxes(1, 2)])
    term_nyjwx = (
        split(part_nyjf, 3, len(WIDTHS))
        @ _harmonics_in_monomials()
        / np.array(WIDTHS)[:, None] ** (3 / 2)
    )
    atoms = result.atoms
    site_njv = atoms.positions[channel.main_atoms] + channel.images @ atoms.cell.array
    site_njv -= channel.centres[:, None]
    fields = []
    for n, term_yjwx in enumerate(term_nyjwx):
        term_yjwx = term_yjwx[:, : max(1, np.count_nonzero(channel.shares[n] > FITTED_SHARE))]
        peak = abs(term_yjwx).max() + TINY
        sites = _rounded(site_njv[n, channel.main_atoms[n] >= 0])
        parts = [_packed(term_jwx / peak, "<i2") for term_jwx in term_yjwx]
        fields.append({"sites": sites, "peak": float(peak), "parts": parts})
    return fields


def _harmonics_in_monomials() -> Array:
    points_pv = np.random.default_rng(0).normal(size=(3 * len(MONOMIALS), 3))
    harmonics = [
        row + np.zeros(len(points_pv))
        for rows in solid_harmonics(LMAX, *points_pv.T)
        for row in rows
    ]
    monomial_px = (points_pv[:, None] ** MONOMIALS).prod(axis=2)
    return np.linalg.lstsq(monomial_px, np.transpose(harmonics))[0].T


def structure(atoms: Atoms) -> Record:
    numbers_e, element_a = np.unique(atoms.numbers, return_inverse=True)
    radius_e = covalent_radii[numbers_e]
    height_c = 1 / np.linalg.norm(atoms.cell.reciprocal(), axis=1)
    return {
        "cell": atoms.cell.array.tolist(),
        "reciprocal": atoms.cell.reciprocal().array.tolist(),
        "periodic": atoms.pbc.tolist(),
        "heights": height_c.tolist(),
        "positions": _rounded(atoms.positions),
        "elements": element_a.tolist(),
        "colours": _rounded(scene.ATOM_BRIGHTNESS * jmol_colors[numbers_e]),
        "balls": _rounded(scene.BALL_BASE + scene.BALL_GROWTH * radius_e),
        "reaches": _rounded(BOND_STRETCH * radius_e),
        "stickless": scene.lacks_sticks(numbers_e).tolist(),
        "widths": WIDTHS,
    }

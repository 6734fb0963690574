"""Quantum ESPRESSO's UPF files as datasets, integrated as pw.x integrates them."""

from pathlib import Path

import numpy as np
from ase.units import Bohr
from numpy.polynomial.polynomial import polyval

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.files import decode, parsing
from pmwf_mpi.orbitals.augmentation import Augmentation
from pmwf_mpi.orbitals.datasets import Dataset
from pmwf_mpi.readers.datasets.radial import FormFactors, simpson_weights
from pmwf_mpi.readers.datasets.upf_text import (
    Header,
    Tables,
    Tags,
    read_header,
    read_tables,
    read_totals,
)

# Partial waves are used if they give ΔS to within this share of its largest element.
WAVE_TOLERANCE = 0.01


def read_upf(path: Path) -> Dataset:
    with parsing(path):
        tags = Tags(decode(path.read_bytes()))
        if "PP_HEADER" not in tags:
            raise InputError(
                f"{path} is not a UPF file. If pw.x reads it, convert it with `upfconv.x -u`."
            )
        header = read_header(tags)
        if not header.augmented:
            return _norm_conserving(path, header)
        tables = read_tables(tags)
        totals: tuple[float, ...] = ()
        if header.spin_orbit:
            totals = read_totals(tags, tables.degrees)
        return _augmented(path, header, tables, totals)


def _norm_conserving(path: Path, header: Header) -> Dataset:
    """Its projectors do not enter the overlap."""
    radius_r = np.ones(1)
    form_factors = FormFactors([], radius_r, np.zeros((0, 1)))
    nothing = Augmentation([], radius_r, np.zeros((0, 0, 1)))
    return Dataset(path, header.symbol, header.valence, [], form_factors, np.zeros((0, 0)), nothing)


def _augmented(path: Path, header: Header, tables: Tables, totals: tuple[float, ...]) -> Dataset:
    """ΔS_jj' = ∫ Q⁰_jj' r² dr. Vanderbilt, Phys. Rev. B 41, 7892 (1990)."""
    degrees = tables.degrees
    inside = slice(tables.n_inside)
    radius_r = tables.radius_r[inside]
    weight_r = simpson_weights(tables.dr_r[inside])
    weighted_jr = tables.beta_jr[:, inside] * radius_r * weight_r * Bohr ** (3 / 2)
    form_factors = FormFactors(degrees, radius_r * Bohr, weighted_jr)

    # Terms between j = l + ½ and l - ½ stay: they add nothing to the charge, but do to the spin.
    same_jj = np.equal.outer(degrees, degrees)
    charge_ljjr = _charges(tables)[..., inside] * weight_r
    overlap_jj = charge_ljjr[0].sum(axis=-1) * same_jj
    augmentation = Augmentation(degrees, radius_r * Bohr, charge_ljjr)
    if tables.true_jr is not None and tables.pseudo_jr is not None:
        true_jr = tables.true_jr[:, inside]
        pseudo_jr = tables.pseudo_jr[:, inside]
        charge_jjr = (true_jr[:, None] * true_jr - pseudo_jr[:, None] * pseudo_jr) * weight_r
        error_jj = charge_jjr.sum(axis=-1) * same_jj - overlap_jj
        if abs(error_jj).max() < WAVE_TOLERANCE * abs(overlap_jj).max():
            augmentation = Augmentation(degrees, radius_r * Bohr, charge_jjr)
    return Dataset(
        path, header.symbol, header.valence, degrees, form_factors, overlap_jj, augmentation, totals
    )


def _charges(tables: Tables) -> Array:
    """r² Q^l(r), which is r^(l + 2) Σ_x c_x r^(2x) near the nucleus if the file has a series.

    Laasonen, Pasquarello, Car, Lee and Vanderbilt, Phys. Rev. B 47, 10142 (1993).
    """
    if tables.series_jjlx is None or tables.inner_l is None:
        return tables.charge_ljjr
    charge_ljjr = tables.charge_ljjr.copy()
    j, other = np.triu_indices(len(tables.degrees))
    for degree, inner in enumerate(tables.inner_l[: len(charge_ljjr)]):
        radius_r = tables.radius_r[tables.radius_r < inner]
        series = polyval(radius_r**2, tables.series_jjlx[j, other, degree].T)
        charge_ljjr[degree, j, other, : len(radius_r)] = series * radius_r ** (degree + 2)
        charge_ljjr[degree, other, j] = charge_ljjr[degree, j, other]
    return charge_ljjr

"""The s, p and d character of each orbital on its first atom."""

import numpy as np

from pmwf_mpi.analysis.main_atoms import MainAtoms
from pmwf_mpi.charges.shapes import DEGREES, LMAX, fit
from pmwf_mpi.common.arrays import Array

# From this element on, an orbital of which the model functions hold less than this part of its
# share may be an f orbital.
FIRST_WITH_F = 57
LEAST_FITTED = 0.1
TINY = 1e-300


def characters(main: MainAtoms, numbers_a: Array, core_n: Array) -> Array:
    """The parts [n, l] of each orbital's fitted shape that have l = 0, 1 and 2; NaN if unknown."""
    atom_n = main.atom_nj[:, 0]
    gram_nff = main.gram_aff[atom_n]
    degree_f = np.resize(DEGREES, gram_nff.shape[1])
    shape_nf = main.shape_njf[:, 0].copy()
    # A fit to an orbital tighter than any model function has false tails, which a joint fit
    # cancels with other l. So for a core each l is fitted on its own.
    same_degree_ff = degree_f[:, None] == degree_f
    dual_nf = dual_shapes(main)[core_n]
    shape_nf[core_n] = fit(gram_nff[core_n] * same_degree_ff, dual_nf[:, :, None])[:, :, 0]
    part_nfl = shape_nf[:, :, None] * (degree_f[:, None] == np.arange(LMAX + 1))
    weight_nl = (part_nfl.conj() * (gram_nff @ part_nfl)).real.sum(axis=1)
    fitted_n = weight_nl.sum(axis=1)
    character_nl = weight_nl / np.maximum(fitted_n, TINY)[:, None]
    unfitted_n = fitted_n < LEAST_FITTED * main.share_nj[:, 0]
    character_nl[unfitted_n & (numbers_a[atom_n] >= FIRST_WITH_F)] = np.nan
    return character_nl


def dual_shapes(main: MainAtoms) -> Array:
    """⟨f|w_A|ψ_n⟩ as [n, f], for the model functions f of each orbital's first atom."""
    return (main.gram_aff[main.atom_nj[:, 0]] @ main.shape_njf[:, 0, :, None])[:, :, 0]

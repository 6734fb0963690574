"""Atom-centred model functions, which describe an orbital's shape without the input file.

They are a few Gaussians times s, p and d harmonics. A fit in them gives the σ and π fractions
of an orbital, and lets it start a run at another geometry. A spinor has them once for each
component.
"""

from itertools import chain

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.crystal.harmonics import solid_harmonics

WIDTHS = (0.25, 0.5, 1.0)  # Å
LMAX = 2
N_HARMONICS = (LMAX + 1) ** 2
N_SHAPES = len(WIDTHS) * N_HARMONICS
# The degree l of each harmonic.
DEGREES = np.sqrt(np.arange(N_HARMONICS)).astype(int)
# A cap on a Gaussian's exponent keeps its square clear of denormal numbers, which are slow.
LARGEST_EXPONENT = 25
# Added to the overlaps' diagonal, it tames shapes that the grid cannot resolve.
RIDGE = 1e-4


def shape_functions(offsets_pv: Array, factor_p: Array) -> Array:
    """factor · exp(-r² / 2σ²) S_lm(r) / σ^(l + 3/2), as [width and lm, point]."""
    dtype = factor_p.dtype
    x, y, z = np.ascontiguousarray(offsets_pv.T, dtype)
    r2_p = x * x + y * y + z * z
    angular_Lp = np.empty((N_HARMONICS, len(x)), dtype)
    harmonics = chain(*solid_harmonics(LMAX, x, y, z))
    for row_p, harmonic_p in zip(angular_Lp, harmonics, strict=True):
        np.multiply(harmonic_p, factor_p, out=row_p)

    values_wLp = np.empty((len(WIDTHS), *angular_Lp.shape), dtype)
    for values_Lp, width in zip(values_wLp, WIDTHS, strict=True):
        exponent_p = np.minimum(r2_p * (1 / (2 * width**2)), LARGEST_EXPONENT)
        np.multiply(angular_Lp, np.exp(-exponent_p), out=values_Lp)
        norm_L = width ** -(DEGREES + 3 / 2)
        values_Lp *= norm_L[:, None].astype(dtype)
    return values_wLp.reshape(N_SHAPES, -1)


def fit(gram_ff: Array, overlaps_fx: Array) -> Array:
    """The least-squares coefficients (G + ε)⁻¹ ⟨f|ψ⟩."""
    return np.linalg.solve(gram_ff + RIDGE * np.eye(gram_ff.shape[-1]), overlaps_fx)

"""Integrals over the radial grid of a dataset."""

from collections.abc import Callable

import numpy as np
from scipy.special import spherical_jn

from pmwf_mpi.common.arrays import Array

# In 1/Å. For projectors that end at 2 Å, a cubic spline with this step is right to 1e-8.
WAVENUMBER_STEP = 0.02
# The table goes on for this many steps at both ends, where a spline is least accurate.
MARGIN = 8


def simpson_weights(dr_r: Array) -> Array:
    """w with ∫ f dr = Σ w f by Simpson's rule, for the derivative dr/di of the grid.

    An even number of points ends with a parabola through the last three.
    """
    odd = len(dr_r) - 1 + len(dr_r) % 2
    weight_r = np.zeros(len(dr_r))
    weight_r[: odd - 1 : 2] += 1 / 3
    weight_r[1:odd:2] += 4 / 3
    weight_r[2:odd:2] += 1 / 3
    if odd < len(dr_r):
        weight_r[-3:] += np.array([-1, 8, 5]) / 12
    return weight_r * dr_r


class FormFactors:
    """f_j(q) = 4π ∫ p_j(r) j_l(qr) r² dr as [j, q], for `Dataset.form_factors`.

    `weighted_jr` is p_j r² dr in Å^(3/2) at `radius_r` in Å, with the weights of the quadrature.
    The spline is made at the first call, and again whenever a larger q is asked for.
    """

    def __init__(self, degrees: list[int], radius_r: Array, weighted_jr: Array) -> None:
        self._degree_j = np.array(degrees, int)
        self._radius_r = radius_r
        self._weighted_jr = weighted_jr
        self._table_jq = np.zeros((len(degrees), 0))
        self._limit = -np.inf
        self._spline: Callable[[Array], Array]

    def __call__(self, wavenumber_q: Array) -> Array:
        if len(self._degree_j) == 0:
            return np.zeros((0, *np.shape(wavenumber_q)))
        largest = np.max(wavenumber_q, initial=0)
        if largest > self._limit:
            self._extend(largest)
        return self._spline(wavenumber_q)

    def _extend(self, largest: float) -> None:
        n_steps = int(largest / WAVENUMBER_STEP) + 1
        knots_q = np.arange(-MARGIN, n_steps + MARGIN + 1) * WAVENUMBER_STEP
        new_jq = self._integrate(knots_q[self._table_jq.shape[1] :])
        self._table_jq = np.hstack([self._table_jq, new_jq])
        from scipy.interpolate import CubicSpline  # slow to import, and GPAW runs need none

        self._spline = CubicSpline(knots_q, self._table_jq, axis=1)
        self._limit = n_steps * WAVENUMBER_STEP

    def _integrate(self, wavenumber_q: Array) -> Array:
        phase_rq = np.outer(self._radius_r, abs(wavenumber_q))
        values_jq = np.empty((len(self._degree_j), len(wavenumber_q)))
        for degree in np.unique(self._degree_j):
            chosen_j = self._degree_j == degree
            bessel_rq = spherical_jn(degree, phase_rq) * np.sign(wavenumber_q) ** degree
            values_jq[chosen_j] = 4 * np.pi * self._weighted_jr[chosen_j] @ bessel_rq
        return values_jq

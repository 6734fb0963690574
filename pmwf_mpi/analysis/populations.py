"""Atomic charges and spin moments."""

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.log import Log

# The log warns if more than this part of the electrons belongs to no atom.
LOST_PART = 1e-3


def charges_and_moments(
    valence_a: Array, population_x: Array, moment_ax: Array, region: Array | None, log: Log
) -> tuple[Array, Array]:
    """q_A = valence - ∫ w_A n, from `Density.populations`; and the moments ∫ w_A m.

    Atoms outside a region get NaN.
    """
    electrons_a, (total,) = np.split(population_x, [-1])
    charge_a = valence_a - electrons_a
    if region is not None:
        unknown_a = ~np.isin(np.arange(len(charge_a)), region)
        moment_ax = moment_ax.copy()
        charge_a[unknown_a] = moment_ax[unknown_a] = np.nan
        return charge_a, moment_ax
    lost = total - electrons_a.sum()
    if lost > LOST_PART * max(total, 1):
        text = f"{lost:.3f} electrons lie beyond every atom's cut-off. Raise --cutoff."
        log.warn(text, serious=True)
    return charge_a, moment_ax

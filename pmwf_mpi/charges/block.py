"""An atom's Q̃ blocks as low-rank factors.

X_A has a row for each sample of the atom, √(w dV) φ(r) or a PAW row √|λ| uᵀP, and a column
for each band at each k. With X_A ≈ χ B, χ real and orthonormal,

    Q̃^{A,kk'}_g = B^k† C_g B^k',    C_g = χᵀ diag(sign · exp(-iG_g·(r - R_A))) χ.

The components of spinors share one χ. B has its rows once for each, and Q̃ is the sum over them.
"""

from dataclasses import dataclass

import numpy as np

from pmwf_mpi.charges.shapes import N_SHAPES
from pmwf_mpi.common.arrays import Array
from pmwf_mpi.problem.sizes import Sizes

# About this many SCDM points and model functions overlap with each column of χ.
ROWS_PER_COLUMN = 40


@dataclass
class AtomOperators:
    """What is known of χ, whose r columns are chosen to make C_0 diagonal.

    metric_r: that diagonal.
    phases_zrr: the real part of C_g at z = 2g, and its imaginary part at z = 2g + 1.
    scdm_pr: turns B into the bands' values at the atom's SCDM points.
    shapes_fr, gram_ff: the weighted overlaps of the model functions with χ and with each other.
    """

    metric_r: Array
    phases_zrr: Array
    scdm_pr: Array
    shapes_fr: Array
    gram_ff: Array

    @property
    def block_rank(self) -> int:
        return len(self.metric_r)

    def for_components(self, count: int) -> "AtomOperators":
        """For a factor with these rows once for each component; r, p and f then count s first."""
        if count == 1:  # without a copy
            return self
        unit_ss = np.eye(count)
        return AtomOperators(
            metric_r=np.tile(self.metric_r, count),
            phases_zrr=np.kron(unit_ss, self.phases_zrr),
            scdm_pr=np.kron(unit_ss, self.scdm_pr),
            shapes_fr=np.kron(unit_ss, self.shapes_fr),
            gram_ff=np.kron(unit_ss, self.gram_ff),
        )


@dataclass
class Block:
    """An atom's operators, and its factor B at this rank's k-points."""

    operators: AtomOperators
    factor_qrb: Array


def operators_bytes(sizes: Sizes) -> float:
    """Of one atom."""
    n_phases = 2 * len(sizes.orbitals.stencil.weights) * sizes.block_rank**2
    n_shapes = sizes.orbitals.n_components * N_SHAPES
    return 8 * (n_phases + ROWS_PER_COLUMN * sizes.block_rank + n_shapes**2)


def factors_bytes(sizes: Sizes) -> float:
    """Of all of a rank's atoms."""
    return sizes.n_own_atoms * sizes.block_rank * sizes.n_columns * sizes.number_bytes

"""The one rule for the sphere that every PAW run needs. SciPy has all, but is slow to import."""

from functools import cache
from itertools import permutations, product

import numpy as np

from pmwf_mpi.common.arrays import Array

# A direction of each class under the symmetry of the cube, and its share of the sphere
CLASSES = (
    ((0, 0, 1), 0.01154401154401154),
    ((0.5773502691896257, 0.5773502691896257, 0.5773502691896257), 0.01194390908585628),
    ((0.3696028464541502, 0.3696028464541502, 0.8525183117012676), 0.0111105557106034),
    ((0.6943540066026664, 0.6943540066026664, 0.189063552885395), 0.01187650129453714),
    ((0, 0.3742430390903412, 0.9273306571511725), 0.01181230374690448),
)


@cache
def lebedev_15() -> tuple[Array, Array]:
    """86 directions as [v, p], and solid angles that integrate harmonics exactly up to l = 15.

    Lebedev, USSR Comput. Math. Math. Phys. 16(2), 10 (1976).
    """
    shares = {
        tuple(np.multiply(signs, turned)): share
        for direction, share in CLASSES
        for turned in permutations(direction)
        for signs in product((1, -1), repeat=3)
    }
    return np.array(list(shares)).T, 4 * np.pi * np.array(list(shares.values()))

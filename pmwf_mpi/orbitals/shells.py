"""Which of an atom's electrons are core: those below the valence shell of its element.

The valence shell is ns np in the main groups, (n-1)d ns for the transition metals up to the zinc
group, and (n-2)f with those for the lanthanides and actinides.
"""

import numpy as np

from pmwf_mpi.common.arrays import Array

# The closed shells as (n, orbitals), from the inside out.
SHELLS = (
    *((1, 1), (2, 1), (2, 3), (3, 1), (3, 3), (3, 5), (4, 1), (4, 3)),
    *((4, 5), (5, 1), (5, 3), (4, 7), (5, 5), (6, 1), (6, 3), (5, 7), (6, 5)),
)
# From each atomic number on, this many electrons lie below the valence shell.
CORE_FROM = {0: 0, 3: 2, 11: 10, 19: 18, 31: 28, 37: 36, 49: 46, 55: 54, 72: 68, 81: 78, 87: 86}
CORE_FROM |= {104: 100, 113: 110}
F_BLOCK = (*range(58, 72), *range(90, 104))
# A lanthanide's dataset with this valence or less, and 5s 5p among it, has its f shell frozen.
MOST_WITHOUT_F = 11
S_AND_P_ORBITALS = 4
# The copper and zinc groups.
FULL_D_SHELL = (29, 30, 47, 48, 79, 80)
D_ELECTRONS = 10

LAST_WITHOUT_P = 2
# Its empty f bands lie just above the Fermi level.
LANTHANUM = 57
# The cores of the elements from the s block to the zinc group, in the long periods.
CORES_BEFORE_D = (18, 36, 54, 68, 86, 100)


def _electrons_below(number: int) -> int:
    """Those below an element's valence shell."""
    return CORE_FROM[max(first for first in CORE_FROM if first <= number)]


def count_core(number: int, valence: float) -> int:
    """The core orbitals of one spin that a calculation with this ionic charge holds."""
    below = _electrons_below(number)
    if number in F_BLOCK and 2 * S_AND_P_ORBITALS < valence <= MOST_WITHOUT_F:
        return S_AND_P_ORBITALS
    return max(0, round(valence) - (number - below)) // 2


def core_counts(numbers_a: Array, valence_a: Array, n_skipped: int) -> Array:
    """Each atom's core orbitals in the bands that are left after skipping the lowest.

    A shell is never split: where the count would cut one, a valence band lay below it.
    """
    kinds, kind_a = np.unique(np.c_[numbers_a, valence_a], axis=0, return_inverse=True)
    depths = [_depths(int(number), count_core(int(number), valence)) for number, valence in kinds]
    own_depths = [depths[kind] for kind in kind_a.ravel()]
    atom_x = np.repeat(np.arange(len(numbers_a)), [len(some) for some in own_depths])
    depth_x = np.concatenate(own_depths)
    left = np.argsort(-depth_x, kind="stable")[n_skipped:]
    deepest_left_a = np.full(len(numbers_a), -np.inf)
    np.maximum.at(deepest_left_a, atom_x[left], depth_x[left])
    return np.bincount(atom_x[depth_x <= deepest_left_a[atom_x]], minlength=len(numbers_a))


def _depths(number: int, n_core: int) -> Array:
    """√(binding energy) of the outermost core orbitals, as a hydrogen-like Z_eff / n.

    The shells within screen fully, and a shell's own electrons by half. This only has to order
    the shells of different atoms.
    """
    below = _electrons_below(number)
    depths: list[float] = []
    for n, size in SHELLS:
        depths += [(number - 2 * len(depths) - size) / n] * size
    return np.array(depths[below // 2 - n_core : below // 2])


def valence_shells(number: int) -> str:
    """Those that a metal's orbitals are made of.

    Beside the shells that hold its electrons, an atom gets the p shell, and from potassium on the
    s block gets the d shell: their bands come down to the Fermi level.
    """
    if number <= LAST_WITHOUT_P:
        return "s"
    if number in F_BLOCK or number == LANTHANUM:
        return "spdf"
    if _electrons_below(number) in CORES_BEFORE_D:
        return "spd"
    return "sp"

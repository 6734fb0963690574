"""The kind of each orbital, in a chemist's words."""

import numpy as np

from pmwf_mpi.analysis.main_atoms import MainAtoms
from pmwf_mpi.common.arrays import Array

# σ has a π fraction below this, and π one above 1 - PURE.
PURE = 0.1
# A one-centre orbital has at least the first share on its atom, and under the second on any other.
OWN_SHARE = 0.6
BOND_SHARE = 0.13
# A two-centre orbital has at least the first share on its atoms, and at most the second on a third.
PAIR_SHARE = 0.5
THIRD_SHARE = 0.15
# A many-centre orbital is named for the atoms with this part of its largest share.
NAMED_PART = 0.3
# An orbital of a shell is its first atom's, unless the second has this part of the first's share.
EVEN_SHARE = 0.7
# It is named for the angular momenta with this part of its shape.
NAMED_CHARACTER = 0.15


def classify(
    symbol_a: Array,
    main: MainAtoms,
    pi_n: Array,
    planar_n: Array,
    core_n: Array,
    empty_n: Array,
) -> list[str]:
    """Labels such as "sigma C-H", "pi* C-C", "lone pair O", "core C" and "many-centre B"."""
    symbol_nj = symbol_a[main.atom_nj]
    share_nj = main.share_nj
    # A π pair that spreads onto several heavy neighbours is a polar bond, as in boron nitride.
    donated_n = (share_nj * (symbol_nj != "H"))[:, 1:].sum(axis=1)
    conjugated_n = planar_n & (pi_n > 1 - 2 * PURE) & (donated_n > BOND_SHARE)
    single_n = (share_nj[:, 0] > OWN_SHARE) & (share_nj[:, 1] < BOND_SHARE) & ~conjugated_n
    diffuse_n = (share_nj[:, 2] > THIRD_SHARE) | (share_nj[:, :2].sum(axis=1) < PAIR_SHARE)
    many_n = (diffuse_n & ~conjugated_n) | (main.atom_nj[:, 1] < 0)
    bond_n = np.select([pi_n < PURE, pi_n > 1 - PURE], ["sigma", "pi"], "tau")
    star_n = np.where(empty_n, "*", "")
    own_n = np.where(empty_n, "empty", "lone pair")

    labels = []
    for n, symbol_j in enumerate(symbol_nj):
        if core_n[n]:
            labels.append(f"core {symbol_j[0]}")
        elif single_n[n]:
            labels.append(f"{own_n[n]} {symbol_j[0]}")
        elif many_n[n]:
            named = set(symbol_j[share_nj[n] >= NAMED_PART * share_nj[n, 0]])
            labels.append(f"many-centre{star_n[n]} {'-'.join(sorted(named))}")
        else:
            labels.append(f"{bond_n[n]}{star_n[n]} {'-'.join(sorted(symbol_j[:2]))}")
    return labels


def classify_by_shell(
    symbol_a: Array,
    main: MainAtoms,
    pi_n: Array,
    planar_n: Array,
    core_n: Array,
    character_nl: Array,
) -> list[str]:
    """For orbitals that stand for an atom's functions: "atomic d Cu", "atomic sp C" and so on.

    In a plane, s and p orbitals are "atomic sigma" or "atomic pi". An orbital that two atoms share
    alike is named as a bond.
    """
    labels = classify(symbol_a, main, pi_n, planar_n, core_n, np.zeros(len(core_n), bool))
    own_n = (main.share_nj[:, 1] < EVEN_SHARE * main.share_nj[:, 0]) & ~core_n
    letter_l = np.array(list("spd"))
    for n in np.flatnonzero(own_n):
        name = "".join(letter_l[character_nl[n] > NAMED_CHARACTER]) or "f"
        if planar_n[n] and name in ("s", "p", "sp") and not PURE <= pi_n[n] <= 1 - PURE:
            name = ("sigma", "pi")[round(pi_n[n])]
        labels[n] = f"atomic {name} {symbol_a[main.atom_nj[n, 0]]}"
    return labels


def core_orbitals(main: MainAtoms, energy_n: Array, n_core_a: Array) -> Array:
    """Whether each orbital is among the lowest `n_core_a` that belong to its atom."""
    own = np.flatnonzero(main.share_nj[:, 0] > OWN_SHARE)
    own = own[np.lexsort((energy_n[own], main.atom_nj[own, 0]))]
    atom_x = main.atom_nj[own, 0]
    place_x = np.arange(len(own)) - np.searchsorted(atom_x, atom_x)
    core_n = np.zeros(len(energy_n), bool)
    core_n[own] = place_x < n_core_a[atom_x]
    return core_n

"""Oxidation states by counting localized orbitals.

Thom, Sundstrom and Head-Gordon, Phys. Chem. Chem. Phys. 11, 11297 (2009).
"""

import numpy as np

from pmwf_mpi.common.arrays import Array

# A rival with this part of the winner's share makes it 60 to 40, which is too close to call.
EVEN = 2 / 3


def count_orbitals(numbers_a: Array, atom_nj: Array, share_nj: Array) -> Array:
    """The orbitals that each atom wins; NaN for an atom that shares one evenly.

    Elements compete first, so that a ring's π orbital is not the metal's for being spread out.
    """
    alike_njj = numbers_a[atom_nj][:, :, None] == numbers_a[atom_nj][:, None]
    element_share_nj = np.einsum("nij,nj->ni", alike_njj, share_nj)
    largest_nj = np.where(alike_njj, share_nj[:, None], 0).max(axis=2)
    rival_nj = element_share_nj >= EVEN * element_share_nj.max(axis=1, keepdims=True)
    rival_nj &= (share_nj >= EVEN * largest_nj) & (atom_nj >= 0)

    winner_n = atom_nj[np.arange(len(atom_nj)), rival_nj.argmax(axis=1)]
    count_a = np.bincount(winner_n, minlength=len(numbers_a)).astype(float)
    # An atom's own images take as much from it as it takes from them.
    contested_n = (rival_nj & (atom_nj != winner_n[:, None])).any(axis=1)
    count_a[atom_nj[rival_nj & contested_n[:, None]]] = np.nan
    return count_a

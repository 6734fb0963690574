"""Telling unpaired electrons from lone pairs, by looking at the other spin."""

import numpy as np

from pmwf_mpi.charges.shapes import N_SHAPES
from pmwf_mpi.common.arrays import Array, merged, split
from pmwf_mpi.common.log import Log
from pmwf_mpi.crystal.spin import REVERSAL_ST
from pmwf_mpi.result import Channel

# An orbital is unpaired if the other spin fills less than this part of it.
PAIRED = 0.35
# Ligands give the other spin more of a metal's d orbitals. Up to this part, they count if the atom
# has that moment for each of them; the half-paired π orbitals of O₂ do not.
COVALENTLY_PAIRED = 0.7
MOMENT_PER_ELECTRON = 0.65
# Apart from lone pairs, an orbital counts as one atom's if no other has this share.
SECOND_SHARE = 0.2
# An atom with a smaller moment has no unpaired electron.
LEAST_MOMENT = 0.4
TINY = 1e-300


def mark_unpaired(
    channels: list[Channel], symbol_a: Array, moment_a: Array, comparable: bool, log: Log
) -> list[Channel]:
    """With new labels. Channels are `comparable` if both spins have all their occupied bands."""
    marked = []
    for channel in channels:
        if len(channel.dual_shapes):
            own_moment_a = moment_a * (1 - 2 * channel.spin)
            if len(channel.spins):
                unpaired_n = _by_pairing(channel, _time_reversed(channel), moment_a)
            elif comparable:
                unpaired_n = _by_pairing(channel, channels[1 - channel.spin], own_moment_a)
            else:
                unpaired_n = _by_moment(channel, own_moment_a, log)
            labels = list(channel.labels)
            for n in np.flatnonzero(unpaired_n):
                labels[n] = f"unpaired {symbol_a[channel.main_atoms[n, 0]]}"
            channel = channel.changed(labels=labels)
        marked.append(channel)
    return marked


def _time_reversed(channel: Channel) -> Channel:
    """For spinors, that is the other spin."""
    shape_njsf = REVERSAL_ST @ split(channel.shapes, 2, 2).conj()
    return channel.changed(shapes=merged(shape_njsf, 2))


def _is_valence(channel: Channel) -> Array:
    return ~np.strings.startswith(np.array(channel.labels, str), "core")


def _candidates(channel: Channel) -> Array:
    """The filled valence orbitals that are mainly on one atom."""
    on_one_atom_n = (channel.shares[:, 0] > 1 / 2) & (channel.shares[:, 1] < SECOND_SHARE)
    return on_one_atom_n & _is_valence(channel) & (channel.occupations > 1 / 2)


def _by_pairing(channel: Channel, other: Channel, moment_a: Array) -> Array:
    atom_n = channel.main_atoms[:, 0]
    pairing_n = _pairing(channel, other, len(moment_a))
    # Outside a region the moment is NaN, and the other spin's orbitals may be missing.
    possible_n = _candidates(channel) & (moment_a[atom_n] > 0) & (pairing_n < COVALENTLY_PAIRED)
    # If they just make up this spin's surplus, much of the moment may be on ligands, as in CuCl₄²⁻.
    if possible_n.sum() == channel.orbitals - other.orbitals:
        return possible_n
    magnetic_a = moment_a > MOMENT_PER_ELECTRON * np.bincount(atom_n, possible_n, len(moment_a))
    return possible_n & ((pairing_n < PAIRED) | magnetic_a[atom_n])


def _pairing(channel: Channel, other: Channel, n_atoms: int) -> Array:
    """⟨ψ|w_A P' w_A|ψ⟩ / ⟨ψ|w_A P w_A|ψ⟩, where P and P' project on the two spins' valence."""
    dual_nf = channel.dual_shapes
    atom_n = channel.main_atoms[:, 0]

    def filling(projected: Channel) -> Array:
        density_nff = _density_matrices(projected, n_atoms)[atom_n]
        return np.einsum("nf,nfg,ng->n", dual_nf.conj(), density_nff, dual_nf).real

    return filling(other) / np.maximum(filling(channel), TINY)


def _density_matrices(channel: Channel, n_atoms: int) -> Array:
    """Σ_n |ψ_n⟩⟨ψ_n| over the valence orbitals, in the model functions of each atom."""
    if not channel.orbitals:
        return np.zeros((n_atoms, N_SHAPES, N_SHAPES))
    # The padding has shapes of zero, and no atom.
    counted_nj = _is_valence(channel)[:, None] & (channel.main_atoms >= 0)
    atom_x = channel.main_atoms[counted_nj]
    shape_xf = channel.shapes[counted_nj][np.argsort(atom_x, kind="stable")]
    by_atom = np.split(shape_xf, np.cumsum(np.bincount(atom_x, minlength=n_atoms))[:-1])
    return np.array([own_xf.T @ own_xf.conj() for own_xf in by_atom])


def _by_moment(channel: Channel, moment_a: Array, log: Log) -> Array:
    """Whether an orbital's atom has so large a moment that none of its candidates is paired."""
    candidate_n = _candidates(channel)
    atom_n = channel.main_atoms[:, 0]
    held_a = np.bincount(atom_n, channel.shares[:, 0] * candidate_n, len(moment_a))
    all_unpaired_a = (moment_a > LEAST_MOMENT) & (moment_a > held_a - 1 / 2)
    if ((moment_a > LEAST_MOMENT) & ~all_unpaired_a).any():
        log.warn(
            f"spin {channel.spin}: some lone pairs may be unpaired electrons. To tell them apart, "
            "localize the occupied bands of both spins."
        )
    return candidate_n & all_unpaired_a[atom_n]

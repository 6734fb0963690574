"""Spinors from scalar orbitals, by second variation.

At each k, the Hamiltonian ε + Σ_a P^a† (ξ L·σ)^a P^a is diagonalized among the scalar bands times
the two spins. The axes m count those products, all bands of one spin first. Olsen, Phys. Rev.
B 94, 235106 (2016).
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache

import numpy as np

from pmwf_mpi.common.arrays import Array, batches, dagger, merged, product, share, split
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.crystal.spin import PAULI_VST, spin_frame
from pmwf_mpi.orbitals.audit import count_electrons
from pmwf_mpi.orbitals.bands import HALF_FULL
from pmwf_mpi.orbitals.bloch import Bands, BlochOrbitals, mixed_bands
from pmwf_mpi.orbitals.fermi import refilled, sharp_step
from pmwf_mpi.orbitals.stream import batch_size
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.failures import raise_on_all

# eV. Fixed shifts of this size part all degenerate levels, so that every rank and every restart
# finds the same eigenvectors.
PARTING = 1e-5
# The eigenvectors that a rank keeps.
CACHED_BYTES = 2**26
# Electrons. If filling the scalar bands from below moves more than this, the run was constrained.
MOST_MOVED = 0.05


def coupled_hamiltonian(
    energy_sb: Array, p_sbi: Array, matrices: list[Array], frame_st: Array
) -> Array:
    """H as [m, m], from one or two channels. Their spins are the columns of `frame_st`."""
    n_bands = energy_sb.shape[1]
    pauli_vst = dagger(frame_st) @ PAULI_VST @ frame_st
    edges = np.cumsum([matrix_vii.shape[1] for matrix_vii in matrices])[:-1]
    h_sbtb = np.empty((2, n_bands, 2, n_bands), complex)
    for s, t in np.ndindex(2, 2):  # channel -1 is the second, or else the only one
        pieces = zip(matrices, np.split(p_sbi[-t].T, edges), strict=True)
        applied = [np.tensordot(pauli_vst[:, s, t], l_vii, axes=1) @ p_ib for l_vii, p_ib in pieces]
        h_sbtb[s, :, t] = product(p_sbi[-s].conj(), np.vstack(applied))
    h_mm = h_sbtb.reshape(2 * n_bands, 2 * n_bands)
    return h_mm + np.diag(energy_sb[[0, -1]].ravel())


class _Coupled:
    """Reads spinors from the scalar orbitals."""

    def __init__(self, scalar: BlochOrbitals, matrices: list[Array], frame_st: Array) -> None:
        self._scalar = scalar
        self._matrices = matrices
        self._frame_st = frame_st
        n_bands = scalar.eigenvalues.shape[2]
        self._batches = batches(0, n_bands, batch_size(scalar))
        noise_xm = np.random.default_rng(0).standard_normal((2, 2 * n_bands))
        self._shift_m = PARTING * noise_xm[0]
        self._lopsided_m = noise_xm[1]
        matrix_bytes = (2 * n_bands) ** 2 * np.dtype(complex).itemsize
        self.states = lru_cache(max(1, CACHED_BYTES // matrix_bytes))(self._states)

    def _projections(self, spin: int, k: int) -> Array:
        parts = [self._scalar.read(spin, k, batch).projections for batch in self._batches]
        return np.vstack(parts)[:, 0]

    def _states(self, k: int) -> tuple[Array, Array]:
        """The energies, and the eigenvectors as [spinor, m] with a fixed phase."""
        scalar = self._scalar
        p_sbi = np.array([self._projections(spin, k) for spin in range(scalar.n_spins)])
        h_mm = coupled_hamiltonian(scalar.eigenvalues[:, k], p_sbi, self._matrices, self._frame_st)
        if not np.isfinite(h_mm).all():
            raise InputError(f"{scalar.name} is damaged: k-point {k} holds NaN. Copy it again.")
        energy_n, vector_mn = np.linalg.eigh(h_mm + np.diag(self._shift_m))
        energy_n -= self._shift_m @ abs(vector_mn) ** 2
        return energy_n, (vector_mn * np.exp(-1j * np.angle(self._lopsided_m @ vector_mn))).T

    def read(self, spin: int, k: int, bands: slice) -> Bands:
        scalar = self._scalar
        _, vector_nm = self.states(int(k))
        vector_ntb = split(vector_nm[bands], 1, 2)
        shape = (len(vector_ntb), 2)
        c_nsx = np.zeros((*shape, scalar.space.size(k)), complex)
        p_nsi = np.zeros((*shape, scalar.projectors.starts[-1]), complex)
        for channel in range(scalar.n_spins):
            # Without spin, one channel stands for both.
            spins = slice(channel, None, scalar.n_spins)
            mixing_nsb = self._frame_st[:, spins] @ vector_ntb[:, spins]
            for batch in self._batches:
                mixing_xb = merged(mixing_nsb[:, :, batch])
                for total, part in zip((c_nsx, p_nsi), scalar.read(channel, k, batch), strict=True):
                    total += mixed_bands(mixing_xb, part).reshape(total.shape)
        return Bands(c_nsx, p_nsi)


@collective
def with_spin_orbit(scalar: BlochOrbitals, axis_v: Array, world: Comm) -> BlochOrbitals:
    """The first spin of a magnet points along `axis_v`. The ranks share the k-points."""
    if scalar.n_components == 2:
        raise InputError(f"{scalar.name} holds spinors already. Leave out --spin-orbit.")
    if scalar.spin_orbit is None:
        raise InputError(
            f"--spin-orbit is for GPAW runs, and {scalar.name} is none. Switch on the coupling in "
            "the DFT code, and leave out --spin-orbit."
        )
    terms = raise_on_all(world, scalar.spin_orbit)
    _check_one_level(scalar, terms.smearing)
    coupled = _Coupled(terms.unfolded, terms.matrices, spin_frame(axis_v))
    own = range(len(scalar.mesh))[share(len(scalar.mesh), world.size, world.rank)]
    own_energies = raise_on_all(world, lambda: [coupled.states(k)[0] for k in own])
    n_spinors = 2 * scalar.eigenvalues.shape[2]
    energy_kb = world.allgather(np.reshape(own_energies, (len(own), n_spinors)))
    f_kb = refilled(energy_kb, count_electrons(scalar), terms.smearing or sharp_step)

    notes = list(scalar.notes)
    if (scalar.occupations > HALF_FULL).all():
        notes.append(
            "the run has no empty bands, so --spin-orbit changes the energies but cannot change "
            "the occupied space. Ask GPAW for more bands."
        )
    return replace(
        scalar,
        description=f"{scalar.description}, with spin-orbit coupling added",
        eigenvalues=energy_kb[None],
        occupations=f_kb[None],
        space=terms.unfolded.space,
        read=coupled.read,
        real=False,
        n_components=2,
        spin_orbit=None,
        uncoupled=scalar,
        notes=notes,
    )


def _check_one_level(scalar: BlochOrbitals, smearing: Callable[[Array], Array] | None) -> None:
    """The spinors are filled from below, which would undo a fixed moment or an excitation."""
    energy_kb = merged(scalar.eigenvalues.swapaxes(0, 1), 1)
    f_kb = merged(scalar.occupations.swapaxes(0, 1), 1)
    change_kb = refilled(energy_kb, f_kb.sum() / len(f_kb), smearing or sharp_step) - f_kb
    moved = abs(change_kb).sum() / 2
    if smearing is None:  # only the moment can be compared
        moved = abs(split(change_kb, 1, scalar.n_spins)[:, 0].sum())
    if not moved < MOST_MOVED * len(f_kb):
        raise InputError(
            f"{scalar.name}: its occupations do not follow one Fermi level, as after a run with a "
            "fixed moment or an excitation, and --spin-orbit would give another state. Run GPAW "
            "without the constraint, or non-collinearly with its own coupling."
        )

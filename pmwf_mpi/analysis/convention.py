"""A standard cell, phase and order for the orbitals, and the images of their atoms."""

from dataclasses import replace

import numpy as np
from ase.geometry import find_mic

from pmwf_mpi.analysis.main_atoms import MainAtoms
from pmwf_mpi.charges.shapes import N_SHAPES
from pmwf_mpi.common.arrays import Array, bloch_phase
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.orbitals.bloch import BlochOrbitals

# The coefficients of a model function that no symmetry makes orthogonal to an orbital.
LOPSIDED_F = 0.8 ** np.arange(N_SHAPES)
# The same for a spinor's components.
LOPSIDED_S = np.array([1, 0.7])
# An orbital is sorted under its second atom too, if that has this share.
PAIR_SHARE = 0.15
# Sort keys are rounded to this many decimals, so that rounding errors do not order them.
KEY_DECIMALS = 2


def standardize(gauge: Gauge, main: MainAtoms) -> tuple[Gauge, MainAtoms]:
    """Move each orbital to the cell of its first atom, and fix its phase.

    The phase makes the orbital real where it can be, with a positive lopsided projection.
    """
    processes = gauge.processes
    home_nc = main.cell_njc[:, 0]
    phase_n = np.ones(gauge.n_orbitals, gauge.dtype)
    if gauge.dtype.kind == "c":
        square_ns = (main.first_shape_nsf**2).sum(axis=2)
        phase_n = np.exp(np.angle(square_ns @ LOPSIDED_S[: square_ns.shape[1]]) / 2j)
    phase_n *= np.where((_lopsided_projections(main) * phase_n).real < 0, -1, 1)
    main = replace(main, cell_njc=main.cell_njc - home_nc[:, None]).rephased(phase_n)
    phase_qn = phase_n[None]
    if len(processes.mesh) > 1:
        phase_qn = phase_n * bloch_phase(processes.mesh.kpoints[processes.own_kpoints] @ home_nc.T)
    return gauge.rephased(phase_qn), main


def _lopsided_projections(main: MainAtoms) -> Array:
    gram_nff = main.gram_aff[main.atom_nj[:, 0]]
    lopsided_f = np.kron(LOPSIDED_S, LOPSIDED_F)[: gram_nff.shape[1]]
    return np.einsum("f,nfg,ng->n", lopsided_f, gram_nff, main.shape_njf[:, 0])


def standard_order(main: MainAtoms, energy_n: Array) -> Array:
    """By main atoms; orbitals on the same pair are told apart by shares, energies and shapes."""
    paired_nj = main.share_nj[:, :2] > PAIR_SHARE
    pair_nj = np.sort(np.where(paired_nj, main.atom_nj[:, :2], main.atom_nj[:, :1]))
    last_first = (
        abs(_lopsided_projections(main)).round(KEY_DECIMALS),
        energy_n.round(KEY_DECIMALS - 1),
        -main.share_nj[:, 0].round(KEY_DECIMALS),
        *main.cell_njc[:, 1].T,
        pair_nj[:, 1],
        pair_nj[:, 0],
    )
    return np.lexsort(last_first)


def sites(orbitals: BlochOrbitals, main: MainAtoms) -> Array:
    """The positions of the main atoms, as [n, j, v]."""
    return orbitals.atoms.positions[main.atom_nj] + main.cell_njc @ orbitals.cell


def shortening_steps(orbitals: BlochOrbitals, vectors_xv: Array) -> Array:
    """The vectors of the supercell, in reduced coordinates, that make these vectors shortest."""
    flat_xv = vectors_xv.reshape(-1, 3)
    shortest_xv, _ = find_mic(flat_xv, orbitals.mesh.supercell @ orbitals.cell, orbitals.periodic)
    steps_xc = (shortest_xv - flat_xv) @ np.linalg.inv(orbitals.cell)
    return steps_xc.round().astype(int).reshape(vectors_xv.shape)


def nearest_images(orbitals: BlochOrbitals, main: MainAtoms, centre_nv: Array) -> MainAtoms:
    """With those images of the main atoms that are nearest to the orbitals' centres."""
    steps_njc = shortening_steps(orbitals, sites(orbitals, main) - centre_nv[:, None])
    cell_njc = (main.cell_njc + steps_njc) * (main.atom_nj >= 0)[:, :, None]
    shape_njf = main.shape_njf
    if orbitals.mesh.shift.any():  # orbitals then repeat only up to a phase
        shape_njf = shape_njf * bloch_phase(steps_njc @ orbitals.mesh.kpoints[0])[:, :, None]
    return replace(main, cell_njc=cell_njc, shape_njf=shape_njf)

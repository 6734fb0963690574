"""Trial orbitals for an atom's shells, from its block alone and so for any code."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh, null_space

from pmwf_mpi.charges.block import AtomOperators
from pmwf_mpi.charges.clusters import Clusters
from pmwf_mpi.charges.shapes import DEGREES, LMAX, N_SHAPES, RIDGE, WIDTHS
from pmwf_mpi.charges.spins import SpinFrames
from pmwf_mpi.common.arrays import Array, dagger, merged, product
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.rows import RowExchange
from pmwf_mpi.problem.parsers import SHELL_LETTERS

N_F_FUNCTIONS = 7
# Each trial orbital gets this much of the atom's other functions. Where symmetry alone would hide
# a state from all of them, it is then seen; and time reversal still holds.
LOPSIDEDNESS = 1e-4
# Levels of an atom's density are parted by up to this part of the largest. Rounding, which differs
# with the ranks, would otherwise turn degenerate functions, and could lead to another maximum.
PARTING = 1e-3
TINY = 1e-30


@dataclass
class Trials:
    """A^k_nb = ⟨φ_bk|g_n⟩, and how far the weighted bands fill each g_n."""

    gauge: Gauge
    filling_n: Array


@collective
def shell_trials(frames: SpinFrames, letters_a: list[str], weight_qb: Array) -> Trials:
    """For each shell, the radial mix of the model functions that the weighted bands fill most."""
    functions = {}
    for atom, (operators, density_rr) in _densities(frames.clusters, weight_qb).items():
        shells = [_shell(operators, density_rr, letter) for letter in letters_a[atom]]
        function_nr = np.vstack([np.zeros((0, len(density_rr))), *shells])
        noise_nf = np.random.default_rng(atom).standard_normal((len(function_nr), N_SHAPES))
        size_f = np.sqrt(operators.gram_ff.diagonal() + RIDGE)
        function_nr += LOPSIDEDNESS * (noise_nf / size_f) @ operators.shapes_fr
        functions[atom] = function_nr
    return _projected(frames, functions, weight_qb)


@collective
def natural_trials(frames: SpinFrames, count_a: Array, weight_qb: Array) -> Trials:
    """On each atom, the functions of any shape that the weighted bands fill most."""
    functions = {}
    for atom, (operators, density_rr) in _densities(frames.clusters, weight_qb).items():
        count = count_a[atom] // frames.clusters.n_components
        functions[atom] = _fullest(operators, density_rr, np.eye(len(density_rr)), count)
    return _projected(frames, functions, weight_qb)


@collective
def _densities(clusters: Clusters, weight_qb: Array) -> dict[int, tuple[AtomOperators, Array]]:
    """ρ = Re Σ_bk w_bk B B† / N_k for each of this rank's atoms, summed over the components."""
    processes = clusters.processes
    found = {}
    for atom, operators, factor_qsrb in clusters.by_component():
        weighted_qsrb = factor_qsrb * np.sqrt(weight_qb[:, None, None], dtype=np.float32)
        flat_rx = np.moveaxis(weighted_qsrb, 2, 0).reshape(operators.block_rank, -1)
        own_rr = product(flat_rx, dagger(flat_rx)).real.astype(float)
        found[atom] = (operators, processes.along_k.allreduce(own_rr) / len(processes.mesh))
    return found


def _shell(operators: AtomOperators, density_rr: Array, letter: str) -> Array:
    """A shell's functions in terms of χ, turned so that the density does not couple them."""
    degree = SHELL_LETTERS.index(letter)
    if degree > LMAX:  # the model functions end at d
        return _fullest(operators, density_rr, null_space(operators.shapes_fr).T, N_F_FUNCTIONS)

    place_wm = np.arange(N_SHAPES).reshape(len(WIDTHS), -1)[:, degree == DEGREES]
    shapes_wmr = operators.shapes_fr[place_wm]
    filling_ww = np.einsum("wmr,xmr->wx", shapes_wmr @ density_rr, shapes_wmr)
    gram_ww = operators.gram_ff[place_wm[:, None], place_wm].mean(axis=2)
    radial_w = eigh(filling_ww, gram_ww + RIDGE * np.eye(len(WIDTHS)))[1][:, -1]
    function_mr = np.tensordot(radial_w, shapes_wmr, axes=1)
    return _fullest(operators, density_rr, function_mr, len(function_mr))


def _fullest(operators: AtomOperators, density_rr: Array, function_xr: Array, count: int) -> Array:
    """The mixtures of some functions that the density fills most, with fixed signs."""
    if count > len(function_xr):
        raise InputError("the bands hold too little of a shell. Choose other --shells.")
    density_xx = function_xr @ density_rr @ function_xr.T
    mark_yx = _marks(operators) @ function_xr.T
    parting_xx = mark_yx.T @ mark_yx
    parting_xx *= PARTING * np.linalg.norm(density_xx, 2) / (np.linalg.norm(parting_xx, 2) + TINY)
    mixing_nx = np.linalg.eigh(density_xx + parting_xx).eigenvectors.T[len(density_xx) - count :]
    sign_n1 = np.copysign(1, mixing_nx @ mark_yx[:1].T)
    return sign_n1 * mixing_nx @ function_xr


def _marks(operators: AtomOperators) -> Array:
    """Fixed functions without symmetry, in terms of χ, whose own signs are arbitrary."""
    known_fr = np.vstack([operators.shapes_fr, operators.scdm_pr])
    size_f = np.sqrt((known_fr**2).sum(axis=1) + RIDGE)
    noise_fy = np.random.default_rng(0).standard_normal((len(known_fr), N_F_FUNCTIONS))
    return (noise_fy.T / size_f) @ known_fr


@collective
def _projected(frames: SpinFrames, functions: dict[int, Array], weight_qb: Array) -> Trials:
    """In the order of the atoms, once for each component, and with a norm of 1 in the bands."""
    clusters = frames.clusters
    processes = clusters.processes
    functions = processes.along_k.broadcast(functions)  # all must have the same signs
    count_a = np.zeros(clusters.n_atoms, int)
    parts = {}
    for atom, _, factor_qsrb in frames:
        parts[atom] = merged((functions[atom] @ factor_qsrb.conj()).swapaxes(1, 2), 1)
        count_a[atom] = parts[atom].shape[1]
    atom_n = np.repeat(np.arange(clusters.n_atoms), processes.along_atoms.allreduce(count_a))

    dtype = np.result_type(clusters.dtype, float)
    none_qnb = np.zeros((len(weight_qb), 0, clusters.n_bands), dtype)
    own_qnb = np.concatenate([none_qnb, *(parts[atom] for atom in sorted(parts))], axis=1)
    own = np.flatnonzero(np.isin(atom_n, list(parts)))
    trial_qnb = RowExchange(processes.along_atoms, len(atom_n), own).summed(own_qnb)
    gauge = Gauge(processes, trial_qnb, len(atom_n), real=False)
    filling_n = gauge.means(weight_qb)
    norm_n = np.sqrt(gauge.means(np.ones(weight_qb.shape)) + TINY)
    return Trials(gauge.rephased(1 / norm_n[None]), filling_n)

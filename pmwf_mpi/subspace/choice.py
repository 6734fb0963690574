"""From the shells and windows that are asked for to trial orbitals and masks of states."""

from dataclasses import dataclass

import numpy as np
from scipy.special import erfc

from pmwf_mpi.charges.clusters import Clusters
from pmwf_mpi.charges.spins import SpinFrames
from pmwf_mpi.common.arrays import Array, squared
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.log import Log
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.problem.entangled import FROZEN_TOP, Entangled, Window
from pmwf_mpi.subspace.core import lowest_on_elements
from pmwf_mpi.subspace.trials import Trials, natural_trials, shell_trials

# eV. The radial functions follow the states below this energy, under an erfc of this width.
TRIAL_TOP = 4.0
TRIAL_WIDTH = 3.0
# eV. Semicore bands nearer than this to others mix with them, and cannot be a set of their own.
SEMICORE_GAP = 0.3
# A state with less than this in the span of the trial orbitals belongs to other shells.
FOREIGN = 0.3
# Trial orbitals whose fillings differ by less than this part are equivalent.
EQUAL_FILLING = 0.03
# eV. A window that is moved keeps this distance from the state that it shuts out.
CLEARANCE = 0.01
# eV. The last bands of a run are seldom converged, so that a level splits by up to this.
DEGENERATE = 0.2


@dataclass
class Choice:
    """The `trials` of the subspace, which lies in the outer states and has the frozen ones.

    `core_qb` marks the semicore bands, if they are a set of their own with `core_trials`.
    `above_qb` is each state's height over the frozen window, whose ends are `window`, in eV.
    """

    trials: Gauge
    outer_qb: Array
    frozen_qb: Array
    above_qb: Array
    window: Window
    n_core_a: Array
    core_qb: Array | None = None
    core_trials: Gauge | None = None


@collective
def choose_subspace(
    orbitals: BlochOrbitals,
    bands: BandSet,
    clusters: Clusters,
    entangled: Entangled,
    axis_v: Array,
    log: Log,
) -> Choice:
    processes = clusters.processes
    own_k = processes.own_kpoints
    energy_kb = orbitals.eigenvalues[bands.spin, :, bands.slice] - entangled.zero
    outer_kb = (entangled.outer[0] <= energy_kb) & (energy_kb <= entangled.outer[1])

    n_core_a = entangled.count_semicore(orbitals, bands)
    core_qb, _ = lowest_on_elements(clusters, orbitals.atoms.numbers, n_core_a)
    core_kb = processes.along_k.allgather(core_qb)
    if not outer_kb[core_kb].all():
        raise InputError("--outer-window cuts through the semicore bands. Move its lower end.")
    outer_kb &= ~core_kb
    if bands.stop < orbitals.most_bands and np.isinf(entangled.outer[1]):
        outer_kb = _without_last_level(outer_kb, energy_kb, entangled.count_valence(orbitals))

    letters_a = [entangled.shells[symbol] for symbol in orbitals.atoms.symbols]
    weight_kb = outer_kb * erfc((energy_kb - TRIAL_TOP) / TRIAL_WIDTH) / 2
    frames = SpinFrames(clusters, orbitals.occupations[bands.spin, own_k, bands.slice], axis_v)
    offered = shell_trials(frames, letters_a, weight_kb[own_k])
    trials = _as_many_as_fit(offered, int(outer_kb.sum(axis=1).min()), log)
    complete = entangled.complete and trials.n_orbitals == offered.gauge.n_orbitals

    core_trials = None
    if core_kb.any():
        core_trials = natural_trials(frames, n_core_a, core_qb).gauge
        if not _stand_apart(core_kb, energy_kb):
            log.warn(f"spin {bands.spin}: semicore bands mix with others, and are not kept apart.")
            trials = Gauge.joined([core_trials, trials])
            outer_kb |= core_kb
            core_trials = None

    trials = trials.masked(outer_kb[own_k])
    window = entangled.frozen
    if window is None:
        window = _default_window(trials, np.where(outer_kb, energy_kb, np.nan), complete, log)
    frozen_kb = outer_kb & (window[0] <= energy_kb) & (energy_kb <= window[1])
    n_frozen = frozen_kb.sum(axis=1).max()
    if n_frozen > trials.n_orbitals:
        raise InputError(
            f"--frozen-window holds up to {n_frozen} states of spin {bands.spin}, and the shells "
            f"have {trials.n_orbitals} orbitals for them. Narrow it, or add --shells."
        )

    low = max(window[0], energy_kb[outer_kb].min())
    high = min(window[1], entangled.outer[1], energy_kb.max())
    ends = (float(low + entangled.zero), float(high + entangled.zero))
    choice = Choice(
        trials, outer_kb[own_k], frozen_kb[own_k], energy_kb[own_k] - high, ends, n_core_a
    )
    if core_trials is not None:
        choice.core_qb = core_qb
        choice.core_trials = core_trials.masked(core_qb)
    log.item(
        "subspace", f"{trials.n_orbitals} orbital(s), frozen from {low:+.2f} to {high:+.2f} eV"
    )
    return choice


@collective
def _as_many_as_fit(offered: Trials, n_states: int, log: Log) -> Gauge:
    """A narrow outer window gets the functions that it fills most, such as t₂g of a d shell."""
    n_offered = offered.gauge.n_orbitals
    if n_offered <= n_states:
        return offered.gauge
    order = np.argsort(-offered.filling_n, kind="stable")
    filling_x = offered.filling_n[order[: n_states + 1]]
    cuts = np.flatnonzero(filling_x[1:] < (1 - EQUAL_FILLING) * filling_x[:-1]) + 1
    if not len(cuts):
        raise InputError(
            f"--outer-window holds only {n_states} state(s) at some k-point, which is too few for "
            "any whole set of equivalent orbitals. Widen it."
        )
    log.warn(
        f"--outer-window holds only {n_states} state(s) at some k-point, so the {cuts[-1]} of the "
        f"shells' {n_offered} functions that it fills most are kept."
    )
    return offered.gauge.selected(np.sort(order[: cuts[-1]]))


def _without_last_level(outer_kb: Array, energy_kb: Array, n_orbitals: int) -> Array:
    """The last band may be part of a degenerate level, which would break the symmetry."""
    lower_kb = outer_kb & (energy_kb < energy_kb[:, -1:] - DEGENERATE)
    spared_k1 = lower_kb.sum(axis=1, keepdims=True) > n_orbitals
    return np.where(spared_k1 & (energy_kb[:, -1:] > TRIAL_TOP), lower_kb, outer_kb)


def _stand_apart(core_kb: Array, energy_kb: Array) -> bool:
    """Whether the same bands are core at every k-point, with a gap to their neighbours."""
    edge_b = np.diff(core_kb[0])
    gap_kb = np.diff(energy_kb, axis=1)[:, edge_b]
    return bool((core_kb == core_kb[0]).all() and (gap_kb > SEMICORE_GAP).all())


@collective
def _default_window(trials: Gauge, energy_kb: Array, complete: bool, log: Log) -> Window:
    """Up to FROZEN_TOP, but with no more states than orbitals, and none of other shells.

    The energy is NaN for the states that are not on offer.
    """
    processes = trials.processes
    low = -np.inf
    high = FROZEN_TOP
    if not complete:
        own_qb = squared(trials.orthonormalized().u_qnb).sum(axis=1)
        share_kb = processes.along_k.allgather(processes.along_atoms.allreduce(own_qb))
        foreign_x = energy_kb[share_kb < FOREIGN]
        native_top = min(energy_kb[share_kb >= 1 / 2].max(initial=0), 0)
        low = foreign_x[foreign_x < native_top].max(initial=low) + CLEARANCE
        high = (foreign_x[foreign_x > low] - CLEARANCE).min(initial=high)

    rising_kb = np.sort(np.where(energy_kb >= low, energy_kb, np.inf), axis=1)
    high = (rising_kb[:, trials.n_orbitals :] - CLEARANCE).min(initial=high)
    if high < FROZEN_TOP and complete:
        log.warn(
            f"the shells have too few orbitals for all states up to {FROZEN_TOP:+g} eV, so the "
            f"frozen window ends at {high:+.2f} eV. More --shells would raise it."
        )
    return low, high

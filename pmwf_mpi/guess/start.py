"""The optimizer's first state, from the blocks."""

from dataclasses import replace

import numpy as np

from pmwf_mpi.charges.clusters import Clusters
from pmwf_mpi.charges.spins import SpinFrames
from pmwf_mpi.common.arrays import Array
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.guess.earlier import Earlier, check_count, trial_orbitals
from pmwf_mpi.guess.region import subspace
from pmwf_mpi.guess.rotations import canonical, randomized
from pmwf_mpi.guess.scdm import selected_columns
from pmwf_mpi.guess.trials import UNWATCHED, Trials, best_start
from pmwf_mpi.optimize.objective import Objective
from pmwf_mpi.optimize.state import State
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.problem.numerics import Numerics
from pmwf_mpi.problem.options import Options
from pmwf_mpi.subspace.choice import Choice

# Imaginary parts below this part of the whole come from the DFT run's convergence.
NEARLY_REAL = 3e-4


@collective
def first_guess(
    orbitals: BlochOrbitals,
    bands: BandSet,
    clusters: Clusters,
    objective: Objective,
    options: Options,
    numerics: Numerics,
    earlier: Earlier | None = None,
    core_qb: Array | None = None,
    starts: Trials = UNWATCHED,
) -> State:
    """With `core_qb`, each orbital is made of those bands alone, or of none of them."""
    processes = clusters.processes
    if earlier is not None:
        return State(from_earlier(clusters, earlier, core_qb))

    spans: list[Gauge | None] = [None]
    if options.atoms is not None:
        spans = [subspace(clusters)]
    if core_qb is not None:
        spans = [*_groups_of_bands(clusters, core_qb)]
    energy_qb = orbitals.eigenvalues[bands.spin, processes.own_kpoints, bands.slice]
    f_qb = orbitals.occupations[bands.spin, processes.own_kpoints, bands.slice]
    frames = SpinFrames(clusters, f_qb, np.array(options.spin_axis))
    has_empty_bands = orbitals.occupations[bands.spin, :, bands.slice].min() < 1 / 2
    is_large = clusters.n_bands >= numerics.sparse_from
    trials = [
        _trial(clusters, selected_columns(frames, orbitals.cell, span, options.seed, is_large))
        for span in spans
    ]
    is_plain = options.guess == "scdm" and spans == [None] and not has_empty_bands
    if is_plain and objective.has_sparse_model(trials[0]):
        return State(trials[0], is_trial=True)
    parts = list(map(_orthonormalized, trials, spans))
    del trials

    def random(number: int) -> State:
        turned = [randomized(part, options.seed + number) for part in parts]
        return State(Gauge.joined(turned), delocalized=True)

    if options.guess == "random":
        return random(0)
    if options.guess == "canonical":
        return State(Gauge.joined([canonical(part, energy_qb) for part in parts]), delocalized=True)
    state = State(Gauge.joined(parts))
    if has_empty_bands:
        return best_start(objective, state, random, options.max_iterations, starts)
    return state


@collective
def guess_in_subspace(
    subspace: Gauge,
    choice: Choice,
    clusters: Clusters,
    energy_qb: Array,
    options: Options,
    earlier: Earlier | None,
) -> State:
    """The trial orbitals as far as the subspace has them, beside those of the semicore."""
    parts = [subspace.nearest_to(choice.trials)]
    if choice.core_trials is not None:
        parts.insert(0, choice.core_trials.orthonormalized().with_precision(subspace.dtype))
    real = gives_real_orbitals(choice.trials, clusters)
    parts = [replace(part, real=real) for part in parts]
    if earlier is not None:
        return State(from_earlier(clusters, earlier, choice.core_qb, Gauge.joined(parts)))
    if options.guess == "random":
        return State(
            Gauge.joined([randomized(part, options.seed) for part in parts]), delocalized=True
        )
    if options.guess == "canonical":
        return State(Gauge.joined([canonical(part, energy_qb) for part in parts]), delocalized=True)
    return State(Gauge.joined(parts))


@collective
def _orthonormalized(trial: Gauge, span: Gauge | None) -> Gauge:
    """From trial orbitals in terms of all bands, or of the orbitals of a `span`."""
    gauge = trial.orthonormalized()
    if span is None:
        return gauge
    return replace(span, real=gauge.real).rotated(gauge.u_qnb)


@collective
def _groups_of_bands(clusters: Clusters, core_qb: Array) -> list[Gauge]:
    """The core bands and the others, as rows of the unit matrix."""
    processes = clusters.processes
    n_core = int(processes.world.allmax(core_qb.sum(axis=1).max(initial=0)))
    core_first_qb = np.argsort(~core_qb, axis=1, kind="stable")
    groups = []
    for band_qn in np.split(core_first_qb, [n_core], axis=1):
        n_orbitals = band_qn.shape[1]
        unit_qnb = band_qn[:, processes.own_rows(n_orbitals), None] == np.arange(clusters.n_bands)
        groups.append(Gauge(processes, unit_qnb.astype(clusters.dtype), n_orbitals, real=False))
    return [group for group in groups if group.n_orbitals]


@collective
def from_earlier(
    clusters: Clusters, earlier: Earlier, core_qb: Array | None, within: Gauge | None = None
) -> Gauge:
    """The orthonormal orbitals that are most like the earlier ones, maybe `within` a subspace."""
    n_needed = clusters.n_bands
    if within is not None:
        n_needed = within.n_orbitals
    check_count(earlier.channel.orbitals, n_needed, earlier.channel.spin)
    trial = trial_orbitals(clusters, earlier)
    if within is not None and within.n_orbitals < clusters.n_bands:
        if core_qb is not None:
            trial = replace(trial, u_qnb=_unmixed(trial, core_qb))
        return within.nearest_to(trial)
    if core_qb is not None:
        return _trial(clusters, _unmixed(trial, core_qb)).orthonormalized()
    if earlier.same_bands:
        return trial
    return _trial(clusters, trial.u_qnb).orthonormalized()


@collective
def _unmixed(trial: Gauge, core_qb: Array) -> Array:
    """The trial orbitals that are most like core keep only those bands; the rest lose them."""
    n_core = int(trial.processes.world.allmax(core_qb.sum(axis=1).max(initial=0)))
    on_core_n = trial.means(core_qb.astype(float)) / trial.means(np.ones(core_qb.shape))
    core_n = np.zeros(trial.n_orbitals, bool)
    core_n[np.argsort(-on_core_n)[:n_core]] = True
    return trial.u_qnb * (core_n[trial.own, None] == core_qb[:, None])


@collective
def _trial(clusters: Clusters, trial_qnb: Array) -> Gauge:
    """From this rank's rows of a square matrix."""
    trial = Gauge(clusters.processes, trial_qnb, trial_qnb.shape[2], real=False)
    return replace(trial, real=gives_real_orbitals(trial, clusters))


@collective
def gives_real_orbitals(trial: Gauge, clusters: Clusters) -> bool:
    """Whether projections A^k of real functions obey time reversal: A A† is then real in R."""
    processes = trial.processes
    if trial.dtype.kind != "c":
        return True
    if clusters.n_components == 2 or not processes.mesh.time_reversal:
        return False
    overlap_Rnm = processes.to_cells(trial.overlaps(trial.u_qnb), axis=2)
    imaginary = processes.world.allmax(abs(overlap_Rnm.imag).max(initial=0))
    whole = processes.world.allmax(abs(overlap_Rnm).max(initial=0))
    return imaginary < NEARLY_REAL * whole

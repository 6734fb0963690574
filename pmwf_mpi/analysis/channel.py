"""From the optimizer's outcome to the record of its spin channel."""

from math import prod

import numpy as np

from pmwf_mpi.analysis import convention, kramers
from pmwf_mpi.analysis.characters import characters, dual_shapes
from pmwf_mpi.analysis.interpolation import judged
from pmwf_mpi.analysis.kinds import classify, classify_by_shell, core_orbitals
from pmwf_mpi.analysis.main_atoms import MainAtoms, find_main_atoms
from pmwf_mpi.analysis.pi_fractions import pi_fractions
from pmwf_mpi.charges.amplitudes import Amplitudes
from pmwf_mpi.charges.weights import Weights
from pmwf_mpi.common.arrays import Array, squared
from pmwf_mpi.common.deferred import is_large
from pmwf_mpi.common.heap import return_freed_memory
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.guess.earlier import Earlier, matching
from pmwf_mpi.guess.region import on_region
from pmwf_mpi.integrals.integrals import Integrals
from pmwf_mpi.integrals.moments import Moments
from pmwf_mpi.objectives import ATOMIC
from pmwf_mpi.optimize.ascent import Outcome
from pmwf_mpi.orbitals.bands import BandSet, core_orbitals_of_atoms
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.problem.options import OBJECTIVES, Options
from pmwf_mpi.problem.sizes import Sizes
from pmwf_mpi.result import Channel
from pmwf_mpi.subspace.choice import Choice

# The log warns if the orbitals' norms make the spreads more uncertain than this.
UNCERTAIN_SPREAD = 0.02


def empty_channel(bands: BandSet, objective: str) -> Channel:
    values = dict.fromkeys(OBJECTIVES, 0.0)
    return Channel(bands.spin, (bands.start, bands.stop), objective, values=values)


@collective
def analyse(
    outcome: Outcome,
    amplitudes: Amplitudes,
    integrals: Integrals,
    weights: Weights,
    options: Options,
    earlier: Earlier | None,
    choice: Choice | None,
) -> Channel:
    """Orbitals that continue `earlier` ones keep their order, sign and cell."""
    orbitals = integrals.orbitals
    bands = integrals.bands
    region = integrals.ownership.region
    gauge = outcome.gauge
    eigenvalue_kb = orbitals.eigenvalues[bands.spin, :, bands.slice]
    energy_qb = eigenvalue_kb[gauge.processes.own_kpoints]
    amplitudes.make_screen(gauge.with_precision(amplitudes.clusters.dtype))
    spins = None
    if orbitals.n_components == 2:
        gauge, spins = kramers.paired(amplitudes, gauge, np.array(options.spin_axis))
    main = find_main_atoms(amplitudes, gauge.with_precision(amplitudes.clusters.dtype))
    if earlier is None:
        gauge, main, order = _arranged(gauge, main, gauge.means(energy_qb), region, spins)
    else:
        order, phase_n = matching(gauge, amplitudes.clusters, earlier, energy_qb)
        gauge = gauge.selected(order).rephased(phase_n[None])
        main = main.selected(order).rephased(phase_n)

    values = _atomic_values(outcome, gauge, amplitudes, integrals, options)
    amplitudes.clusters.release()
    return_freed_memory()
    moments = integrals.moments(gauge)
    values.setdefault("boys", float((squared(moments.z_ng) @ orbitals.stencil.shares).sum()))
    centre_nv = moments.centres(convention.sites(orbitals, main)[:, 0])
    if earlier is not None:
        steps_nc = convention.shortening_steps(orbitals, centre_nv - earlier.channel.centres)
        centre_nv += steps_nc @ orbitals.cell
    main = convention.nearest_images(orbitals, main, centre_nv)

    energy_n = gauge.means(energy_qb)
    f_kb = orbitals.occupations[bands.spin, :, bands.slice]
    occupation_n = gauge.means(f_kb[gauge.processes.own_kpoints])
    pi_n, planar_n = pi_fractions(orbitals, main)
    n_core_a = core_orbitals_of_atoms(orbitals, bands)
    if region is not None:  # other atoms' cores are missing, and their bonds must not stand in
        n_core_a *= np.isin(np.arange(len(n_core_a)), region)
    if choice is not None:
        n_core_a = choice.n_core_a
    core_n = core_orbitals(main, energy_n, n_core_a)
    symbol_a = np.array(orbitals.atoms.get_chemical_symbols())
    populations = np.zeros(0)
    if bands.filled and region is None and moments.density is not None:
        populations = moments.density.populations(weights, gauge.processes.world)
    character_nl = characters(main, orbitals.atoms.numbers, core_n)
    warnings = _warnings(outcome, moments, bands.spin)
    if choice is None:
        labels = classify(symbol_a, main, pi_n, planar_n, core_n, occupation_n < 1 / 2)
        warnings += _filling_warnings(f_kb, bands.spin)
    else:
        labels = classify_by_shell(symbol_a, main, pi_n, planar_n, core_n, character_nl)
    channel = Channel(
        spin=bands.spin,
        bands=(bands.start, bands.stop),
        objective=options.objective,
        converged=outcome.converged,
        value=values[options.objective],
        values={name: values[name] for name in OBJECTIVES},
        iterations=outcome.iterations,
        resumed_from=outcome.first_iteration,
        gradient=outcome.gradient,
        lowest_mode=outcome.lowest_mode,
        real=gauge.real,
        W=gauge.matrix(),
        eigenvalues=eigenvalue_kb,
        centres=centre_nv,
        spreads=moments.spreads(),
        energies=energy_n,
        pi_fractions=pi_n,
        labels=labels,
        main_atoms=main.atom_nj,
        images=main.cell_njc,
        shares=main.share_nj,
        trace=np.array(outcome.trace),
        warnings=warnings,
        shapes=main.shape_njf,
        populations=populations,
        occupations=occupation_n,
        characters=character_nl,
        dual_shapes=dual_shapes(main),
        open_axes=moments.probes.vacuum.open_c,
        berry_shift=moments.berry_shift(),
        cuts=moments.probes.vacuum.cut_c,
    )
    if spins is not None:
        spins = spins.selected(order)
        channel = channel.changed(spins=spins.spin_nv, partners=spins.partner_n)
    if choice is None:
        return channel
    return judged(channel.changed(frozen_window=list(choice.window)), gauge, orbitals)


def result_bytes(sizes: Sizes) -> float:
    """Each channel's W and one more copy: whole if it is small, or else a rank's rows."""
    orbitals = sizes.orbitals
    shape = (len(orbitals.mesh), sizes.n_bands, sizes.n_orbitals)
    size = prod(shape) * sizes.double_bytes
    if is_large(shape, orbitals.dtype(np.dtype(float))):
        size = sizes.gauge_bytes
    return (orbitals.n_spins + 1) * size


@collective
def _arranged(
    gauge: Gauge,
    main: MainAtoms,
    energy_n: Array,
    region: Array | None,
    spins: kramers.Spins | None,
) -> tuple[Gauge, MainAtoms, Array]:
    """In the standard cell, phase and order, and without the orbitals of a region's shell."""
    if spins is not None:
        main = kramers.with_common_first_atom(main, spins.leader_n)
    gauge, main = convention.standardize(gauge, main)
    order = convention.standard_order(main, energy_n)
    if spins is not None:
        order = kramers.side_by_side(order, spins.leader_n)
    if region is not None:
        order = order[on_region(region, main.atom_nj, main.share_nj)[order]]
    return gauge.selected(order), main.selected(order), order


@collective
def _atomic_values(
    outcome: Outcome,
    gauge: Gauge,
    amplitudes: Amplitudes,
    integrals: Integrals,
    options: Options,
) -> dict[str, float]:
    """The value of each sum over atoms for the orbitals of `gauge`, and the optimizer's."""
    orbitals = integrals.orbitals
    values = {}
    if integrals.ownership.region is None:
        values[options.objective] = outcome.value
        # The screen knows the orbitals in the optimizer's order.
        gauge = outcome.gauge.with_precision(amplitudes.clusters.dtype)
    else:
        amplitudes = Amplitudes(amplitudes.clusters)
    names = [name for name in ATOMIC if name not in values]
    objectives = [ATOMIC[name](orbitals, amplitudes, options.exponent) for name in names]
    own_value_x = np.zeros(len(names))
    for patch in amplitudes.patches(gauge):
        own_value_x += [objective.terms(patch)[0] for objective in objectives]
    value_x = gauge.processes.world.allsum(own_value_x)
    return values | dict(zip(names, value_x.tolist(), strict=True))


def _filling_warnings(f_kb: Array, spin: int) -> list[str]:
    if not f_kb.min() < 1 / 2 < f_kb.max():
        return []
    return [
        f"spin {spin}: --bands mixes full and empty bands, so an orbital may be partly "
        "filled. Those that are more than half full are labelled as occupied."
    ]


def _warnings(outcome: Outcome, moments: Moments, spin: int) -> list[str]:
    warnings = []
    if not outcome.converged:
        warnings.append(f"spin {spin} has not converged: {outcome.reason}.")
    uncertainty = abs(moments.spreads(normalized=True).sum() / moments.spreads().sum() - 1)
    if uncertainty > UNCERTAIN_SPREAD:
        warnings.append(
            f"spin {spin}: on the DFT grid the orbitals' norms are off by up to "
            f"{abs(moments.norm_n - 1).max():.0e}, which makes the spreads uncertain by "
            f"{uncertainty:.0%}. A finer grid or more vacuum would help."
        )
    return warnings

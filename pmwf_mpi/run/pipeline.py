"""The whole run: read, plan, build, guess, optimize, analyse, save."""

import os
from contextlib import ExitStack, closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pmwf_mpi.analysis import kramers
from pmwf_mpi.analysis.channel import analyse, empty_channel
from pmwf_mpi.charges.amplitudes import screened_amplitudes
from pmwf_mpi.charges.build import build_blocks
from pmwf_mpi.charges.spins import times_spin
from pmwf_mpi.common.arrays import work
from pmwf_mpi.common.log import Log
from pmwf_mpi.guess.core import core_bands
from pmwf_mpi.guess.start import first_guess, from_earlier, guess_in_subspace
from pmwf_mpi.guess.trials import Trials
from pmwf_mpi.objectives import make_objective
from pmwf_mpi.objectives.frozen import FrozenCore
from pmwf_mpi.optimize.ascent import maximize
from pmwf_mpi.optimize.flat import Levels, settle
from pmwf_mpi.optimize.state import State
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.session import session
from pmwf_mpi.problem.options import SWITCH, parse_options, parse_value
from pmwf_mpi.problem.parsers import path, switch
from pmwf_mpi.result import Channel, Result
from pmwf_mpi.run.deadline import Stopped
from pmwf_mpi.run.feedback import log_next_steps, log_result, log_settings, warn_caller
from pmwf_mpi.run.outcome import finished_result, stopped_result
from pmwf_mpi.run.plan import Plan, make_plan
from pmwf_mpi.run.restart import Restart, open_restart
from pmwf_mpi.run.signals import listening
from pmwf_mpi.run.source import common_path, open_source
from pmwf_mpi.subspace.choice import choose_subspace
from pmwf_mpi.subspace.smoothing import first_subspace, smooth


@collective
def run_localization(
    source: Any,
    output: str | os.PathLike[str] | None,
    comm: Any,
    verbose: Any,
    options: dict[str, Any],
) -> Result:
    """What the command and the Python function both do."""
    work.reset()
    verbose = parse_value("verbose", verbose, switch, SWITCH)
    if output is not None:
        output = parse_value("--output", output, path, "a folder")
    with ExitStack() as stack:
        requests = stack.enter_context(listening(active=output is not None))
        world, node, log = stack.enter_context(session(comm, verbose))
        requests.renew()
        parsed = parse_options(options)
        folder = None
        if output is not None:
            folder = common_path(world, Path(output))
        with log.stage("read"):
            orbitals = stack.enter_context(open_source(source, parsed, world))
            plan = stack.enter_context(make_plan(orbitals, parsed, world, node.memory, folder))
        restart = stack.enter_context(open_restart(plan, folder, requests, log))
        log_settings(log, plan, node.threads)
        result = localize_all(plan, restart, log)
        restart.publish(result)
        log_result(log, result)
        if folder is not None:
            log_next_steps(log, result, folder)
    if not isinstance(source, str | os.PathLike):
        result.live = (source, comm)
    warn_caller(log, result, printed=verbose)
    return result


@collective
def localize_all(plan: Plan, restart: Restart, log: Log) -> Result:
    channels = []
    try:
        for bands in restart.ordered(plan.sets):
            channel = restart.finished(bands) or _localize_channel(plan, bands, restart, log)
            restart.end(channel)
            channels.append(channel)
            for text in channel.warnings:
                log.warn(text)
    except Stopped as request:
        log(f"\nstopping on {request}; run the same command again to go on")
        return stopped_result(plan, channels + restart.interrupted(), restart.has_prepared(), log)
    return finished_result(plan, channels, log)


@collective
def _localize_channel(plan: Plan, bands: BandSet, restart: Restart, log: Log) -> Channel:
    options = plan.options
    numerics = plan.numerics
    if not len(bands):
        return empty_channel(bands, options.objective)
    log(f"\nspin {bands.spin}: bands {bands.start}:{bands.stop}")
    earlier = plan.earlier.get(bands.spin)
    energy_qb = plan.own_energies(bands)
    axis_v = np.array(options.spin_axis)
    with ExitStack() as stack:
        with log.stage("build"):
            store = stack.enter_context(restart.begin(bands))
            sampler = plan.sampler(bands)
            poll = restart.build_poll(store)
            clusters = build_blocks(sampler, store, plan.ownership, plan.budget, log, poll)
            amplitudes = screened_amplitudes(clusters, numerics)
            integrals = stack.enter_context(closing(plan.integrals(bands, clusters.spare_bytes)))
            objective = make_objective(options.objective, options.exponent, amplitudes, integrals)
        with log.stage("guess"):
            choice = None
            core_qb = None
            if plan.entangled is not None:
                choice = choose_subspace(
                    plan.orbitals, bands, clusters, plan.entangled, axis_v, log
                )
                core_qb = choice.core_qb
            elif options.frozen_core:
                core_qb = core_bands(plan.orbitals, bands, clusters, log)
            if core_qb is not None:
                objective = FrozenCore(objective, core_qb)

            state = restart.state(objective)
            if choice is not None and (state is None or state.smoothed_rounds is not None):
                state = state or State(first_subspace(choice, clusters.dtype), smoothed_rounds=0)
                checkpoint = partial(restart.poll, state, objective)
                smooth(state, choice, integrals.position_operator(), checkpoint)
                state = guess_in_subspace(
                    state.gauge, choice, clusters, energy_qb, options, earlier
                )
            if state is None or state.tried_starts is not None:
                state = first_guess(
                    plan.orbitals,
                    bands,
                    clusters,
                    objective,
                    options,
                    numerics,
                    earlier,
                    core_qb,
                    Trials(log, partial(restart.poll, objective=objective), saved=state),
                )

        with log.stage("optimize"):
            log(f"iteration  {options.objective:>18}   gradient")
            checkpoint = partial(restart.poll, state, objective)
            outcome = maximize(objective, state, plan.stopping, log, checkpoint)
            if not outcome.converged:
                restart.save(state, objective)
            state.forget_history()
            before = None
            if earlier is not None:
                before = from_earlier(clusters, earlier, core_qb, within=outcome.gauge)
            spin = None
            if clusters.n_components == 2:
                spin = partial(times_spin, amplitudes, axis_v)
            outcome = settle(objective, outcome, Levels(energy_qb, before, spin))
            if plan.has_kramers_pairs and outcome.converged:
                gauge = kramers.restored(amplitudes, outcome.gauge, axis_v)
                value = objective.evaluate(gauge, refresh=True).value
                outcome = replace(outcome, gauge=gauge, value=value)

        with log.stage("analyse"):
            channel = analyse(
                outcome, amplitudes, integrals, plan.weights, options, earlier, choice
            )
        if len(sampler.populations):
            return channel.changed(populations=sampler.populations)
        return channel

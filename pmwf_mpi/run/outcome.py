"""From a run's channels to its Result."""

from dataclasses import asdict, replace

import numpy as np

from pmwf_mpi.analysis.kramers import unpaired_warnings
from pmwf_mpi.analysis.populations import charges_and_moments
from pmwf_mpi.analysis.unpaired import mark_unpaired
from pmwf_mpi.common.arrays import Array, work
from pmwf_mpi.common.log import Log
from pmwf_mpi.common.version import __version__
from pmwf_mpi.orbitals.bands import are_the_occupied, occupied_bands
from pmwf_mpi.orbitals.fermi import fermi_level
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.node import peak_memory
from pmwf_mpi.result import Channel, Provenance, Result
from pmwf_mpi.run.plan import Plan


@collective
def finished_result(plan: Plan, channels: list[Channel], log: Log) -> Result:
    orbitals = plan.orbitals
    channels = sorted(channels, key=lambda channel: channel.spin)
    with log.stage("analyse"):
        electrons_x, moment_x = _electrons_and_moments(plan, channels)
        region = plan.ownership.region
        charge_a, moment_a = charges_and_moments(
            orbitals.valence, electrons_x, moment_x[:-1], region, log
        )
        moment_av = np.zeros(0)
        if orbitals.n_components == 2:
            moment_av, moment_a = moment_a, np.linalg.norm(moment_a, axis=1)
        channels = _with_pairing(plan, channels, moment_a, log)
    status = "not-converged"
    if all(channel.converged for channel in channels):
        status = "converged"
    result = _result(plan, status, channels, log)
    return replace(result, charges=charge_a, moments=moment_a, moment_vectors=moment_av)


@collective
def _with_pairing(plan: Plan, channels: list[Channel], moment_a: Array, log: Log) -> list[Channel]:
    """With the unpaired electrons of a magnet labelled; other spinors should all be in pairs."""
    orbitals = plan.orbitals
    if plan.has_kramers_pairs:
        if channels[0].converged and plan.ownership.region is None:
            for text in unpaired_warnings(channels[0]):
                log.warn(text)
        return channels
    if orbitals.filling == 2 or plan.entangled is not None:
        return channels
    symbol_a = np.array(orbitals.atoms.get_chemical_symbols())
    return mark_unpaired(channels, symbol_a, moment_a, _has_all_occupied_bands(plan), log)


@collective
def _electrons_and_moments(plan: Plan, channels: list[Channel]) -> tuple[Array, Array]:
    """On each atom, and then in all. The moments of spinors are vectors."""
    orbitals = plan.orbitals
    if orbitals.n_components == 2:
        return plan.spinor_populations
    population_sx = [_populations(plan, channels, spin) for spin in range(orbitals.n_spins)]
    return orbitals.filling * np.sum(population_sx, axis=0), population_sx[0] - population_sx[-1]


@collective
def stopped_result(plan: Plan, channels: list[Channel], prepared: bool, log: Log) -> Result:
    iterated = any(channel.iterations > channel.resumed_from for channel in channels)
    progressed = prepared or iterated
    if not progressed:
        log.warn("this job saved no new work before it stopped. Give it more time, or more ranks.")
    result = _result(plan, "stopped", channels, log)
    return replace(result, provenance=replace(result.provenance, progressed=progressed))


@collective
def _populations(plan: Plan, channels: list[Channel], spin: int) -> Array:
    """Those of a spin's occupied bands, localized or not."""
    for channel in channels:
        if channel.spin == spin and len(channel.populations):
            return channel.populations
    return plan.populations(occupied_bands(plan.orbitals, spin), plan.weights)


@collective
def _result(plan: Plan, status: str, channels: list[Channel], log: Log) -> Result:
    world = plan.processes.world
    warnings, seconds = world.broadcast((log.warnings, log.seconds))
    return Result(
        status=status,
        atoms=plan.orbitals.atoms.copy(),
        channels=sorted(channels, key=lambda channel: channel.spin),
        charges=np.zeros(0),
        valence=plan.orbitals.valence,
        warnings=warnings,
        seconds=seconds,
        ranks=world.size,
        mesh=plan.orbitals.mesh,
        provenance=_provenance(plan),
        fermi_level=fermi_level(plan.orbitals),
    )


@collective
def _provenance(plan: Plan) -> Provenance:
    orbitals = plan.orbitals
    input_path = None
    if orbitals.path is not None:
        input_path = str(orbitals.path.resolve())
    f_skb = orbitals.occupations
    own_counts = asdict(work) | {"peak_memory": peak_memory()}
    counts = plan.processes.world.allgather_objects(own_counts)
    return Provenance(
        identity=plan.identity,
        input_path=input_path,
        code=orbitals.description,
        n_spins=orbitals.n_spins,
        all_occupied=plan.ownership.region is None and _has_all_occupied_bands(plan),
        version=__version__,
        process_grid=list(plan.processes.shape),
        work={name: [count[name] for count in counts] for name in own_counts},
        n_components=orbitals.n_components,
        fractional=float(abs(f_skb - f_skb.round()).max()),
    )


def _has_all_occupied_bands(plan: Plan) -> bool:
    if len(plan.sets) < plan.orbitals.n_spins or plan.entangled is not None:
        return False
    return all(are_the_occupied(plan.orbitals, bands) for bands in plan.sets)

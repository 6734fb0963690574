"""Opening a result's input again."""

import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path

import numpy as np

from pmwf_mpi.common.errors import InputError
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.prepare import prepared
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.grid import ProcessGrid
from pmwf_mpi.problem.options import parse_options
from pmwf_mpi.readers import NO_DATASETS, open_input
from pmwf_mpi.readers.shared import open_on_all
from pmwf_mpi.result import Result
from pmwf_mpi.run.source import coupled_if_asked, open_source


@collective
@contextmanager
def reopen(
    result: Result, path: Path | None, world: Comm, scratch: Path | None
) -> Iterator[BlochOrbitals]:
    """The input of a result, from where it was or from `path`; checked by its content.

    The bands are spread over the ranks, and may have a working copy in `scratch`.
    """
    identity = result.provenance.identity
    with ExitStack() as stack:
        if path is None and result.live is not None:
            orbitals = stack.enter_context(open_source(result.live[0], parse_options({}), world))
            wrong_input = InputError(f"{orbitals.name} has other orbitals by now. Localize again.")
        else:
            source = path or _original_input(result)
            valence = _valence_by_element(result)
            read = partial(open_input, source, result.atoms, valence, identity.charge, NO_DATASETS)
            orbitals = open_on_all(world, read)
            wrong_input = InputError(
                f"{source} is not the input of this result. Give the right one with --input."
            )
        if identity.spin_orbit and orbitals.spin_orbit is None:
            raise wrong_input
        coupling = {"spin_orbit": identity.spin_orbit, "spin_axis": identity.spin_axis}
        orbitals = coupled_if_asked(orbitals, parse_options(coupling), world)
        sets = [BandSet(channel.spin, *channel.bands) for channel in result.channels]
        n_spins, _, n_bands = orbitals.eigenvalues.shape
        if any(bands.spin >= n_spins or bands.stop > n_bands for bands in sets):
            raise wrong_input

        processes = ProcessGrid(world, (1, world.size), orbitals.mesh)
        stack.callback(processes.free)
        # An exact run has mixed the pseudo-orbitals as they are, which needs no datasets here.
        exact = identity.datasets is not None
        if scratch is not None and not os.access(scratch, os.W_OK):
            scratch = None
        ready = stack.enter_context(
            prepared(orbitals, sets, processes, np.dtype(float), scratch, complete=not exact)
        )
        if ready.fingerprint != identity.fingerprint:
            raise wrong_input
        if identity.empty_bands not in (None, ready.empty_bands):
            raise wrong_input
        yield ready.orbitals


def _valence_by_element(result: Result) -> dict[str, float]:
    """Where an element's atoms differ, as a ghost does, the input itself has said so."""
    valence = {}
    for symbol, atoms in result.atoms.symbols.indices().items():
        if np.ptp(result.valence[atoms]) == 0:
            valence[symbol] = result.valence[atoms[0]]
    return valence


def _original_input(result: Result) -> Path:
    recorded = result.provenance.input_path
    if not recorded or not Path(recorded).exists():
        raise InputError(
            f"this needs the run's input ({recorded or 'it had no file'}), "
            "which is not there. Say where it is with --input."
        )
    return Path(recorded)

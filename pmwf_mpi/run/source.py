"""The things that `localize` takes as its source."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.spin_orbit import with_spin_orbit
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.failures import raise_on_all
from pmwf_mpi.problem.options import Options
from pmwf_mpi.readers import open_input
from pmwf_mpi.readers.datasets.search import unused_datasets
from pmwf_mpi.readers.given import compare_options
from pmwf_mpi.readers.gpaw.live import open_calculator
from pmwf_mpi.readers.pyscf import is_pyscf, read_pyscf
from pmwf_mpi.readers.shared import open_on_all


@collective
@contextmanager
def open_source(source: Any, options: Options, world: Comm) -> Iterator[BlochOrbitals]:
    """Orbitals that the user made, those of a file, a PySCF object or a GPAW calculator."""
    with _opened(source, options, world) as orbitals:
        yield coupled_if_asked(orbitals, options, world)


@collective
def coupled_if_asked(orbitals: BlochOrbitals, options: Options, world: Comm) -> BlochOrbitals:
    if not options.spin_orbit:
        return orbitals
    return with_spin_orbit(orbitals, np.array(options.spin_axis), world)


@collective
@contextmanager
def _opened(source: Any, options: Options, world: Comm) -> Iterator[BlochOrbitals]:
    if isinstance(source, BlochOrbitals):
        yield _compared(source, options)
    elif isinstance(source, str | os.PathLike):
        read = partial(
            open_input,
            common_path(world, Path(source)),
            options.structure,
            options.valence,
            options.charge,
            options.datasets,
        )
        yield open_on_all(world, read)
    elif is_pyscf(source):
        yield _compared(raise_on_all(world, lambda: read_pyscf(source)), options)
    else:
        with open_calculator(source, world) as orbitals:
            yield _compared(orbitals, options)


@collective
def common_path(world: Comm, path: Path) -> Path:
    """What the path means to rank 0, since ranks may start in different working folders."""
    meanings = world.allgather_objects(path.absolute())
    if len(set(meanings)) == 1:
        return path
    return meanings[0]


def _compared(orbitals: BlochOrbitals, options: Options) -> BlochOrbitals:
    """A copy with the warnings of this call, since the user's own may serve several."""
    orbitals = replace(orbitals, notes=list(orbitals.notes))
    compare_options(orbitals, options.structure, options.valence or {}, options.charge)
    orbitals.notes += unused_datasets(options.datasets, orbitals.name)
    return orbitals

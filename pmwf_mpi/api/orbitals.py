"""A result's orbitals themselves, for scripts."""

from contextlib import ExitStack
from operator import index
from pathlib import Path
from typing import Any

import numpy as np

from pmwf_mpi.api.common import as_result, python_names
from pmwf_mpi.api.inputs import reopen
from pmwf_mpi.common.arrays import Array
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.export.molden import made_square
from pmwf_mpi.export.volume import Volume, volumes
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.session import session
from pmwf_mpi.readers.pyscf import bands_in_order, is_pyscf
from pmwf_mpi.result import Result


@collective
def orbital_on_grid(result: Result, n: int, spin: int | None, moved: Any) -> Volume:
    """A rank does this alone, unless the source is a calculator that spans several."""
    channel = as_result(result).channel(spin)
    if not -channel.orbitals <= index(n) < channel.orbitals:
        raise InputError(f"spin {channel.spin} has {channel.orbitals} orbitals, and none is {n}.")
    n = index(n) % channel.orbitals
    with python_names(), ExitStack() as stack:
        world = Comm()
        if moved is None and result.live is not None and _spans_ranks(result.live[0]):
            world, _, _ = stack.enter_context(session(result.live[1], verbose=False))
        orbitals = stack.enter_context(reopen(result, moved and Path(moved), world, None))
        (found,) = volumes(orbitals, channel, np.array([n]), world)
        return world.broadcast(found)[n]


def _spans_ranks(source: Any) -> bool:
    return getattr(getattr(source, "world", None), "size", 1) > 1


@collective
def pyscf_coefficients(result: Result) -> Array:
    """[function, orbital], or one such matrix for each spin of an open shell."""
    if result.live is None or not is_pyscf(result.live[0]):
        raise AttributeError("only the result of localizing a PySCF object has mo_coeff.")
    with reopen(as_result(result), None, Comm(), None):  # refuses an object that has changed
        pass
    channels = {channel.spin: channel for channel in result.channels if channel.orbitals}
    matrices = []
    for spin in range(result.provenance.n_spins):
        c_Mb, column_b = bands_in_order(result.live[0], spin)
        if spin in channels:
            columns = column_b[slice(*channels[spin].bands)]
            c_Mb[:, columns] = c_Mb[:, columns] @ made_square(channels[spin].W[0])
        matrices.append(c_Mb)
    if len(matrices) == 1:
        return matrices[0]
    return np.array(matrices)

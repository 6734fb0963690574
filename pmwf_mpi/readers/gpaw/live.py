"""A live GPAW calculator, read through a temporary file.

GPAW alone knows how its orbitals are spread over ranks, and its writer handles every case.
"""

import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pmwf_mpi.common.errors import InputError
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.failures import raise_on_all, run_on_root
from pmwf_mpi.readers import open_input


@collective
@contextmanager
def open_calculator(calc: Any, world: Comm) -> Iterator[BlochOrbitals]:
    if not any(kind.__module__.startswith("gpaw") for kind in type(calc).__mro__):
        raise InputError(
            f"cannot localize a {type(calc).__name__}. Give a path, or a GPAW or PySCF object."
        )
    if "energy" not in (calc.results or {}):
        raise InputError("the calculator has no orbitals yet. Call get_potential_energy() first.")
    # With several ranks the file must be where all nodes see it.
    parent = None
    if world.size > 1:
        parent = Path.cwd()
    folder = Path(run_on_root(world, lambda: _new_folder(parent)))
    try:
        path = folder / "calculator.gpw"
        same_ranks = calc.world.size == world.size
        serial_on_root = calc.world.size == 1 and world.is_root
        if same_ranks or serial_on_root:
            calc.write(str(path), mode="all")
        elif calc.world.size > 1:
            raise InputError("comm must hold the same ranks as the calculator's communicator.")
        world.barrier()
        orbitals = raise_on_all(world, lambda: open_input(path))
        orbitals.name = "the GPAW calculator"
        orbitals.path = None
        yield orbitals
        world.barrier()
    finally:
        if world.is_root:
            shutil.rmtree(folder, ignore_errors=True)


def _new_folder(parent: Path | None) -> str:
    try:
        return tempfile.mkdtemp(prefix=".pmwf-", dir=parent)
    except OSError as error:
        raise InputError(f"cannot make a temporary folder: {error}. Run elsewhere.") from None

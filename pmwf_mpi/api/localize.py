"""pmwf_mpi.localize"""

from dataclasses import fields
from typing import Any

from pmwf_mpi.api.common import Location, python_names
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.problem.options import Options
from pmwf_mpi.result import Result
from pmwf_mpi.run.pipeline import run_localization


@collective
def localize(
    source: Any,
    output: Location | None = None,
    *,
    comm: Any = None,
    verbose: bool = False,
    **options: Any,
) -> Result:
    """Localize the orbitals of `source`: a path, a GPAW calculator or a PySCF mean field.

    All ranks of `comm`, an mpi4py communicator that defaults to the world, call this together
    and get the same result. With `output`, the run is saved in that folder, or continued from
    it. `options` are those of `pmwf localize`:
    """
    with python_names():
        return run_localization(source, output, comm, verbose, options)


def _options_help() -> str:
    lines = (
        f"{item.name}: {item.metadata['help']}; {item.metadata['allowed']}"
        for item in fields(Options)
    )
    return "".join(f"\n    {line}" for line in lines)


localize.__doc__ = (localize.__doc__ or "") + _options_help()

"""Generalized Pipek-Mezey Wannier functions. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pmwf_mpi.common.errors import InputError, PmwfError, PmwfWarning
from pmwf_mpi.common.version import __version__

if TYPE_CHECKING:
    from pmwf_mpi.api.files import (
        write_cube,
        write_deepmd,
        write_molden,
        write_report,
        write_wannier90,
        write_xsf,
        write_xyz,
    )
    from pmwf_mpi.api.localize import localize
    from pmwf_mpi.api.properties import compare, dipoles, hamiltonian
    from pmwf_mpi.readers.supplied import grid_orbitals
    from pmwf_mpi.result import Channel, Result
    from pmwf_mpi.storage.results import load

__all__ = [
    "Channel",
    "InputError",
    "PmwfError",
    "PmwfWarning",
    "Result",
    "__version__",
    "compare",
    "dipoles",
    "grid_orbitals",
    "hamiltonian",
    "load",
    "localize",
    "write_cube",
    "write_deepmd",
    "write_molden",
    "write_report",
    "write_wannier90",
    "write_xsf",
    "write_xyz",
]

# Imported on first use, so that the command can catch signals before the slow imports.
_MODULES = {
    "Channel": "result",
    "Result": "result",
    "compare": "api.properties",
    "dipoles": "api.properties",
    "hamiltonian": "api.properties",
    "grid_orbitals": "readers.supplied",
    "load": "storage.results",
    "localize": "api.localize",
    **{name: "api.files" for name in __all__ if name.startswith("write_")},
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)

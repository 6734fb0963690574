"""Generalized Pipek-Mezey Wannier functions. The names in `__all__` are the public interface."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, PmwfError
from .version import __version__

if TYPE_CHECKING:
    from .analysis.dipoles import dipoles
    from .analysis.hamiltonian import hamiltonian
    from .analysis.overlap import compare
    from .readers.supplied import grid_orbitals
    from .result import Channel, Result
    from .run import localize
    from .storage.results import load

__all__ = [
    "Channel",
    "InputError",
    "PmwfError",
    "Result",
    "__version__",
    "compare",
    "dipoles",
    "grid_orbitals",
    "hamiltonian",
    "load",
    "localize",
]

# Imported on first use, so that the command can catch signals before the slow imports.
_MODULES = {
    "Channel": "result",
    "Result": "result",
    "compare": "analysis.overlap",
    "dipoles": "analysis.dipoles",
    "hamiltonian": "analysis.hamiltonian",
    "grid_orbitals": "readers.supplied",
    "load": "storage.results",
    "localize": "run",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES[name]}", __name__), name)

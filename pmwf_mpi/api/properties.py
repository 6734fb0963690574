"""The functions of a result alone, which take its folder too."""

from pmwf_mpi.api.common import ResultOrFolder, as_result, python_names
from pmwf_mpi.properties import comparison
from pmwf_mpi.properties import dipoles as dipole_module
from pmwf_mpi.properties import hamiltonian as hamiltonian_module


def compare(
    first: ResultOrFolder, second: ResultOrFolder, spin: int | None = None
) -> comparison.Comparison:
    """Pair the orbitals of two runs on one input: `pairs`, `overlaps`, `r_max` and `r_rms`."""
    return comparison.compare(as_result(first), as_result(second), spin)


def hamiltonian(result: ResultOrFolder, spin: int | None = None) -> hamiltonian_module.Hamiltonian:
    """H(R) in eV between the orbitals of one spin: `cells`, `matrices` and `bands(kpoints)`."""
    return hamiltonian_module.hamiltonian(as_result(result), spin)


def dipoles(result: ResultOrFolder) -> dipole_module.Dipoles:
    """The cell's `dipole` in e·Å, its `polarization`, and the `molecule_dipoles`."""
    with python_names():
        return dipole_module.dipoles(as_result(result))

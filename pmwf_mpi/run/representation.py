"""The one place that chooses between grids and bases."""

from dataclasses import dataclass

from pmwf_mpi.charges.basis_sampler import BasisSampler
from pmwf_mpi.charges.grid_sampler import GridSampler
from pmwf_mpi.charges.plane_wave_sampler import PlaneWaveSampler
from pmwf_mpi.charges.sampler import Sampler
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.integrals.basis_integrals import BasisIntegrals
from pmwf_mpi.integrals.grid_integrals import GridIntegrals
from pmwf_mpi.integrals.integrals import Integrals
from pmwf_mpi.orbitals.basis import BasisSpace
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.grids import PlaneWaveSpace, ValueSpace
from pmwf_mpi.parallel.grid import choose_shape


@dataclass(frozen=True)
class Representation:
    """The algorithms that suit one kind of orbital space."""

    sampler: type[Sampler]
    integrals: type[Integrals]


REPRESENTATIONS: dict[type, Representation] = {
    ValueSpace: Representation(GridSampler, GridIntegrals),
    PlaneWaveSpace: Representation(PlaneWaveSampler, GridIntegrals),
    BasisSpace: Representation(BasisSampler, BasisIntegrals),
}


def representation(orbitals: BlochOrbitals) -> Representation:
    return REPRESENTATIONS[type(orbitals.space)]


def process_shape(
    orbitals: BlochOrbitals, given: tuple[int, int] | None, n_ranks: int
) -> tuple[int, int]:
    """The numbers of k-groups and atom-groups: as `given` by --grid, or the best."""
    if given is None:
        k_blind_work = representation(orbitals).sampler.k_blind_work
        return choose_shape(n_ranks, len(orbitals.mesh), len(orbitals.atoms), k_blind_work)
    n_k_groups, n_atom_groups = given
    if n_k_groups * n_atom_groups != n_ranks:
        raise InputError(
            f"--grid {n_k_groups}x{n_atom_groups} does not fit {n_ranks} rank(s). "
            "Make the product equal the number of ranks, or leave out --grid."
        )
    return given

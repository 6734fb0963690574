"""The Bloch orbitals that every reader gives."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
from ase import Atoms

from pmwf_mpi.common.arrays import (
    Array,
    bloch_phase,
    merged,
    number_type,
    product,
    starts_of,
    with_precision,
)
from pmwf_mpi.crystal.lattice import Stencil, selling_stencil
from pmwf_mpi.crystal.mesh import Mesh
from pmwf_mpi.orbitals.augmentation import Augmentation
from pmwf_mpi.orbitals.basis import BasisSpace
from pmwf_mpi.orbitals.datasets import Datasets
from pmwf_mpi.orbitals.grids import GridSpace


class Bands(NamedTuple):
    """Some bands at one k-point: coefficients [band, s, function] and projections [band, s, i].

    The axis s has one component, or a spinor's two: up and down along z.
    """

    coefficients: Array
    projections: Array


Read = Callable[[int, int, slice], Bands]


def mixed_bands(mixing_nb: Array, a_bsx: Array) -> Array:
    """Σ_b M_nb a_b, in the precision of the coefficients or projections a."""
    mixed_nx = product(with_precision(mixing_nb, a_bsx.dtype), merged(a_bsx, 1))
    return mixed_nx.reshape(len(mixing_nb), *a_bsx.shape[1:])


@dataclass
class Projectors:
    """The PAW terms: ⟨φ|S|φ'⟩ = ⟨φ|φ'⟩ + Σ_a P^a† ΔS^a P'^a.

    `kinds` gives each atom's place in `overlaps`, the matrices ΔS, and in `degrees`, the angular
    momenta of its projectors, and in `augmentations`, if the partial waves are known.
    They are the same for every component. Blöchl, Phys. Rev. B 50, 17953 (1994).
    """

    kinds: Array
    overlaps: list[Array]
    degrees: list[list[int]]
    augmentations: list[Augmentation] = field(default_factory=list)

    @classmethod
    def none(cls, atoms: int) -> "Projectors":
        return cls(np.zeros(atoms, int), [np.zeros((0, 0))], [[]])

    @cached_property
    def _sizes(self) -> Array:
        """The number of projectors of each kind."""
        return np.array([len(overlap_ii) for overlap_ii in self.overlaps])

    @cached_property
    def starts(self) -> Array:
        """The first projector of each atom, and then the number of all."""
        return starts_of(self._sizes[self.kinds])

    @cached_property
    def owners(self) -> Array:
        """The atom of each projector."""
        return np.repeat(np.arange(len(self.kinds)), np.diff(self.starts))

    @cached_property
    def roots(self) -> list[tuple[Array, Array]]:
        """For each kind, the rows √|λ| uᵀ and the signs of λ, from the eigenpairs of ΔS."""
        roots = []
        for overlap_ii in self.overlaps:
            values_r, vectors_ir = np.linalg.eigh(overlap_ii)
            rows_ri = np.sqrt(abs(values_r))[:, None] * vectors_ir.T
            roots.append((rows_ri, np.sign(values_r)))
        return roots

    def weighted(self, p_xi: Array, atoms: Array | None = None) -> Array:
        """ΔS·P, for the projections of `atoms` (all of them by default) along the last axis."""
        kinds_a = self.kinds
        if atoms is not None:
            kinds_a = kinds_a[atoms]
        kinds_i = np.repeat(kinds_a, self._sizes[kinds_a])
        result_xi = np.empty(p_xi.shape, p_xi.dtype)
        for kind in np.unique(kinds_i):
            overlap_ii = self.overlaps[kind].astype(p_xi.real.dtype)
            chosen: slice | Array = kinds_i == kind
            if len(self.overlaps) == 1:
                chosen = slice(None)  # the same, without a copy
            part_xi = p_xi[..., chosen]
            by_atom_xi = part_xi.reshape(-1, len(overlap_ii))
            result_xi[..., chosen] = (by_atom_xi @ overlap_ii).reshape(part_xi.shape)
        return result_xi


@dataclass
class SpinOrbit:
    """What it takes to couple the scalar orbitals `unfolded`.

    `matrices` are ⟨φ_i|ξ L_v|φ_i'⟩ in eV as [v, i, i'], for each atom's partial waves. The run's
    `smearing` gives the occupations at heights (eV) above the Fermi level; it is None for the
    tetrahedron method.
    """

    matrices: list[Array]
    smearing: Callable[[Array], Array] | None
    unfolded: "BlochOrbitals"


@dataclass
class Origin:
    """What a file stores of some orbitals, before symmetry gives the rest.

    `read` and `miller` go by the stored k-points x. An entry is one stored spin and k-point, and
    `entry_sk` names the one behind each spin and point of the mesh. `unfolded` turns another
    `read` of the entries, with these projectors, into one on the mesh.
    """

    kpoints_xc: Array
    miller: Callable[[int], Array] | None
    read: Read
    entry_sk: Array
    unfolded: Callable[[Read, Projectors], Read]
    dtype: np.dtype
    n_components: int

    def entry(self, spin: int, x: int) -> int:
        return spin * len(self.kpoints_xc) + x

    def place(self, entry: int) -> tuple[int, int]:
        """The stored spin and k-point."""
        return divmod(entry, len(self.kpoints_xc))


@dataclass
class BlochOrbitals:
    """Orbitals φ_nk on a full k-mesh, normalized in one cell and read on demand.

    `read(spin, k, bands)` takes k as an index into `mesh.kpoints`. Projections and basis
    functions sit at `atoms.positions`, which may be outside the cell. Eigenvalues (eV) and
    occupations (0 to 1) are [spin, k, band]. `real` promises real orbitals at Γ alone.
    `orthonormal` is False where the file lacks its on-site terms; `datasets` then give them, and
    leave the overlaps within `overlap_error` of 1. Orbitals with an `origin` can be read from a
    working copy, in which each rank holds only its own blocks of `dealt_block` bands.

    Spinors are one channel with two components. Those that --spin-orbit has made keep their
    `uncoupled` orbitals.
    """

    name: str
    description: str
    atoms: Atoms
    mesh: Mesh
    eigenvalues: Array
    occupations: Array
    valence: Array
    space: GridSpace | BasisSpace
    projectors: Projectors
    read: Read
    real: bool
    n_components: int = 1
    spin_orbit: Callable[[], SpinOrbit] | None = None
    uncoupled: "BlochOrbitals | None" = None
    orthonormal: bool = True
    datasets: Datasets | None = None
    overlap_error: float = 0.0
    origin: Origin | None = None
    dealt_block: int | None = None
    electrons: float | None = None
    path: Path | None = None
    stated_eigenvalues: Array | None = None  # the file's own, where `eigenvalues` may be estimates
    notes: list[str] = field(default_factory=list)

    @property
    def n_spins(self) -> int:
        return len(self.eigenvalues)

    @property
    def filling(self) -> float:
        """The electrons in a full band."""
        return 2 / (self.n_spins * self.n_components)

    @property
    def most_bands(self) -> int:
        """As many as the space has room for."""
        return self.n_components * self.space.size(0)

    @cached_property
    def cell(self) -> Array:
        return np.array(self.atoms.cell)

    @property
    def periodic(self) -> Array:
        """Along which axes the orbitals repeat; plane waves do so whatever `atoms.pbc` says."""
        return self.space.grid.periodic

    @cached_property
    def stencil(self) -> Stencil:
        return selling_stencil(self.mesh.supercell @ self.cell)

    @cached_property
    def stencil_steps(self) -> Array:
        """The vectors G_α in reduced coordinates."""
        return self.stencil.vectors @ self.cell.T / (2 * np.pi)

    def neighbours(self, sign: int) -> Array:
        """The index of k ± G_α, as [α, k]."""
        kpoints_gkc = self.mesh.kpoints + sign * self.stencil_steps[:, None]
        return self.mesh.find(kpoints_gkc)

    def component(self, spinor_s: Array) -> "BlochOrbitals":
        """The scalar functions ⟨ξ|φ⟩ for a spinor ξ, which are not normalized."""

        def read(spin: int, k: int, bands: slice) -> Bands:
            parts = self.read(spin, k, bands)
            return Bands(*(with_precision(spinor_s.conj(), a.dtype)[None] @ a for a in parts))

        return replace(self, read=read, n_components=1)

    def dtype(self, precision: np.dtype) -> np.dtype:
        """The type of the orbitals' values, in single or double precision."""
        return number_type(precision, self.real)

    def phases(self, kpoints: Array, positions_xv: Array) -> Array:
        """exp(ik·r) as [position, k], for indices of k-points and Cartesian positions."""
        kpoints_vk = np.linalg.inv(self.cell) @ self.mesh.kpoints[kpoints].T
        return bloch_phase(positions_xv @ kpoints_vk)

"""The atomic weight functions w_A(r), which share each point among the atoms that reach it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from ase.units import Bohr

from pmwf_mpi.common import compiled
from pmwf_mpi.common.arrays import Array
from pmwf_mpi.crystal.lattice import Images
from pmwf_mpi.crystal.quadrature import THINNING, UniformGrid
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.rows import RowExchange
from pmwf_mpi.problem.numerics import Numerics
from pmwf_mpi.problem.options import Options
from pmwf_mpi.problem.ownership import Ownership
from pmwf_mpi.problem.sizes import Sizes

# Å²; Wigner-Seitz distances this close count as equal.
TIE = 1e-7
# The electrons that stand in for none, so that a ghost atom gets next to no weight.
GHOST_ELECTRONS = 1e-300
GOLDEN_RATIO = (1 + 5 ** (1 / 2)) / 2
# The Monte Carlo count of an atom's points: how many it tries, and against how many atoms.
N_TRIAL_POINTS = 1000
N_RIVALS = 4
# Two 32-bit indices and a weight for each of an atom's points; two sums for each of the cell's.
BYTES_PER_POINT = 16


@dataclass(frozen=True)
class WeightModel:
    """Model densities with log n_A = height - decay · r², out to the cut-off.

    `hirshfeld`: n = (valence / γ) exp(-r² / 2γ²), in Å. `hirshfeld-gpaw`: n = (Z / γ)
    exp(-r² / 2γ), in bohr. `wigner-seitz` is `sharp`: n = 1 for the nearest atoms, else 0.
    A term counts while log(n_A / largest n) is above `floor`.

    Hirshfeld, Theor. Chim. Acta 44, 129 (1977); Lehtola and Jónsson, J. Chem. Theory Comput. 10,
    642 (2014); Jónsson, Lehtola, Puska and Jónsson, J. Chem. Theory Comput. 13, 460 (2017).
    """

    height_a: Array
    decay_a: Array
    cutoff: float
    sharp: bool
    floor: float
    thin_weight: float
    halved: bool

    def logarithm(self, atoms: Array | int, r2: Array) -> Array:
        return self.height_a[atoms] - self.decay_a[atoms] * r2


def weight_model(orbitals: BlochOrbitals, options: Options, numerics: Numerics) -> WeightModel:
    gamma_a = np.array([options.width(symbol) for symbol in orbitals.atoms.symbols])
    sharp = options.weight == "wigner-seitz"
    floor = float(np.log(numerics.weight_floor))
    if sharp:
        height_a = np.zeros_like(gamma_a)
        decay_a = np.ones_like(gamma_a)
        floor = -TIE
    elif options.weight == "hirshfeld":
        height_a = np.log(np.maximum(orbitals.valence, GHOST_ELECTRONS) / gamma_a)
        decay_a = 1 / (2 * gamma_a**2)
    else:
        height_a = np.log(np.maximum(orbitals.atoms.numbers, GHOST_ELECTRONS) / gamma_a)
        decay_a = 1 / (2 * gamma_a * Bohr**2)
    thinning = (numerics.thin_weight, numerics.halves_points)
    return WeightModel(height_a, decay_a, options.cutoff, sharp, floor, *thinning)


@dataclass
class Samples:
    """The points of one image of an atom: index in the cell, r - R_A, w_A and dV."""

    index_p: Array
    offsets_pv: Array
    weight_p: Array
    volume_p: Array


class _Support(NamedTuple):
    """The points where a weight counts: place in the atom's sphere, index in the cell, and w_A."""

    place_p: Array
    index_p: Array
    weight_p: Array

    def at(self, chosen: Array) -> "_Support":
        return _Support(*(column.take(chosen) for column in self))


def _takes_even_points(atom: int) -> bool:
    """The errors of even and of odd points are opposite, and in a crystal they would add up.

    The golden ratio splits any evenly spaced series of atoms almost equally.
    """
    return bool(atom * GOLDEN_RATIO % 1 < 1 / 2)


class Weights:
    """w_A = n_A / Σ n_B, over all images of all atoms within the cut-off, for this rank's atoms.

    A term far below the largest at its point is dropped from the sum too, so Σ_A w_A stays 1.
    """

    @collective
    def __init__(
        self, orbitals: BlochOrbitals, model: WeightModel, ownership: Ownership, along_atoms: Comm
    ) -> None:
        self.quadrature = orbitals.space.quadrature
        self.cutoff = model.cutoff
        self._model = model
        self._along_atoms = along_atoms
        self._positions_av = orbitals.atoms.positions
        self._factors: dict[int, Array] = {}

        atoms = ownership.own_block_atoms
        if ownership.region is not None:
            atoms = np.r_[atoms, ownership.share_of(ownership.rivals(model.cutoff))]

        largest_p = np.full(self.quadrature.size, -np.inf)
        for atom in atoms:
            self._raise_largest(atom, largest_p)
        reached = np.flatnonzero(np.isfinite(largest_p)).astype(np.int32)
        exchange = RowExchange(along_atoms, self.quadrature.size, reached)
        largest_p[reached] = exchange.combined(np.maximum, -np.inf, largest_p[reached])
        self._supports = {int(atom): self._terms(atom, largest_p) for atom in atoms}

        total_p = np.zeros(self.quadrature.size)
        for _, index_p, term_p in self._supports.values():
            np.add.at(total_p, index_p, term_p)
        total_p[reached] = exchange.combined(np.add, 0.0, total_p[reached])
        for _, index_p, term_p in self._supports.values():
            term_p /= total_p[index_p]

    def _kernel(self, atom: int) -> Any:
        """The atom's density for the compiled kernels; None if they cannot take it."""
        if compiled.kernels is None or not isinstance(self.quadrature, UniformGrid):
            return None
        box = self.quadrature.box_in_steps(self._positions_av[atom], self.cutoff)
        density = (self._model.height_a[atom], self._model.decay_a[atom])
        return compiled.kernels.ModelDensity(*box, self.cutoff, *density)

    def _logarithms(self, atom: int) -> _Support:
        """log n_A at all points within the cut-off."""
        index_p, r2_p, place_p = self.quadrature.around(self._positions_av[atom], self.cutoff)
        logarithm_p = self._model.logarithm(atom, r2_p)
        return _Support(place_p.astype(np.int32), index_p.astype(np.int32), logarithm_p)

    def _raise_largest(self, atom: int, largest_p: Array) -> None:
        kernel = self._kernel(atom)
        if kernel is not None:
            kernel.raise_largest(largest_p)
        else:
            _, index_p, logarithm_p = self._logarithms(atom)
            np.maximum.at(largest_p, index_p, logarithm_p)

    def _terms(self, atom: int, largest_p: Array) -> _Support:
        """n_A over the largest n at each point, where that counts."""
        kernel = self._kernel(atom)
        if kernel is not None:
            support = _Support(*kernel.counted(largest_p, self._model.floor))
        else:
            support = self._logarithms(atom)
            support.weight_p[:] -= largest_p.take(support.index_p)
            support = support.at(np.flatnonzero(support.weight_p > self._model.floor))
        np.exp(support.weight_p, out=support.weight_p)
        if self._model.sharp:
            support.weight_p[:] = 1
        return support

    def _sampled(self, atom: int) -> _Support:
        support = self._supports[atom]
        if not (self._model.thin_weight and self.quadrature.uniform):
            return support
        if atom not in self._factors:
            self._factors[atom] = self._sample_factors(atom)
        used = np.flatnonzero(self._factors[atom] > 0)
        sampled = support.at(used)
        return sampled._replace(weight_p=sampled.weight_p * self._factors[atom].take(used))

    def _sample_factors(self, atom: int) -> Array:
        """At a loose accuracy, one point stands for two, or for more where the weight is small."""
        place_p, index_p, weight_p = self._supports[atom]
        inner_p = np.ones(len(place_p), np.int8)
        if self._model.halved:
            even_p = self.quadrature.every_other(self._positions_av[atom], self.cutoff, place_p)
            inner_p = 2 * (even_p == _takes_even_points(atom)).view(np.int8)
        outer_p = THINNING * self.quadrature.sublattice(index_p).view(np.int8)
        return np.where(weight_p < self._model.thin_weight, outer_p, inner_p)

    def points(self, atom: int) -> Array:
        """The index in the cell of each of an atom's samples."""
        return self._sampled(atom).index_p

    def samples(self, atom: int) -> Samples:
        place_p, index_p, weight_p = self._sampled(atom)
        offsets_pv = self.quadrature.offsets(self._positions_av[atom], self.cutoff, place_p)
        return Samples(index_p, offsets_pv, weight_p, self.quadrature.volumes(index_p))

    def sampled_weights(self, atom: int) -> Array:
        return self._sampled(atom).weight_p

    @collective
    def integrate(self, own_charge_p: Array) -> Array:
        """Σ_p w_A(r_p) charge_p for this rank's atoms, and 0 for the others.

        The charge is the sum of what the ranks of a k-group bring.
        """
        charge_p = own_charge_p
        if self._along_atoms.size > 1:
            used_p = own_charge_p != 0
            for support in self._supports.values():
                used_p[support.index_p] = True
            used = np.flatnonzero(used_p).astype(np.int32)
            exchange = RowExchange(self._along_atoms, len(used_p), used)
            charge_p = np.zeros(len(used_p))
            charge_p[used] = exchange.combined(np.add, 0.0, own_charge_p[used])
        charge_a = np.zeros(len(self._positions_av))
        for atom, support in self._supports.items():
            charge_a[atom] = support.weight_p @ charge_p[support.index_p]
        return charge_a


def typical_points(orbitals: BlochOrbitals, model: WeightModel) -> tuple[float, float]:
    """How many points an atom's weight has, and how many are samples; by Monte Carlo."""
    positions_av = orbitals.atoms.positions
    rng = np.random.default_rng(0)
    atom_p = rng.integers(len(positions_av), size=N_TRIAL_POINTS)
    offsets_pv = rng.uniform(-1, 1, (N_TRIAL_POINTS, 3)) * model.cutoff
    r2_p = (offsets_pv**2).sum(axis=1)

    images = Images(positions_av, orbitals.cell, orbitals.periodic, model.cutoff)
    rival_pj, vectors_pjv = images.nearest(positions_av[atom_p] + offsets_pv, N_RIVALS)
    largest_p = model.logarithm(rival_pj, (vectors_pjv**2).sum(axis=2)).max(axis=1)
    logarithm_p = model.logarithm(atom_p, r2_p) - largest_p
    kept_p = (logarithm_p > model.floor) & (r2_p < model.cutoff**2)
    outer_p = np.exp(np.minimum(logarithm_p, 0)) < model.thin_weight
    sampled_p = kept_p / np.where(outer_p, THINNING, 1 + model.halved)

    points_per_volume = orbitals.space.quadrature.size / abs(np.linalg.det(orbitals.cell))
    points_in_cube = (2 * model.cutoff) ** 3 * points_per_volume
    return points_in_cube * kept_p.mean(), points_in_cube * sampled_p.mean()


def weights_bytes(sizes: Sizes) -> float:
    n_atoms = sizes.n_weighted_atoms / sizes.n_atom_groups
    n_points = sizes.orbitals.space.quadrature.size + n_atoms * sizes.n_weight_points
    return BYTES_PER_POINT * n_points

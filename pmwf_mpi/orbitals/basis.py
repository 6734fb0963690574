"""Orbitals given in atom-centred basis functions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pmwf_mpi.common import compiled
from pmwf_mpi.common.arrays import Array, batches, bloch_phase, ranges, starts_of, work
from pmwf_mpi.crystal.harmonics import harmonic_norm, solid_harmonics
from pmwf_mpi.crystal.lattice import Images
from pmwf_mpi.crystal.quadrature import Quadrature, UniformGrid, box_shape
from pmwf_mpi.orbitals.local_basis import DenseBasis, LocalBasis, SparseBasis
from pmwf_mpi.orbitals.space import Space

# Steps in r² of a radial table: so many that linear interpolation is enough.
TABLE_STEPS = 8192

# Steps in r² of the bound on a species' functions, which only has to be rough.
ENVELOPE_STEPS = 400

# Points that cannot resolve a wave put up to 12 times its form factor into a value. The form factor
# is summed over this many radii, and tried at these multiples of the wavenumber.
SMOOTH_FORM_FACTOR = 6e-6
FORM_FACTOR_STEPS = 1000
TRIED_WAVENUMBERS = np.linspace(1, 1.1, 8)

# The points from which an atom's importance is estimated are a sample of about half this many.
SAMPLED_POINTS = 1000

# Pairs of atom and point that are evaluated at once, so that the temporaries stay in the cache.
CACHED_PAIRS = 40_000

# Added to a search radius (Å), so that rounding cannot drop an atom at its very edge.
ROUNDING_MARGIN = 1e-6

FLOPS_PER_VALUE = 6

# Points along the edge of a piece of a box; few functions reach so small a piece.
PIECE_EDGE = 12


class Species(ABC):
    """The basis functions of one kind of atom."""

    size: int
    degrees: list[int]
    cutoff: float

    @abstractmethod
    def evaluate(self, x: Array, y: Array, z: Array, r2: Array, out: Array) -> None:
        """Fill out[function] at the given positions relative to the atom."""

    def kernel(self) -> Any:
        """The same for the compiled kernels; None if they cannot take such functions."""
        return None


class TabulatedSpecies(Species):
    """Functions f(r) r^l Y_lm, with f interpolated linearly in r², which saves a square root."""

    def __init__(
        self, shells: Sequence[tuple[int, Callable[[Array], Array]]], cutoff: float
    ) -> None:
        self.cutoff = cutoff
        self.degrees = [degree for degree, _ in shells]
        self.size = sum(2 * degree + 1 for degree in self.degrees)

        radii_x = cutoff * np.sqrt(np.arange(TABLE_STEPS) / TABLE_STEPS)
        values = []
        for degree, radial in shells:
            # The last entry is what all points beyond the cutoff get.
            values.append(np.append(harmonic_norm(degree) * radial(radii_x), 0))
        slopes = np.diff(values, append=0)
        intercepts = values - slopes * np.arange(TABLE_STEPS + 1)
        table = np.stack([intercepts, slopes], axis=1)
        self._tables = {np.dtype(kind): table.astype(kind) for kind in (np.float32, np.float64)}

    def evaluate(self, x: Array, y: Array, z: Array, r2: Array, out: Array) -> None:
        steps = r2 * (TABLE_STEPS / self.cutoff**2)
        index = _table_index(steps, TABLE_STEPS)
        harmonics = solid_harmonics(max(self.degrees), x, y, z)
        rows = iter(out)
        for degree, (intercepts, slopes) in zip(self.degrees, self._tables[out.dtype], strict=True):
            radial = slopes.take(index, mode="wrap")
            radial *= steps
            radial += intercepts.take(index, mode="wrap")
            for harmonic in harmonics[degree]:
                np.multiply(radial, harmonic, out=next(rows))

    def kernel(self) -> Any:
        if max(self.degrees) > compiled.kernels.LARGEST_DEGREE:
            return None
        table_jxs = self._tables[np.dtype(np.float32)].swapaxes(1, 2)
        return compiled.kernels.Species(self.degrees, self.cutoff, table_jxs)


class Surroundings(NamedTuple):
    """The images of atoms that may reach some points: index, cell and position from a centre."""

    atoms_a: Array
    cells_ac: Array
    sites_av: Array
    points_vp: Array


class BasisSpace(Space):
    """φ_k(r) = Σ_R exp(ik·R) Σ_μ c_μ f_μ(r - R)."""

    orthonormal = False

    def __init__(
        self,
        positions: Array,
        kinds: Array,
        species: list[Species],
        grid: UniformGrid,
        quadrature: Quadrature | None = None,
    ) -> None:
        self.positions = positions
        self.kinds = kinds
        self.species = species
        self.grid = grid
        self.quadrature = quadrature or grid
        sizes_a = np.array([kind.size for kind in species])[kinds]
        self.starts = starts_of(sizes_a)
        self.cutoff = max(kind.cutoff for kind in species)
        self._images: Images | None = None
        self._reach = 0

    def size(self, k: int) -> int:
        return int(self.starts[-1])

    @property
    def numbers_per_band(self) -> int:
        return int(self.starts[-1])

    def is_smooth_at(self, wavenumber: float) -> bool:
        """By the form factor ∫ j_0(qr) Σ_μ f_μ² dV of each species, which ripples with q."""
        radii_x = np.linspace(0, self.cutoff, FORM_FACTOR_STEPS)
        bessel_qx = np.sinc(np.outer(wavenumber * TRIED_WAVENUMBERS, radii_x) / np.pi)
        for species in self.species:
            charge_x = _summed_squares(species, radii_x) * radii_x**2
            if abs(bessel_qx @ charge_x).max() > SMOOTH_FORM_FACTOR * charge_x.sum():
                return False
        return True

    @cached_property
    def owners(self) -> Array:
        """The atom of each function."""
        return np.repeat(np.arange(len(self.kinds)), np.diff(self.starts))

    def images(self, radius: float) -> Images:
        """The atoms' images, out to those whose functions reach a sphere of this radius."""
        reach = int(radius + self.cutoff) + 1  # in whole Å, so that they are seldom built again
        if self._images is None or reach > self._reach:
            self._images = Images(self.positions, self.grid.cell, self.grid.periodic, reach)
            self._reach = reach
        return self._images

    def functions_of(self, atoms: Array) -> Array:
        return ranges(self.starts[atoms], self.starts[atoms + 1])

    def functions_near(self, centres_xv: Array, radius: float) -> Array:
        """All functions that `evaluate` can return for points within `radius` of the centres."""
        images = self.images(radius)
        wanted_a = np.zeros(len(self.kinds), bool)
        for centre_v in centres_xv:
            atoms, _, _ = images.near(centre_v, radius + self.cutoff + ROUNDING_MARGIN)
            wanted_a[atoms] = True
        return self.functions_of(np.flatnonzero(wanted_a))

    def surroundings(
        self,
        centre_v: Array,
        offsets_pv: Array,
        precision: np.dtype,
        importance: Array | None = None,
    ) -> Surroundings:
        """Of the points centre + offsets.

        With `importance`, an atom is left out if Σ_p importance_p |f(r_p)|² is below 1.
        """
        points_vp = np.ascontiguousarray(offsets_pv.T, precision)
        radius = float(np.sqrt(np.einsum("pv,pv->p", offsets_pv, offsets_pv).max(initial=0)))
        near = Surroundings(*self.images(radius).near(centre_v, radius + self.cutoff), points_vp)
        if importance is None:
            return near
        kept = np.flatnonzero(self._bounded_norms(near, importance) > 1)
        return Surroundings(near.atoms_a[kept], near.cells_ac[kept], near.sites_av[kept], points_vp)

    def evaluate(self, centre_v: Array, offsets_pv: Array, precision: np.dtype) -> DenseBasis:
        """The functions that are not zero at the points centre + offsets."""
        return self._dense(self.surroundings(centre_v, offsets_pv, precision))

    def local_basis(self, surroundings: Surroundings, factor_p: Array) -> LocalBasis:
        """Those of the functions that are not zero at the points, times a factor."""
        atoms_a, cells_ac, sites_av, points_vp = surroundings
        if compiled.kernels is None or points_vp.dtype != np.float32 or None in self._kernels:
            return self._dense(surroundings, factor_p)
        kernel = compiled.kernels.SparseBasis(
            self._kernels, self.kinds[atoms_a], sites_av, points_vp, factor_p
        )
        kept = kernel.kept
        start_a = self.starts[atoms_a[kept]]
        stop_a = self.starts[atoms_a[kept] + 1]
        cells_Mc = cells_ac[kept].repeat(stop_a - start_a, axis=0)
        work.flops += FLOPS_PER_VALUE * kernel.n_values
        return SparseBasis(ranges(start_a, stop_a), cells_Mc, kernel, len(factor_p))

    @cached_property
    def _kernels(self) -> list[Any]:
        return [species.kernel() for species in self.species]

    def _dense(self, surroundings: Surroundings, factor_p: Array | None = None) -> DenseBasis:
        atoms_a, cells_ac, sites_av, points_vp = surroundings
        n_points = points_vp.shape[1]
        precision = points_vp.dtype
        r2_ap = _squared_distances(sites_av, points_vp)
        sites_va = np.ascontiguousarray(sites_av.T, precision)

        groups = self._groups(atoms_a, r2_ap)
        n_functions = sum(species.size * len(group) for species, group in groups)
        values_Mp = np.empty((n_functions, n_points), precision)
        index_M = np.empty(n_functions, int)
        site_M = np.empty(n_functions, int)
        start = 0
        for species, group in groups:
            shape = (species.size, len(group))
            rows = slice(start, start + species.size * len(group))
            x, y, z = points_vp[:, None] - sites_va.take(group, axis=1)[:, :, None]
            species.evaluate(x, y, z, abs(r2_ap[group]), values_Mp[rows].reshape(*shape, -1))
            if factor_p is not None:  # while they are in the cache
                values_Mp[rows] *= factor_p
            within_atom = np.arange(species.size)[:, None]
            index_M[rows].reshape(shape)[:] = self.starts[atoms_a[group]] + within_atom
            site_M[rows].reshape(shape)[:] = group
            start = rows.stop
        work.flops += FLOPS_PER_VALUE * values_Mp.size
        return DenseBasis(index_M, cells_ac[site_M], values_Mp)

    def _bounded_norms(self, near: Surroundings, importance_p: Array) -> Array:
        """A bound on each site's Σ_p importance_p |f(r_p)|², from a sample of the points."""
        stride = 1 + 2 * (len(importance_p) // SAMPLED_POINTS)
        points_vp = near.points_vp[:, ::stride]
        importance_p = (stride * importance_p[::stride]).astype(np.float32)
        kind_a = self.kinds[near.atoms_a]
        steps_per_r2 = ENVELOPE_STEPS / self.cutoff**2
        if compiled.kernels is not None:
            return compiled.kernels.bounded_norms(
                self._envelopes, steps_per_r2, kind_a, near.sites_av, points_vp, importance_p
            )
        steps_ap = _squared_distances(near.sites_av, points_vp)
        steps_ap *= steps_per_r2
        index_ap = _table_index(steps_ap, ENVELOPE_STEPS)
        index_ap += kind_a[:, None] * (ENVELOPE_STEPS + 1)
        return self._envelopes.take(index_ap, mode="wrap") @ importance_p

    @cached_property
    def _envelopes(self) -> Array:
        """For each species, the largest Σ_μ |f_μ|² at or beyond each of a row of radii."""
        radii_x = self.cutoff * np.sqrt(np.linspace(0, 1, ENVELOPE_STEPS + 1))
        envelopes = []
        for species in self.species:
            inwards_x = _summed_squares(species, radii_x)[::-1]
            envelopes.append(np.maximum.accumulate(inwards_x)[::-1])
        return np.array(envelopes, np.float32)

    def _groups(self, atoms_a: Array, r2_ap: Array) -> list[tuple[Species, Array]]:
        """The sites that reach any of the points, a few of one species at a time."""
        closest_a = r2_ap.min(axis=1, initial=np.inf)
        n_points = max(1, r2_ap.shape[1])
        group_size = max(1, CACHED_PAIRS // n_points)
        groups = []
        for kind, species in enumerate(self.species):
            reaches_a = closest_a < species.cutoff**2
            found = np.flatnonzero((self.kinds[atoms_a] == kind) & reaches_a)
            for batch in batches(0, len(found), group_size):
                groups.append((species, found[batch]))
        return groups

    def on_boxes(
        self,
        kpoints_kc: Array,
        coefficients: Callable[[int], Array],
        boxes: list[list[Array]],
        dtype: np.dtype,
    ) -> list[Array]:
        c_nkM = np.stack([coefficients(k) for k in range(len(kpoints_kc))], axis=1)
        return [self._on_box(kpoints_kc, c_kM, box) for c_kM, box in zip(c_nkM, boxes, strict=True)]

    def _on_box(self, kpoints_kc: Array, c_kM: Array, box: list[Array]) -> Array:
        values = np.zeros(box_shape(box))
        cuts = [batches(0, len(axis), PIECE_EDGE) for axis in box]
        for piece in product(*cuts):
            axes = [box[c][piece[c]] for c in range(3)]
            index_cp = np.reshape(np.meshgrid(*axes, indexing="ij"), (3, -1))
            points_pv = index_cp.T @ self.grid.steps
            centre_v = points_pv.mean(axis=0)
            local = self.evaluate(centre_v, points_pv - centre_v, np.dtype(float))
            phases_Mk = bloch_phase(local.cells @ kpoints_kc.T)
            c_M = np.einsum("Mk,kM->M", phases_Mk, c_kM[:, local.index]).real
            values[piece] = (c_M @ local.values).reshape(box_shape(axes))
        return values


def _table_index(steps: Array, last: int) -> Array:
    """Rounded down, and within the table. By way of 32 bits, that is twice as fast.

    A `take` with these need not clip, and is quickest if told to wrap.
    """
    index = steps.astype(np.int32).view(np.uint32)  # an overflow then counts as far beyond
    return np.minimum(index, np.full(index.shape[-1], last, np.uint32), out=index).astype(np.intp)


def _summed_squares(species: Species, radii_x: Array) -> Array:
    """Σ_μ f_μ², which is spherical."""
    zeros_x = np.zeros_like(radii_x)
    values_Mx = np.empty((species.size, len(radii_x)))
    species.evaluate(zeros_x, zeros_x, radii_x, radii_x * radii_x, values_Mx)
    return (values_Mx**2).sum(axis=0)


def _squared_distances(sites_av: Array, points_vp: Array) -> Array:
    """|r - a|² as the matrix product of rows (-2a, 1, a²) and columns (r, r², 1)."""
    sites_ax = np.empty((len(sites_av), 5), points_vp.dtype)
    sites_ax[:, :3] = -2 * sites_av
    sites_ax[:, 3] = 1
    sites_ax[:, 4] = (sites_av**2).sum(axis=1)
    points_xp = np.empty((5, points_vp.shape[1]), points_vp.dtype)
    points_xp[:3] = points_vp
    points_xp[3] = np.einsum("vp,vp->p", points_vp, points_vp)
    points_xp[4] = 1
    return sites_ax @ points_xp

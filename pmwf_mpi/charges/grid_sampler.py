"""Blocks of orbitals on a grid or in plane waves, from two passes over all bands."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from math import prod
from typing import NamedTuple, cast

import numpy as np

from pmwf_mpi.charges.compression import compression_bytes
from pmwf_mpi.charges.density import Density
from pmwf_mpi.charges.sampler import Poll, Sampler
from pmwf_mpi.charges.store import BlockStore
from pmwf_mpi.charges.unfinished import Unfinished, basis_checksum
from pmwf_mpi.common.arrays import (
    Array,
    as_real,
    batches,
    ceil_div,
    merged,
    narrow_product,
    precise_product,
    product,
    split,
)
from pmwf_mpi.common.tables import combined_rows
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.grids import GridSpace
from pmwf_mpi.orbitals.points import BANDS_PER_TRANSFORM, PointScatter
from pmwf_mpi.orbitals.stream import BANDS_PER_PRODUCT, batch_size, deal_of
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.problem.sizes import Sizes

# Less room than this for χ would only multiply the reading.
LEAST_SKETCH_BYTES = 2**24
# The two passes' part of a round's time, and the steps of the compression that follows them.
PASSES_TIME = 0.8
COMPRESSION_STEPS = 4


@dataclass
class _AtomRows:
    """How an atom's rows of X_A follow from a table of grid values and projections.

    The rows lack their factors √w. `reduced_pc` are the samples' coordinates, or None where they
    need no Bloch phases.
    """

    rows: Array
    reduced_pc: Array | None
    paw_root_ii: Array

    def columns(self, table_xqsb: Array, kpoints_qc: Array) -> Array:
        n_points = len(self.rows) - len(self.paw_root_ii)
        x_pqsb = table_xqsb.take(self.rows, axis=0)
        if self.reduced_pc is not None:
            angle_pq = self.reduced_pc @ (2 * np.pi * kpoints_qc.T).astype(self.reduced_pc.dtype)
            x_pqsb[:n_points] *= (np.cos(angle_pq) + 1j * np.sin(angle_pq))[:, :, None, None]
        paw_ix = merged(merged(x_pqsb[n_points:], 2), 1)
        paw_ix[:] = self.paw_root_ii @ paw_ix
        return x_pqsb

    def overlaps(self, chi_pw: Array, table_xqsb: Array, kpoints_qc: Array) -> Array:
        """χᵀ times the columns, as [w, q and s and b]."""
        if self.reduced_pc is not None:
            return narrow_product(chi_pw, _flat(self.columns(table_xqsb, kpoints_qc)))
        table_xb = _flat(table_xqsb)
        n_points = len(self.rows) - len(self.paw_root_ii)
        b_wb = combined_rows(chi_pw[:n_points], table_xb, self.rows[:n_points])
        b_wb += chi_pw[n_points:].T @ (self.paw_root_ii @ table_xb[self.rows[n_points:]])
        return b_wb


class Columns(NamedTuple):
    """The columns of X_A for one of a round's atoms, at some own k-points and bands."""

    place: int
    own_q: Array
    bands: slice
    rows: _AtomRows
    table_xqsb: Array
    kpoints_qc: Array

    def gathered(self) -> Array:
        """As [p, q, s, b]."""
        return self.rows.columns(self.table_xqsb, self.kpoints_qc)

    def overlaps(self, chi_pw: Array) -> Array:
        """χᵀ X_A as [w, q, s, b]."""
        b_wx = self.rows.overlaps(chi_pw, self.table_xqsb, self.kpoints_qc)
        return b_wx.reshape(len(b_wx), *self.table_xqsb.shape[1:])


class GridSampler(Sampler):
    """Streams all bands past a group of atoms. Every rank takes part in every pass."""

    k_blind_work = 2

    @collective
    def prepare(self, atoms: Array, budget: int) -> int:
        """Each round reads all bands twice, so there are as few as the budget for χ allows."""
        n_rows = sum(len(self.weights.points(atom)) for atom in atoms)
        chi_bytes = n_rows * self.numerics.sketch_width * self.precision.itemsize
        return min(ceil_div(chi_bytes, max(budget, LEAST_SKETCH_BYTES)), len(atoms))

    @collective
    def add_blocks(self, atoms: list[int], store: BlockStore, poll: Poll) -> None:
        width = self.numerics.sketch_width
        while self.processes.world.allmax(len(atoms)):
            sketched = self._sketch_time(width) * PASSES_TIME
            bases = dict(
                zip(atoms, self._sketch(atoms, width, _part_of(poll, 0, sketched)), strict=True)
            )
            for atom, sketch_pw in bases.items():
                self._weigh(atom, sketch_pw, 1)
                bases[atom] = self.compressor.orthonormal_basis(sketch_pw)
            work = self._begin(bases, store)
            self._project(bases, work, _part_of(poll, sketched, PASSES_TIME))
            for step, some in enumerate(np.array_split(np.array(atoms, int), COMPRESSION_STEPS)):
                poll(PASSES_TIME + (1 - PASSES_TIME) * step / COMPRESSION_STEPS)
                for atom in some.tolist():
                    samples = self.weights.samples(atom)
                    chi = partial(product, bases.pop(atom))
                    block = self.compress(atom, samples, chi, work.factors.pop(atom), width)
                    if block is not None:
                        store.add(atom, block)
            store.drop_unfinished()
            atoms = [atom for atom in atoms if atom not in store]
            width *= 2

    def _weigh(self, atom: int, a_pw: Array, power: int) -> None:
        """Multiply by a power of √w, which is quicker here than in each batch of columns."""
        root_p = np.sqrt(self.weights.sampled_weights(atom)).astype(self.precision)
        a_pw[: len(root_p)] *= root_p[:, None] ** power

    def _sketch_time(self, width: int) -> float:
        """The sketch's part of the two passes."""
        return 1 / 2

    def _sketched(self) -> Array:
        """Whether each k-point counts in the sketch."""
        place_k = np.random.default_rng(0).permutation(len(self.processes.mesh))
        return place_k < (self.numerics.sketched_kpoints or len(place_k))

    def _empty_sketches(self, atoms: list[int], width: int) -> list[Array]:
        sizes = [len(self.weights.points(atom)) + len(self.paw_root(atom)) for atom in atoms]
        return [np.zeros((size, width), self.numerics.k_sum_precision) for size in sizes]

    @collective
    def _sketch(self, atoms: list[int], width: int, poll: Poll) -> list[Array]:
        """X_A Ω for each atom, without its factors √w."""

        @lru_cache(maxsize=BANDS_PER_PRODUCT)
        def omega(q: int) -> Array:
            omega_xw = self.omega(self.processes.own_kpoints[q], width).astype(self.precision)
            return split(omega_xw, 0, self.orbitals.n_components)

        sketches = self._empty_sketches(atoms, width)
        for x in self._pass(atoms, poll, self._sketched()):
            rows = slice(x.bands.start * self.n_parts, x.bands.stop * self.n_parts)
            omega_xw = np.vstack([merged(omega(q)[:, rows]) for q in x.own_q])
            sketch_pw = sketches[x.place]
            sketch_pw += precise_product(as_real(_flat(x.gathered())), omega_xw, sketch_pw.dtype)
        return list(map(self.summed_over_k, sketches))

    @collective
    def _begin(self, bases: dict[int, Array], store: BlockStore) -> Unfinished:
        """The factors that an earlier process began, if every rank has its own; or empty ones."""
        processes = self.processes
        checksums = {atom: basis_checksum(chi_pw) for atom, chi_pw in bases.items()}
        deal = deal_of(self.orbitals, self.bands, processes.along_atoms)
        work = Unfinished({}, checksums, [*processes.shape, deal.first, deal.block])
        saved = store.unfinished
        if saved is not None and saved.continues(work):
            work.n_steps = saved.n_steps
        work.n_steps = -int(processes.world.allmax(-work.n_steps))
        if saved is not None and work.n_steps:
            work.factors = {atom: saved.factors[atom] for atom in bases}
        else:
            store.drop_unfinished()
            shape = (len(processes.own_kpoints), self.n_columns)
            dtype = self.orbitals.dtype(self.precision)
            for atom, chi_pw in bases.items():
                work.factors[atom] = np.zeros((chi_pw.shape[1], *shape), dtype)
        store.unfinished = work
        return work

    @collective
    def _project(self, bases: dict[int, Array], work: Unfinished, poll: Poll) -> None:
        """Complete χᵀ X_A for each atom."""
        atoms = list(bases)
        every_k = np.ones(len(self.processes.mesh), bool)
        for atom, chi_pw in bases.items():
            self._weigh(atom, chi_pw, 1)
        factors = [split(work.factors[atom], 2, self.orbitals.n_components) for atom in atoms]
        for x in self._pass(atoms, poll, every_k, work):
            factors[x.place][:, x.own_q, :, x.bands] = x.overlaps(bases[atoms[x.place]])
        for atom, chi_pw in bases.items():
            self._weigh(atom, chi_pw, -1)

    @collective
    def _pass(
        self, atoms: list[int], poll: Poll, used_k: Array, progress: Unfinished | None = None
    ) -> Iterator[Columns]:
        """Over the input's bands. The first pass that misses none finds the populations too."""
        is_whole = used_k.all() and not (progress and progress.n_steps)
        density = None
        if self.wants_populations and is_whole and not len(self.populations):
            density = Density.empty(self.orbitals)
        yield from self._stream(atoms, self.bands, poll, used_k, progress=progress, density=density)
        if density is not None:
            self.populations = density.populations(self.weights, self.processes.world)

    @collective
    def _stream(
        self,
        atoms: list[int],
        bands: BandSet,
        poll: Poll,
        used_k: Array,
        orbitals_at: Callable[[int], BlochOrbitals] | None = None,
        progress: Unfinished | None = None,
        density: Density | None = None,
    ) -> Iterator[Columns]:
        """One pass over the bands at the `used_k`, from and with the count of steps in `progress`.

        `orbitals_at(k)` puts other orbitals in place of the input's.
        """
        processes = self.processes
        progress = progress or Unfinished({}, {}, [])
        dtype = self.orbitals.dtype(self.precision)
        wanted, atom_rows = self._table_layout(atoms)

        def scatter_of(orbitals: BlochOrbitals) -> PointScatter:
            return PointScatter(orbitals, bands, processes.along_atoms, wanted, dtype)

        scatter = scatter_of(self.orbitals)
        scatter.density = density
        rounds = scatter.wide_rounds(BANDS_PER_PRODUCT)
        most_bands = max(batch.stop - batch.start for batch in rounds)
        most_kpoints = ceil_div(len(processes.mesh), processes.along_k.size)
        n_together = 1
        if len(rounds) == 1 and orbitals_at is None:
            n_together = min(_kpoints_per_product(most_bands), most_kpoints)
        memory = np.empty(len(wanted) * n_together * self.orbitals.n_components * most_bands, dtype)
        n_steps = most_kpoints * len(rounds)
        for steps in batches(progress.n_steps, n_steps, n_together):
            poll(steps.start / n_steps)
            first, number = divmod(steps.start, len(rounds))
            own_q = first + np.flatnonzero(used_k[processes.own_kpoints[first:][:n_together]])
            if len(own_q):  # other k-groups only poll
                kpoints_q = processes.own_kpoints[own_q]
                batch = rounds[number]
                if orbitals_at is not None and number == 0:
                    scatter = scatter_of(orbitals_at(kpoints_q[0]))
                n_components = scatter.orbitals.n_components
                shape = (len(wanted), len(own_q), n_components, batch.stop - batch.start)
                table_xqsb = memory[: prod(shape)].reshape(shape)
                for x, k in enumerate(kpoints_q):
                    scatter.scatter_columns(k, batch, table_xqsb[:, x])
                kpoints_qc = processes.mesh.kpoints[kpoints_q]
                for place, rows in enumerate(atom_rows):
                    yield Columns(place, own_q, batch, rows, table_xqsb, kpoints_qc)
            progress.n_steps = steps.stop

    def _table_layout(self, atoms: list[int]) -> tuple[Array, list[_AtomRows]]:
        """The points and projectors that any of the atoms needs, and each atom's among them."""
        n_points = self.orbitals.space.grid.size
        used_x = np.zeros(n_points + self.orbitals.projectors.starts[-1], bool)
        indices = []
        for atom in atoms:
            paw_rows = self.paw_rows(np.array([atom]), n_points)
            indices.append(np.r_[self.weights.points(atom), paw_rows])
            used_x[indices[-1]] = True
        place_x = np.cumsum(used_x, dtype=np.int32) - 1
        pairs = zip(atoms, indices, strict=True)
        atom_rows = [self._atom_rows(atom, place_x[index]) for atom, index in pairs]
        return np.flatnonzero(used_x), atom_rows

    def _atom_rows(self, atom: int, rows: Array) -> _AtomRows:
        orbitals = self.orbitals
        reduced_pc = None
        if orbitals.mesh.kpoints.any():
            positions_pv = self.weights.samples(atom).offsets_pv + orbitals.atoms.positions[atom]
            reduced_pc = (positions_pv @ np.linalg.inv(orbitals.cell)).astype(self.precision)
        return _AtomRows(rows, reduced_pc, self.paw_root(atom))

    @classmethod
    def peak_bytes(cls, sizes: Sizes, budget: float) -> float:
        width = sizes.numerics.sketch_width
        n_columns = sizes.n_own_atoms * width
        chi_bytes = n_columns * sizes.n_samples * sizes.real_bytes
        factor_bytes = n_columns * sizes.row_bytes
        part_in_a_round = min(1, max(budget, LEAST_SKETCH_BYTES) / max(chi_bytes, 1))
        held = part_in_a_round * (chi_bytes + factor_bytes)
        passing = cls._pass_bytes(sizes)
        if len(sizes.orbitals.mesh) == 1 and sizes.n_bands <= BANDS_PER_PRODUCT:
            # All bands are read before a sketch is written, and χ has no more columns than they.
            n_reals = sizes.row_bytes / sizes.real_bytes
            passing -= min(reading_bytes(sizes), held * max(0, 1 - n_reals / width))
        return held + max(passing, compression_bytes(sizes))

    @classmethod
    def _pass_bytes(cls, sizes: Sizes) -> float:
        """The reading, and the table of the points that the atoms use."""
        orbitals = sizes.orbitals
        n_together = min(_kpoints_per_product(sizes.n_bands), sizes.n_own_kpoints)
        n_bands = max(BANDS_PER_PRODUCT / sizes.n_atom_groups, batch_size(orbitals))
        n_bands = min(n_bands, ceil_div(n_together * sizes.n_bands, sizes.n_atom_groups))
        table = _n_used_points(sizes) * orbitals.n_components * n_bands * sizes.number_bytes
        return reading_bytes(sizes) + table


def _flat(a_xqsb: Array) -> Array:
    return merged(merged(a_xqsb, 2), 1)


def _kpoints_per_product(n_bands: int) -> int:
    return max(1, BANDS_PER_PRODUCT // n_bands)


def _part_of(poll: Poll, start: float, stop: float) -> Poll:
    return lambda fraction: poll(start + (stop - start) * fraction)


def _n_used_points(sizes: Sizes) -> float:
    """Those that some atom samples; vacuum has none."""
    return min(sizes.orbitals.space.grid.size, len(sizes.orbitals.atoms) * sizes.n_samples)


def reading_bytes(sizes: Sizes) -> float:
    """Some bands as coefficients and half transformed, and their values in transit."""
    space = cast(GridSpace, sizes.orbitals.space)
    n_own = ceil_div(sizes.n_bands, sizes.n_atom_groups)
    n_bands = min(max(batch_size(sizes.orbitals), BANDS_PER_TRANSFORM), n_own)
    total: float = n_bands * space.read_copies * sizes.double_bytes * space.size(0)
    if sizes.n_atom_groups > 1:
        n_sent = max(batch_size(sizes.orbitals), BANDS_PER_TRANSFORM // sizes.n_atom_groups)
        total += min(n_sent, n_own) * 3 * _n_used_points(sizes) * sizes.number_bytes
    return sizes.orbitals.n_components * total

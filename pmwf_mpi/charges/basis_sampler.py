"""Blocks of orbitals in an atomic basis, one atom at a time."""

from dataclasses import dataclass
from functools import partial
from typing import cast

import numpy as np

from pmwf_mpi.charges.block import Block
from pmwf_mpi.charges.compression import Combine
from pmwf_mpi.charges.sampler import Poll, Sampler
from pmwf_mpi.charges.store import BlockStore
from pmwf_mpi.charges.weights import Samples
from pmwf_mpi.common.arrays import (
    Array,
    as_real,
    batches,
    bloch_phase,
    ceil_div,
    precise_product,
    product,
    with_precision,
)
from pmwf_mpi.orbitals.basis import BasisSpace, Surroundings
from pmwf_mpi.orbitals.local_basis import LocalBasis
from pmwf_mpi.orbitals.stream import gather_rows
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.problem.sizes import Sizes

ATOMS_PER_ROUND = 32
# With this many near functions for each of its own, a rank first finds those that are too faint.
WORTH_SIFTING = 6
# It keeps a few more than the blocks will use, so that rounding cannot leave one out.
SIFTING_MARGIN = 1.1
# Small steps are several times as fast in a row as between large products, which empty the caches.
# Atoms go together up to this many columns of their factors.
COLUMNS_AT_ONCE = 2**15
# With up to this many functions for each column of a sketch, their overlaps are quicker than the
# sketch's values. They square the cancellation among the functions, which must stay below the next.
FUNCTIONS_PER_COLUMN = 4.5
MOST_CANCELLATION = 30
# Rows that are converted to double precision at once.
MIXED_AT_ONCE = 512
# For the memory estimate: r³ / volume of a sphere; the volume within which functions are kept at
# an atom, in units of their reach cubed; and the copies of their values.
SPHERE = 0.24
KEPT_VOLUME = 2.5
VALUE_COPIES = 1.5


@dataclass
class _Factored:
    """One atom's X_A = Φ D. The rows x of D count nearby basis functions, and then projectors.

    Φ is √(w dV) times the functions' values, followed by the PAW rows. `rows` are D's places in
    the rank's table.
    """

    basis: LocalBasis
    paw_root_ii: Array
    rows: Array
    d_xqb: Array

    def expand(self, mixed_xw: Array) -> Array:
        """Φ times some mixtures of D's columns."""
        n_functions = len(self.basis.index)
        on_points_pw = self.basis.mixtures(mixed_xw[:n_functions])
        return np.vstack([on_points_pw, self.paw_root_ii @ mixed_xw[n_functions:]])

    def overlaps_with(self, chi_pw: Array) -> Array:
        """Φᵀ χ."""
        n_points = len(chi_pw) - len(self.paw_root_ii)
        functions_Mw = self.basis.overlaps_with(chi_pw[:n_points])
        return np.vstack([functions_Mw, self.paw_root_ii.T @ chi_pw[n_points:]])

    def overlaps(self) -> Array:
        """Φᵀ Φ, in double precision."""
        n_functions = len(self.basis.index)
        s_xx = np.zeros((len(self.rows), len(self.rows)))
        s_xx[:n_functions, :n_functions] = self.basis.overlaps()
        s_xx[n_functions:, n_functions:] = self.paw_root_ii.T @ self.paw_root_ii
        return s_xx

    def factor(self, left_xw: Array) -> Array:
        """χᵀ X_A as [w, q, b], from Φᵀ χ."""
        factor = product(left_xw.T, self.d_xqb.reshape(len(left_xw), -1))
        return factor.reshape(len(factor), *self.d_xqb.shape[1:])


class BasisSampler(Sampler):
    """Ω is contracted with D first, and χ with Φ, so orbitals are never put on the grid."""

    # Every k-group evaluates an atom's basis functions, and finds its χ.
    k_blind_work = 30

    @collective
    def prepare(self, atoms: Array, budget: int) -> int:
        """Fetch the coefficients near this rank's atoms."""
        space = cast(BasisSpace, self.orbitals.space)
        functions = space.functions_near(space.positions[atoms], self.weights.cutoff)
        if len(functions) > WORTH_SIFTING * len(space.functions_of(atoms)):
            functions = self._sifted_functions(atoms)
        self._wanted = np.r_[functions, self.paw_rows(atoms, space.starts[-1])]
        self._table_xqb = gather_rows(
            self.orbitals, self.bands, self.processes, self._wanted, self.precision
        )
        # Both by the width of the sketch.
        self._omegas: dict[int, Array] = {}
        self._mixed_tables: dict[int, Array] = {}
        return ceil_div(len(atoms), ATOMS_PER_ROUND)

    def _sifted_functions(self, atoms: Array) -> Array:
        space = cast(BasisSpace, self.orbitals.space)
        needed_a = np.zeros(len(space.positions), bool)
        for atom in atoms:
            near = self._surroundings(atom, self.weights.samples(atom), SIFTING_MARGIN)
            needed_a[near.atoms_a] = True
        return space.functions_of(np.flatnonzero(needed_a))

    @collective
    def add_blocks(self, atoms: list[int], store: BlockStore, poll: Poll) -> None:
        n_columns = ceil_div(len(self.processes.mesh), self.processes.along_k.size) * self.n_columns
        n_at_once = 1
        if self.numerics.thin_weight:  # or one atom's points are many
            n_at_once = ceil_div(COLUMNS_AT_ONCE, n_columns)
        for some in batches(0, len(atoms), n_at_once):
            samples_a = [self.weights.samples(atom) for atom in atoms[some]]
            surroundings_a = list(map(self._surroundings, atoms[some], samples_a))
            blocks = list(map(self._block, atoms[some], samples_a, surroundings_a))
            for atom, block in zip(atoms[some], blocks, strict=True):
                store.add(atom, block)

    def release(self) -> None:
        del self._table_xqb, self._omegas, self._mixed_tables

    @collective
    def _block(self, atom: int, samples: Samples, surroundings: Surroundings) -> Block:
        x = self._factored(atom, samples, surroundings)
        width = self.numerics.first_width(self.orbitals.atoms.numbers[atom])
        while True:
            chi, left_xw = self._basis(x, self.summed_over_k(self._mixed(x, width)))
            block = self.compress(atom, samples, chi, x.factor(left_xw), width)
            if block is not None:
                return block
            width *= 2

    @collective
    def _basis(self, x: _Factored, mixed_xw: Array) -> tuple[Combine, Array]:
        """χ of the sketch Φ D Ω, and Φᵀ χ."""
        n_functions, width = mixed_xw.shape
        found = None
        if self.numerics.thin_weight and n_functions <= FUNCTIONS_PER_COLUMN * width:
            found = self._basis_from_overlaps(x, mixed_xw.astype(float))
        if found is not None:
            return found
        chi_pw = self.compressor.orthonormal_basis(x.expand(mixed_xw))
        return partial(product, chi_pw), x.overlaps_with(chi_pw)

    @collective
    def _basis_from_overlaps(self, x: _Factored, mixed_xw: Array) -> tuple[Combine, Array] | None:
        """None if the functions cancel too much."""
        s_xx = x.overlaps()
        applied_xw = product(s_xx, mixed_xw)
        gram_ww = product(mixed_xw.T, applied_xw)
        uncancelled = (s_xx.diagonal() @ mixed_xw**2).sum()
        if not uncancelled < MOST_CANCELLATION * gram_ww.trace():
            return None
        transform_ww = self.compressor.orthonormalizer(gram_ww)

        def chi(vectors_wr: Array) -> Array:
            mixed_xr = mixed_xw @ (transform_ww @ vectors_wr)
            return x.expand(mixed_xr.astype(self.precision))

        return chi, (applied_xw @ transform_ww).astype(self.precision)

    def _surroundings(self, atom: int, samples: Samples, margin: float = 1.0) -> Surroundings:
        space = cast(BasisSpace, self.orbitals.space)
        importance_p = margin * samples.weight_p * samples.volume_p / self.numerics.faint_basis
        centre_v = space.positions[atom]
        return space.surroundings(centre_v, samples.offsets_pv, self.precision, importance_p)

    def _factored(self, atom: int, samples: Samples, surroundings: Surroundings) -> _Factored:
        space = cast(BasisSpace, self.orbitals.space)
        mesh = self.processes.mesh
        root_p = np.sqrt(samples.weight_p * samples.volume_p).astype(self.precision)
        local = space.local_basis(surroundings, root_p)
        names = np.r_[local.index, self.paw_rows(np.array([atom]), space.starts[-1])]
        rows = np.asarray(np.searchsorted(self._wanted, names))
        d_xqb = self._table_xqb[rows]
        if mesh.kpoints.any():
            phase_Mq = bloch_phase(local.cells @ mesh.kpoints[self.processes.own_kpoints].T)
            d_xqb[: len(local.index)] *= with_precision(phase_Mq, self.precision)[:, :, None]
        return _Factored(local, self.paw_root(atom), rows, d_xqb)

    def _mixed(self, x: _Factored, width: int) -> Array:
        """D Ω. At Γ alone, D's rows need no phases, so all atoms share one product."""
        if not self.processes.mesh.kpoints.any():
            return self._mixed_table(width)[x.rows]
        omega = self._own_omega(width)
        flat = as_real(x.d_xqb).reshape(len(x.rows), len(omega))
        return precise_product(flat, omega, self.numerics.k_sum_precision)

    def _own_omega(self, width: int) -> Array:
        if width not in self._omegas:
            parts = [self.omega(k, width) for k in self.processes.own_kpoints]
            self._omegas[width] = np.vstack([np.zeros((0, width)), *parts], dtype=self.precision)
        return self._omegas[width]

    def _mixed_table(self, width: int) -> Array:
        """Summed in double precision, so that a row is the same on any rank."""
        if width not in self._mixed_tables:
            omega = self._own_omega(width).astype(float)
            flat = as_real(self._table_xqb).reshape(len(self._table_xqb), -1)
            pieces = np.array_split(flat, 1 + len(flat) // MIXED_AT_ONCE)
            mixed = [product(piece, omega) for piece in pieces]
            self._mixed_tables[width] = np.vstack(mixed, dtype=self.precision)
        return self._mixed_tables[width]

    @classmethod
    def peak_bytes(cls, sizes: Sizes, budget: float) -> float:
        """The table, and the values of the functions near one atom."""
        orbitals = sizes.orbitals
        space = cast(BasisSpace, orbitals.space)
        n_cells = KEPT_VOLUME * _reach(sizes) ** 3 / abs(np.linalg.det(orbitals.cell))
        n_cells = min(n_cells, 3 ** orbitals.periodic.sum())
        values_bytes = n_cells * space.starts[-1] * sizes.n_samples * sizes.real_bytes
        return table_bytes(sizes) + VALUE_COPIES * values_bytes


def _reach(sizes: Sizes) -> float:
    """How far from an atom there are basis functions that touch its weight."""
    space = cast(BasisSpace, sizes.orbitals.space)
    volume = abs(np.linalg.det(sizes.orbitals.cell))
    covered = volume * sizes.n_weight_points / space.quadrature.size
    return space.cutoff + (SPHERE * covered) ** (1 / 3)


def functions_reached(sizes: Sizes, n_atoms: float, reach: float) -> float:
    """How many basis functions are within `reach` of this many atoms, if those fill a cube."""
    orbitals = sizes.orbitals
    volume = abs(np.linalg.det(orbitals.cell))
    edge = (volume * n_atoms / len(orbitals.atoms)) ** (1 / 3)
    return min(1, (edge + 2 * reach) ** 3 / volume) * orbitals.space.size(0)


def table_bytes(sizes: Sizes) -> float:
    """The coefficients of the functions near a rank's atoms, and its projections."""
    orbitals = sizes.orbitals
    n_projections = orbitals.projectors.starts[-1] * sizes.n_own_atoms / len(orbitals.atoms)
    n_rows = functions_reached(sizes, sizes.n_own_atoms, _reach(sizes)) + n_projections
    return n_rows * sizes.row_bytes

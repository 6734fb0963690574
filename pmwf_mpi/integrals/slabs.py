"""The terms of Z^k_g for plane-wave and grid orbitals, slab by slab.

A slab holds all bands at some of the coefficients. The ranks of a k-group take different slabs
and share the reading, so work and traffic fall as 1/ranks.
"""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from pmwf_mpi.common.arrays import (
    Array,
    as_real,
    batches,
    ceil_div,
    merged,
    number_type,
    ranges,
    share,
    split,
    with_precision,
)
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.grids import GridSpace, Terms
from pmwf_mpi.orbitals.stream import BandScatter, batch_size
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.parallel.products import CACHED_COLUMNS
from pmwf_mpi.problem.sizes import Sizes

# Smaller slabs would only multiply the reading.
LEAST_BYTES = 2**25
# However much memory is spare, a rank holds no more than this part of its coefficients.
LARGEST_PART = 1 / 3
COEFFICIENTS_PER_PRODUCT = 1024
# Each transform sends all of U past every rank, so it takes many columns.
COLUMNS_PER_TRANSFORM = 4096
# A term's index and its complex factor.
BYTES_PER_TERM = 24
# Of a batch of bands: as read, as sent and as received.
BATCH_COPIES = 3


def slab_bytes(whole_bytes: float, spare_bytes: float) -> float:
    return max(LEAST_BYTES, min(spare_bytes, LARGEST_PART * whole_bytes))


def filling_bytes(sizes: Sizes) -> float:
    """Beside a slab: the terms, which every rank lists whole, and one batch of bands."""
    orbitals = sizes.orbitals
    n_bands = min(batch_size(orbitals), ceil_div(sizes.n_bands, sizes.n_atom_groups))
    batch = BATCH_COPIES * n_bands * orbitals.n_components * sizes.double_bytes
    terms = len(orbitals.stencil.weights) * BYTES_PER_TERM
    return orbitals.space.size(0) * (terms + batch)


class Pair(NamedTuple):
    """bra* ketᵀ is a term of Z_g. The axis x has the components too."""

    g: int
    bra_bx: Array
    ket_bx: Array


class _Slab(NamedTuple):
    """The place of each coefficient in the table, the table, and some atoms' projections."""

    place_G: Array
    table_bsx: Array
    p_bsi: Array

    def take(self, index: Array) -> Array:
        return self.table_bsx.take(self.place_G[index], axis=2)


class Slabs:
    """The terms at one k-point. For real orbitals, Z is the symmetric part of their sum.

    On a mesh of one k-point, a `gauge` turns the bands into the localized orbitals first.
    """

    def __init__(
        self,
        orbitals: BlochOrbitals,
        bands: BandSet,
        comm: Comm,
        k: int,
        precision: np.dtype,
        gauge: Gauge | None = None,
    ) -> None:
        self.orbitals = orbitals
        self.bands = bands
        self.comm = comm
        self.k = k
        self.gauge = gauge
        self.space = cast(GridSpace, orbitals.space)
        self.dtype = number_type(precision, orbitals.real and self.space.keeps_real)

        kpoints_kc = orbitals.mesh.kpoints
        self.ahead_g = orbitals.neighbours(1)[:, k]
        wraps_gc = np.round(kpoints_kc[k] + orbitals.stencil_steps - kpoints_kc[self.ahead_g])
        self.terms = [
            self.space.terms(k, ahead, wrap_c, orbitals.real)
            for ahead, wrap_c in zip(self.ahead_g, wraps_gc.astype(int), strict=True)
        ]

    @collective
    def pairs(self, own_atoms: Array, spare_bytes: int) -> Iterator[Pair]:
        n_terms = max(len(terms.bra) for terms in self.terms)
        n_terms *= self.orbitals.n_components
        whole_bytes = n_terms * len(self.bands) * self.dtype.itemsize / self.comm.size
        if (self.ahead_g != self.k).any():
            whole_bytes *= 2
        own_rounds = np.ceil(whole_bytes / slab_bytes(whole_bytes, spare_bytes))
        n_rounds = max(1, int(self.comm.allmax(own_rounds)))
        for turn, atoms in enumerate(np.array_split(own_atoms, n_rounds)):
            own_terms = []
            for terms in self.terms:
                place = turn * self.comm.size + self.comm.rank
                part = share(len(terms.bra), n_rounds * self.comm.size, place)
                order = np.argsort(terms.bra[part])  # as stored, which makes the gathers quick
                own_terms.append(Terms(*(column[part][order] for column in terms)))
            yield from self._round(own_terms, atoms)

    @collective
    def _round(self, terms: list[Terms], atoms: Array) -> Iterator[Pair]:
        orbitals = self.orbitals
        projectors = orbitals.projectors
        needed_here = [some.bra for some in terms]
        needed_here += [terms[g].ket for g in np.flatnonzero(self.ahead_g == self.k)]
        bras = self._slab(self.k, needed_here, atoms)
        sites_iv = np.repeat(orbitals.atoms.positions[atoms], np.diff(projectors.starts)[atoms], 0)
        phase_ig = with_precision(orbitals.stencil.phases(sites_iv), self.dtype)
        for other in np.unique(self.ahead_g):
            steps = np.flatnonzero(self.ahead_g == other).tolist()
            kets = bras
            if other != self.k:
                kets = self._slab(other, [terms[g].ket for g in steps], atoms)
            weighted_bsi = projectors.weighted(kets.p_bsi, atoms)
            for g in steps:
                bra_x, ket_x, factor_x = terms[g]
                for piece in batches(0, len(bra_x), COEFFICIENTS_PER_PRODUCT):
                    ket_bsx = kets.take(ket_x[piece]) * with_precision(factor_x[piece], self.dtype)
                    yield Pair(g, merged(bras.take(bra_x[piece]), 1), merged(ket_bsx, 1))
                yield Pair(
                    g, merged(bras.p_bsi.copy(), 1), merged(weighted_bsi * phase_ig[:, g], 1)
                )
            del kets  # before the next slab is read

    @collective
    def _slab(self, k: int, needed: list[Array], atoms: Array) -> _Slab:
        starts = self.orbitals.projectors.starts
        used_G = np.zeros(self.space.size(k), bool)
        for index in needed:
            used_G[index] = True
        coefficients = np.flatnonzero(used_G)
        wanted = np.r_[coefficients, len(used_G) + ranges(starts[atoms], starts[atoms + 1])]
        scatter = BandScatter(self.orbitals, self.bands, self.comm, wanted, self.dtype)
        n_components = self.orbitals.n_components
        table_bsx = np.empty((len(self.bands), n_components, len(wanted)), self.dtype)
        for batch in scatter.rounds:
            table_bsx[batch] = scatter.scatter(k, batch)
        if self.gauge is not None:
            table_bsx = split(self._localized(self.gauge, merged(table_bsx, 1)), 1, n_components)
        return _Slab(np.cumsum(used_G) - 1, table_bsx, table_bsx[:, :, len(coefficients) :])

    @collective
    def _localized(self, gauge: Gauge, table_bx: Array) -> Array:
        """In place. A real gauge takes the real and imaginary parts as columns of their own."""
        flat_bx = table_bx
        if gauge.dtype.kind != "c":
            flat_bx = as_real(table_bx)
        for piece in batches(0, int(self.comm.allmax(flat_bx.shape[1])), COLUMNS_PER_TRANSFORM):
            turned_xn = gauge.transform(flat_bx[None, :, piece].swapaxes(1, 2))[0]
            turned_nx = flat_bx[: gauge.n_orbitals, piece]
            for some in batches(0, len(turned_xn), CACHED_COLUMNS):
                turned_nx[:, some] = turned_xn[some].T
        return table_bx[: gauge.n_orbitals]

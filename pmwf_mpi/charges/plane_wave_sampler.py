"""Blocks of plane-wave orbitals, whose sketch needs only a few FFTs."""

from dataclasses import replace
from typing import cast

import numpy as np

from pmwf_mpi.charges.grid_sampler import GridSampler, reading_bytes
from pmwf_mpi.charges.sampler import Poll
from pmwf_mpi.common.arrays import (
    Array,
    as_complex,
    batches,
    merged,
    number_type,
    product,
    share,
    split,
)
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.bloch import Bands, BlochOrbitals
from pmwf_mpi.orbitals.grids import GridSpace
from pmwf_mpi.orbitals.stream import BANDS_PER_PRODUCT, BandScatter, deal_of, joined
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.problem.sizes import Sizes

# Coefficients that are converted to double precision at once.
MIXED_AT_ONCE = 1024
# The sketch's part of the passes' time, when it transforms mixtures and not all bands.
MIXED_SKETCH_TIME = 0.1


class PlaneWaveSampler(GridSampler):
    """With many bands, it mixes their coefficients before the FFT, and not their values after."""

    # The last mixtures, by k-point and width. At one k-point, all rounds use the same.
    _last: tuple[tuple[int, int], BlochOrbitals] | None = None

    def release(self) -> None:
        self._last = None

    def _sketch_time(self, width: int) -> float:
        if mixing_pays(len(self.bands), width):
            return MIXED_SKETCH_TIME
        return super()._sketch_time(width)

    @collective
    def _sketch(self, atoms: list[int], width: int, poll: Poll) -> list[Array]:
        if not mixing_pays(len(self.bands), width):
            return super()._sketch(atoms, width, poll)
        sketches = self._empty_sketches(atoms, width)
        mixtures = BandSet(self.bands.spin, 0, width)
        stream = self._stream(
            atoms, mixtures, poll, self._sketched(), lambda k: self._mixtures(k, width)
        )
        for x in stream:
            sketches[x.place][:, x.bands] += x.gathered().real.sum(axis=(1, 2))
        return list(map(self.summed_over_k, sketches))

    @collective
    def _mixtures(self, k: int, width: int) -> BlochOrbitals:
        if self._last is None or self._last[0] != (k, width):
            self._last = None  # to make room
            self._last = ((k, width), self._mixed(k, width))
        return self._last[1]

    @collective
    def _mixed(self, k: int, width: int) -> BlochOrbitals:
        """The columns of φ Ω at k as scalar bands, which take far fewer FFTs than φ does.

        A rank sums a share of the coefficients, and then keeps the mixtures that are dealt to it.
        The sums are in double precision, so that they are the same on any number of ranks.
        """
        orbitals = self.orbitals
        comm = self.processes.along_atoms
        n_waves = cast(GridSpace, orbitals.space).size(k)
        wanted = np.r_[share(n_waves + orbitals.projectors.starts[-1], comm.size, comm.rank)]
        total_wx = self._summed_mixtures(k, width, wanted)

        scalar = replace(orbitals, n_components=1, dealt_block=None)
        deal = deal_of(scalar, BandSet(self.bands.spin, 0, width), comm)
        owner_w = deal.owner(np.arange(width))
        own_wx = comm.alltoall([total_wx[owner_w == rank] for rank in range(comm.size)], axis=1)
        c_wG, p_wi = np.split(np.ascontiguousarray(own_wx), [n_waves], axis=1)
        if orbitals.real:
            p_wi = p_wi.real

        def read(spin: int, k: int, some: slice) -> Bands:
            first = deal.place(some.start)
            rows = slice(first, first + some.stop - some.start)
            return Bands(c_wG[rows, None], p_wi[rows, None])

        return replace(scalar, read=read)

    @collective
    def _summed_mixtures(self, k: int, width: int, wanted: Array) -> Array:
        """At the `wanted` coefficients and projections."""
        orbitals = self.orbitals
        omega_wb = self.omega(k, width).T.astype(float)
        if not orbitals.real:
            omega_wb = as_complex(omega_wb).conj()
        omega_wsb = split(omega_wb, 1, orbitals.n_components)
        dtype = number_type(self.precision, real=False)
        scatter = BandScatter(orbitals, self.bands, self.processes.along_atoms, wanted, dtype)
        total_wx = np.zeros((width, len(wanted)), complex)
        for group in joined(scatter.rounds, BANDS_PER_PRODUCT):
            parts = [merged(scatter.scatter(k, batch)) for batch in group]
            mixing_wb = merged(omega_wsb[:, :, np.r_[tuple(group)]].swapaxes(1, 2), 1)
            for piece in batches(0, len(wanted), MIXED_AT_ONCE):
                part_bx = np.vstack([part[:, piece] for part in parts], dtype=complex)
                total_wx[:, piece] += product(mixing_wb, part_bx)
        return total_wx.astype(dtype)

    @classmethod
    def _pass_bytes(cls, sizes: Sizes) -> float:
        plain = super()._pass_bytes(sizes)
        width = sizes.numerics.sketch_width
        if not mixing_pays(sizes.n_bands, width):
            return plain
        n_waves = cast(GridSpace, sizes.orbitals.space).size(0)
        share_of_waves = n_waves / sizes.n_atom_groups
        n_held = max(width / sizes.n_atom_groups, 1)
        holding = plain + 2 * sizes.real_bytes * n_held * n_waves
        # The sums in double and in single precision, and a group of bands.
        summing = ((16 + 8) * width + 8 * BANDS_PER_PRODUCT) * share_of_waves + reading_bytes(sizes)
        return max(holding, summing)


def mixing_pays(n_bands: int, width: int) -> bool:
    return n_bands > 2 * width

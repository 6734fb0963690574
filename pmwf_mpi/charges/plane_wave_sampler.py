"""Blocks of plane-wave orbitals, whose sketch needs only a few FFTs."""

from dataclasses import replace
from typing import cast

import numpy as np

from pmwf_mpi.charges.grid_sampler import GridSampler
from pmwf_mpi.charges.sampler import Poll
from pmwf_mpi.common.arrays import (
    Array,
    as_complex,
    batches,
    merged,
    product,
    split,
    with_precision,
)
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.bloch import Bands, BlochOrbitals
from pmwf_mpi.orbitals.grids import GridSpace
from pmwf_mpi.orbitals.stream import BANDS_PER_PRODUCT, joined, own_batches, read_together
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
        for place, _, columns, x_pq1w in stream:
            sketches[place][:, columns] += x_pq1w.real.sum(axis=(1, 2))
        return [self.processes.along_k.allreduce(sketch_pw) for sketch_pw in sketches]

    @collective
    def _mixtures(self, k: int, width: int) -> BlochOrbitals:
        if self._last is None or self._last[0] != (k, width):
            self._last = None  # to make room
            self._last = ((k, width), self._mixed(k, width))
        return self._last[1]

    @collective
    def _mixed(self, k: int, width: int) -> BlochOrbitals:
        """The columns of φ Ω at k as scalar bands, which take far fewer FFTs than φ does.

        They are summed in double precision, so that they are the same on any number of ranks.
        """
        orbitals = self.orbitals
        comm = self.processes.along_atoms
        omega_wb = self.omega(k, width).T.astype(float)
        if not orbitals.real:
            omega_wb = as_complex(omega_wb).conj()
        omega_wsb = split(omega_wb, 1, orbitals.n_components)
        c_wG = np.zeros((width, cast(GridSpace, orbitals.space).size(k)), complex)
        p_wi = np.zeros((width, orbitals.projectors.starts[-1]), omega_wb.dtype)
        first = self.bands.start
        for group in joined(own_batches(orbitals, self.bands, comm), BANDS_PER_PRODUCT):
            parts = read_together(orbitals, self.bands.spin, k, group)
            mixing_wx = merged(omega_wsb[:, :, np.r_[tuple(group)] - first].swapaxes(1, 2), 1)
            for total_wx, part_bsx in zip((c_wG, p_wi), parts, strict=True):
                _add_mixtures(total_wx, mixing_wx, merged(part_bsx))
        c_wG = with_precision(comm.allreduce(c_wG), self.precision)
        p_wi = with_precision(comm.allreduce(p_wi), self.precision)

        def read(spin: int, k: int, some: slice) -> Bands:
            return Bands(c_wG[some, None], p_wi[some, None])

        return replace(orbitals, n_components=1, dealt_block=None, read=read)

    @classmethod
    def _pass_bytes(cls, sizes: Sizes) -> float:
        plain = super()._pass_bytes(sizes)
        width = sizes.numerics.sketch_width
        if not mixing_pays(sizes.n_bands, width):
            return plain
        n_waves = cast(GridSpace, sizes.orbitals.space).size(0)
        holding = plain + 2 * sizes.real_bytes * width * n_waves
        # The sums in double and in single precision, and a group of bands twice.
        summing = ((16 + 8) * width + 2 * 8 * BANDS_PER_PRODUCT) * n_waves
        return max(holding, summing)


def mixing_pays(n_bands: int, width: int) -> bool:
    return n_bands > 2 * width


def _add_mixtures(total_wx: Array, mixing_wb: Array, part_bx: Array) -> None:
    for piece in batches(0, part_bx.shape[1], MIXED_AT_ONCE):
        total_wx[:, piece] += product(mixing_wb, with_precision(part_bx[:, piece], float))

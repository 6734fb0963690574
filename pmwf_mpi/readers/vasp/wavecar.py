"""The layout of VASP's WAVECAR: fixed-length records, and no list of plane waves.

VASP's manual gives no layout. This one agrees with pymatgen's `Wavecar` class, which follows
the WaveTrans program of R. M. Feenstra and M. Widom. Every number in a header is a float64.

    record 0    record length in bytes, spins, tag
    record 1    k-points, bands, cutoff in eV, cell in Å
    then, for each spin and k-point
      header    plane waves, k, and for each band Re ε, Im ε, occupation (may span records)
      bands     one record each, with a spinor's components one after the other
"""

from functools import lru_cache
from math import sqrt
from pathlib import Path
from typing import Any

import numpy as np

from pmwf_mpi.common.arrays import Array, ceil_div
from pmwf_mpi.common.files import damaged, read_array, require_bytes
from pmwf_mpi.crystal.spin import spin_frame
from pmwf_mpi.orbitals.bloch import Bands
from pmwf_mpi.orbitals.grids import CACHED_KPOINTS, HalfSphere
from pmwf_mpi.orbitals.unfold import plane_wave_grid
from pmwf_mpi.readers.common import WAVECAR_TAGS, without_projections
from pmwf_mpi.readers.vasp.settings import spin_axis

REAL = np.dtype("<f8")
# 2m/ħ², in 1/(eV Å²). VASP's own is 0.2624658225. This one sets the grid of stored results.
WAVE_NUMBER_SQUARED_PER_EV = 0.262465831
# A plane wave whose energy is within this share of the cutoff may be on either side of it.
CUTOFF_MARGIN = 1e-6
# A reduced k-point beyond this is damage, and would ask for a huge box of plane waves.
MAX_KPOINT = 10


class Wavecar:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._record_size, self.n_spins, tag = map(int, read_array(path, 0, REAL, 3))
        self.dtype = np.dtype(WAVECAR_TAGS[tag])
        header = read_array(path, self._record_size, REAL, 12)
        self._n_kpoints = int(header[0])
        self._n_bands = int(header[1])
        self._cutoff_squared = header[2] * WAVE_NUMBER_SQUARED_PER_EV
        self.cell_cv = header[3:].reshape(3, 3)
        if self.n_spins not in (1, 2) or min(self._n_kpoints, self._n_bands, self._record_size) < 1:
            raise damaged(path, "its counts are out of range")
        self._header_length = 4 + 3 * self._n_bands
        self._header_records = ceil_div(self._header_length * REAL.itemsize, self._record_size)

        last_record = self._offset(self.n_spins, 0) - self._record_size
        require_bytes(path, last_record)
        headers_skx = self._kpoint_headers()
        self.n_waves_k = headers_skx[0, :, 0].astype(int)
        self.kpoints_kc = headers_skx[0, :, 1:4]
        self.eigenvalues_skb = headers_skx[:, :, 4::3]
        self.occupations_skb = headers_skx[:, :, 6::3]
        max_waves = self._record_size // self.dtype.itemsize
        if not 0 < self.n_waves_k.min() <= self.n_waves_k.max() <= max_waves:
            raise damaged(path, "its counts of plane waves do not fit its records")
        if not (abs(self.kpoints_kc) < MAX_KPOINT).all():
            raise damaged(path, "its k-points are out of range")
        # The last record need not be padded to its full length.
        require_bytes(path, last_record + self.n_waves_k[-1] * self.dtype.itemsize)

        self.cutoff = np.sqrt(self._cutoff_squared)
        self.grid = plane_wave_grid(path, self.cell_cv, self.cutoff, self.n_waves_k[0])
        self.n_components = self._count_components()
        self.n_waves_k //= self.n_components
        # The file's components are along SAXIS, which only the INCAR has.
        self.frame_st = None
        if self.n_components == 2:
            self.frame_st = spin_frame(spin_axis(path.parent))
        self.miller = lru_cache(maxsize=CACHED_KPOINTS)(self._miller)
        self.half = self._half_sphere()

    def __getstate__(self) -> dict[str, Any]:
        """A cache cannot be sent to another rank."""
        return {name: value for name, value in vars(self).items() if name != "miller"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.miller = lru_cache(maxsize=CACHED_KPOINTS)(self._miller)

    def read(self, spin: int, k: int, bands: slice) -> Bands:
        start = self._offset(spin, k) + self._header_records * self._record_size
        offsets_b = [start + band * self._record_size for band in range(bands.start, bands.stop)]
        if self.frame_st is not None:
            c_bsG, none = without_projections(self._records(offsets_b, 2 * len(self.miller(k))), 2)
            return Bands(self.frame_st.astype(self.dtype) @ c_bsG, none)
        if self.half is None:
            return without_projections(self._records(offsets_b, len(self.miller(k))))
        c_bG = self._records(offsets_b, self.n_waves_k[k])
        c_bG[:, 1:] /= sqrt(2)  # VASP folds the weight of -G into the coefficient of G
        return without_projections(self.half.complete(c_bG))

    def _records(self, offsets_b: list[int], n_waves: int) -> Array:
        return np.array([read_array(self.path, at, self.dtype, n_waves) for at in offsets_b])

    def _offset(self, spin: int, k: int) -> int:
        """The byte at which a k-point's header starts."""
        earlier_kpoints = spin * self._n_kpoints + int(k)
        records_per_kpoint = self._header_records + self._n_bands
        return (2 + earlier_kpoints * records_per_kpoint) * self._record_size

    def _kpoint_headers(self) -> Array:
        headers = [
            read_array(self.path, self._offset(spin, k), REAL, self._header_length)
            for spin, k in np.ndindex(self.n_spins, self._n_kpoints)
        ]
        return np.reshape(headers, (self.n_spins, self._n_kpoints, -1))

    def _count_components(self) -> int:
        """Only the count tells files apart: N is standard, 2N spinors, (N + 1)/2 gamma-only."""
        n_stored = self.n_waves_k[0]
        if self.n_spins == 2 or (self.n_waves_k % 2).any() or self._sphere(0, n_stored) is not None:
            return 1
        return 1 + (self._sphere(0, n_stored // 2) is not None)

    def _half_sphere(self) -> HalfSphere | None:
        n_stored = self.n_waves_k[0]
        if self._sphere(0, n_stored) is not None:
            return None
        miller_Gc = self._sphere(0, 2 * n_stored - 1)
        if self._n_kpoints > 1 or miller_Gc is None:
            return None
        # The stored half is the one whose first index that is not zero is positive.
        leading_G = (miller_Gc != 0).argmax(axis=1)
        stored_G = miller_Gc[np.arange(len(miller_Gc)), leading_G] >= 0
        return HalfSphere(miller_Gc[stored_G], np.zeros(3))

    def _sphere(self, k: int, count: int) -> Array | None:
        """The `count` lowest plane waves, if those are the ones below the cutoff.

        Each index runs 0, 1, ..., n, -n, ..., -1, and the first runs fastest.
        """
        kpoint_c = self.kpoints_kc[k]
        lengths_c = np.linalg.norm(self.cell_cv, axis=1)
        radius_c = self.cutoff * lengths_c / (2 * np.pi)
        reach_c = (radius_c + abs(kpoint_c)).astype(int) + 1
        first, second, third = (np.r_[0 : n + 1, -n:0] for n in reach_c)
        third, second, first = np.meshgrid(third, second, first, indexing="ij")
        miller_Gc = np.stack([first, second, third], axis=-1).reshape(-1, 3)
        waves_Gv = (miller_Gc + kpoint_c) @ np.linalg.inv(self.cell_cv).T * (2 * np.pi)
        excess_G = (waves_Gv**2).sum(axis=1) / self._cutoff_squared - 1
        inside_G = excess_G < -CUTOFF_MARGIN
        borderline = np.flatnonzero(abs(excess_G) <= CUTOFF_MARGIN)
        n_missing = count - np.count_nonzero(inside_G)
        if not 0 <= n_missing <= len(borderline):
            return None
        lowest = np.argsort(excess_G[borderline], kind="stable")[:n_missing]
        inside_G[borderline[lowest]] = True
        return miller_Gc[inside_G]

    def _miller(self, k: int) -> Array:
        if self.half is not None:
            return self.half.miller
        count = self.n_waves_k[k]
        miller_Gc = self._sphere(k, count)
        if miller_Gc is None:
            raise damaged(self.path, f"the {count} plane waves of k-point {k} miss its cutoff")
        return miller_Gc

"""The functions of position whose means give an orbital's norm, centre and spread."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.crystal.lattice import Stencil
from pmwf_mpi.crystal.vacuum import Vacuum


@dataclass(frozen=True)
class Probes:
    """Along the axis z: 1; the real and imaginary part of each exp(-iG·r); r⊥; and r⊥².

    The last two are left out if there is no vacuum.
    """

    stencil: Stencil
    vacuum: Vacuum

    def __len__(self) -> int:
        return self.waves.stop + 4 * bool(self.vacuum)

    @property
    def waves(self) -> slice:
        return slice(1, 1 + 2 * len(self.stencil.weights))

    @property
    def across(self) -> slice:
        return slice(self.waves.stop, self.waves.stop + 3)

    def at(self, positions_pv: Array, precision: DTypeLike = float) -> Array:
        """Their values, as [p, z]."""
        across = []
        if self.vacuum:
            across = [side.across(positions_pv) for side in self.vacuum.sides()]
        return self._table(positions_pv, across, precision)

    def near_origin(self, offsets_pv: Array) -> Array:
        """Their change from r = 0, with no regard to the cuts."""
        values_pz = self._table(offsets_pv, [offsets_pv @ self.vacuum.across_vv], float)
        values_pz[:, 0] = 0
        values_pz[:, self.waves][:, ::2] -= 1
        return values_pz

    def _table(self, positions_pv: Array, across: list[Array], precision: DTypeLike) -> Array:
        """With the mean over some choices of r⊥."""
        values_pz = np.ones((len(self), len(positions_pv)), precision).T
        values_pz[:, self.waves] = self.stencil.waves(positions_pv, precision).T
        if self.vacuum:
            values_pz[:, self.across] = np.mean(across, axis=0)
            values_pz[:, -1] = np.einsum("xpv,xpv->p", across, across) / len(across)
        return values_pz

    def moved(self, change_zx: Array, values_z: Array) -> Array:
        """From means of `near_origin` about an atom to those of `at`, given its values there."""
        moved_zx = change_zx.astype(float)
        wave_gx = change_zx[self.waves][::2] + 1j * change_zx[self.waves][1::2]
        wave_gx = wave_gx * np.ascontiguousarray(values_z[self.waves]).view(complex)[:, None]
        moved_zx[self.waves][::2] = wave_gx.real
        moved_zx[self.waves][1::2] = wave_gx.imag
        if self.vacuum:
            moved_zx[-1] += 2 * values_z[self.across] @ change_zx[self.across]
        return moved_zx

    def complex_waves(self, sums_zRn: Array, cells_Rv: Array) -> Array:
        """Z^g_nn as [n, g], from sums over each cell in coordinates of its own."""
        wave_gRn = sums_zRn[self.waves][::2] + 1j * sums_zRn[self.waves][1::2]
        return np.einsum("Rg,gRn->ng", self.stencil.phases(cells_Rv), wave_gRn)

"""What the kinds of orbital space have in common when they are integrated.

None of it comes from the factors: in a 27 Å cell, a norm that is 0.1 % short would make a spread
several per cent too large.
"""

from abc import ABC, abstractmethod

import numpy as np

from pmwf_mpi.charges.density import Density
from pmwf_mpi.common.arrays import Array
from pmwf_mpi.crystal.vacuum import find_vacuum, may_hide_vacuum
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.integrals.moments import Moments
from pmwf_mpi.integrals.position import PositionOperator
from pmwf_mpi.integrals.probes import Probes
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.grid import ProcessGrid
from pmwf_mpi.problem.numerics import Numerics
from pmwf_mpi.problem.ownership import Ownership
from pmwf_mpi.problem.sizes import Sizes


class Integrals(ABC):
    """Integrals over one set of bands, which may take `spare_bytes` of the blocks' budget."""

    def __init__(
        self,
        orbitals: BlochOrbitals,
        bands: BandSet,
        processes: ProcessGrid,
        ownership: Ownership,
        numerics: Numerics,
        spare_bytes: int = 0,
    ) -> None:
        self.orbitals = orbitals
        self.bands = bands
        self.processes = processes
        self.ownership = ownership
        self.numerics = numerics
        self.spare_bytes = spare_bytes
        self._operator: PositionOperator | None = None

    @collective
    def position_operator(self) -> PositionOperator:
        """Built once, and kept until `close`."""
        if self._operator is None:
            z_qgbb = self._position_rows()
            self._operator = PositionOperator(self.orbitals, self.processes, z_qgbb)
        return self._operator

    def close(self) -> None:
        if self._operator is not None:
            self._operator.free()
            self._operator = None

    @collective
    @abstractmethod
    def _position_rows(self) -> Array:
        """This rank's rows of Z, as [q, g, own b, b]."""

    @collective
    def moments(self, gauge: Gauge) -> Moments:
        """Of the localized orbitals."""
        orbitals = self.orbitals
        geometry = (orbitals.atoms.positions, orbitals.cell, orbitals.periodic)
        density = None
        charge_xyz = None
        if may_hide_vacuum(*geometry).any():
            density = self._density(np.ones((len(orbitals.mesh), len(self.bands))), None)
            charge_xyz = density.whole(self.processes.world).reshape(orbitals.space.grid.shape)
        vacuum = self.processes.world.broadcast(find_vacuum(*geometry, charge_xyz))
        gauge = gauge.with_precision(self.numerics.precision)
        return self._moments(gauge, Probes(orbitals.stencil, vacuum), density)

    @collective
    def density(self, cutoff: float) -> Density:
        """With the bands' occupations; if there is a region, at least within `cutoff` of it."""
        return self._density(
            self.orbitals.occupations[self.bands.spin, :, self.bands.slice], cutoff
        )

    @collective
    @abstractmethod
    def _moments(self, gauge: Gauge, probes: Probes, density: Density | None) -> Moments:
        """`density` is that of the bands, if it is known already."""

    @collective
    @abstractmethod
    def _density(self, f_kb: Array, cutoff: float | None) -> Density:
        """n = Σ_bk f_bk |φ_bk|² / N_k; everywhere if there is no `cutoff`."""

    @classmethod
    @abstractmethod
    def peak_bytes(cls, sizes: Sizes, spare_bytes: float, has_operator: bool) -> float:
        """What a rank needs for the `moments`."""

    @classmethod
    @abstractmethod
    def density_bytes(cls, sizes: Sizes) -> float:
        """What it needs for the `density` of the bands."""

    @classmethod
    def operator_bytes(cls, sizes: Sizes, spare_bytes: float) -> float:
        """What it needs to build the `position_operator`."""
        return cls.peak_bytes(sizes, spare_bytes, has_operator=True)

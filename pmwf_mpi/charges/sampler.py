"""What the ways to build blocks have in common.

A sampler multiplies an atom's sample matrix X_A, which is never held whole, by random vectors Ω
from the right, and then by χᵀ from the left. Ω mixes real and imaginary parts, so the sketch
X_A Ω, and with it χ, is real.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from pmwf_mpi.charges.block import Block
from pmwf_mpi.charges.compression import Combine, Compressor
from pmwf_mpi.charges.store import BlockStore
from pmwf_mpi.charges.weights import Samples, Weights
from pmwf_mpi.common.arrays import Array, ranges
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.grid import ProcessGrid
from pmwf_mpi.problem.numerics import Numerics
from pmwf_mpi.problem.sizes import Sizes

# Takes the fraction of the work that is done. All ranks call it together, and it may stop the run.
Poll = Callable[[float], None]


class Sampler(ABC):
    """Builds the blocks of some bands. Each kind has its own schedule.

    One that `wants_populations` finds the bands' `Density.populations` too, if it passes over all
    their points anyway.
    """

    # The work on an atom that every k-group repeats, in units of that on it at one k-point.
    k_blind_work: float

    def __init__(
        self,
        orbitals: BlochOrbitals,
        bands: BandSet,
        processes: ProcessGrid,
        weights: Weights,
        numerics: Numerics,
        wants_populations: bool,
    ) -> None:
        self.orbitals = orbitals
        self.bands = bands
        self.processes = processes
        self.weights = weights
        self.numerics = numerics
        self.wants_populations = wants_populations
        self.populations = np.zeros(0)
        self.precision = numerics.precision
        self.compressor = Compressor(orbitals.stencil, numerics, processes, orbitals.n_components)
        # Those of X_A at one k-point: all bands of one component, and then of the next.
        self.n_columns = orbitals.n_components * len(bands)
        # The real numbers in a coefficient.
        self.n_parts = orbitals.dtype(self.precision).itemsize // self.precision.itemsize

    @collective
    @abstractmethod
    def prepare(self, atoms: Array, budget: int) -> int:
        """Get ready for these atoms, and say how many rounds this rank would like for them."""

    @collective
    @abstractmethod
    def add_blocks(self, atoms: list[int], store: BlockStore, poll: Poll) -> None:
        """One round. An atom whose sketch proves too narrow gets one of twice the width."""

    def release(self) -> None:  # noqa: B027
        """Give back the memory that `prepare` took."""

    @classmethod
    @abstractmethod
    def peak_bytes(cls, sizes: Sizes, budget: float) -> float:
        """What a rank needs during the build."""

    def omega(self, k: int, width: int) -> Array:
        """Random numbers [column and part, width] that depend on nothing but k."""
        rng = np.random.default_rng([k, width])
        return rng.standard_normal((self.n_columns * self.n_parts, width), np.float32)

    @collective
    def summed_over_k(self, sketch_xw: Array) -> Array:
        """In the precision of the blocks."""
        return self.processes.along_k.allreduce(sketch_xw).astype(self.precision, copy=False)

    def paw_root(self, atom: int) -> Array:
        """The rows √|λ| uᵀ, which turn an atom's projections into its PAW samples."""
        projectors = self.orbitals.projectors
        root_ii, _ = projectors.roots[projectors.kinds[atom]]
        return root_ii.astype(self.precision)

    def paw_rows(self, atoms: Array, first: int) -> Array:
        """The atoms' rows in a table whose projections begin at row `first`."""
        starts = self.orbitals.projectors.starts
        return first + ranges(starts[atoms], starts[atoms + 1])

    @collective
    def compress(
        self, atom: int, samples: Samples, chi: Combine, b_wqb: Array, width: int
    ) -> Block | None:
        projectors = self.orbitals.projectors
        _, sign_i = projectors.roots[projectors.kinds[atom]]
        return self.compressor.compress(samples, sign_i, chi, b_wqb, width)

"""The numerical settings that follow from the accuracy and from the size of the problem."""

from dataclasses import dataclass, replace

import numpy as np

from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.problem.entangled import Entangled
from pmwf_mpi.problem.options import Options, default_accuracy, default_tolerance

# From this many orbitals on, screening and single precision pay.
LARGE = 192
# From this many on, most orbitals are far from any group of atoms.
VERY_LARGE = 1000
# Single-precision rounding must stay far below the accuracy.
FINEST_SINGLE_ACCURACY = 1e-5
# Single precision has a gradient to a few per cent of this tolerance.
FINEST_SINGLE_TOLERANCE = 3e-5

# A screened-out term stays this far below the tolerance. With less margin, the final check
# often fails, and costs a step in double precision.
SCREENING_MARGIN = 20
LARGEST_SCREENED_CHARGE = 3e-4

# The accuracy of large cells, from which the rules below are scaled.
USUAL_ACCURACY = 1e-3
# A term of a weight is dropped once it is this far below the accuracy.
WEIGHT_MARGIN = 20
# At this accuracy or a looser one, points where a weight is below THIN_WEIGHT are thinned out.
THINNING_ACCURACY = 5e-4
THIN_WEIGHT = 0.01
# Å; a weight steps from one atom to the next within about γ² over their distance. With this for γ²
# times the shortest unresolved wave, an atom's part of the value is off by up to about 1e-3.
RESOLVED_WEIGHT = 4.6
# At a finer accuracy than that, an atom of a non-collinear magnet is resolved this much better:
# one χ must hold the small differences between its spins, which collinear channels get for free.
MAGNET_REFINEMENT = 0.03
# Basis functions whose weighted norm at an atom is this far below the accuracy are left out.
FAINT_BASIS = 0.003
# The first sketch has nearly three times the rank of an sp atom, which grows slowly with accuracy.
USUAL_WIDTH = 56
WIDTH_GROWTH = 0.12
WIDTH_STEP = 8
# At a loose accuracy, hydrogen has a rank of 8 or 9, and this width loses 1e-4 of its charge.
HYDROGEN_WIDTH = 32

# For entangled bands: the states from which single precision pays; the factor on the sketch's
# width; and enough k-points to show an atom all its functions.
LARGE_ENTANGLED = 10_000
ENTANGLED_WIDENING = 3
SKETCHED_KPOINTS = 48
# A metal's hybrids turn together almost freely. At the usual tolerance, a run can stop on that
# plateau, 5e-7 below the top.
TIGHTEST_ENTANGLED_TOLERANCE = 3e-6


@dataclass(frozen=True)
class Numerics:
    """All that trades error for time. The `..._from` fields count the orbitals of a channel.

    accuracy: the smallest eigenvalue kept in a block.
    tolerance: the largest element of a converged gradient.
    precision: that of the blocks.
    sketch_width: the columns of an atom's first sketch.
    weight_floor: the least n_A / largest n that counts in a weight.
    thin_weight: below this weight, one point stands for several.
    halves_points: elsewhere one stands for two, as in the position matrices of a basis.
    faint_basis: basis functions with less weighted norm at an atom are left out there.
    screened_charge: the charge below which an atom ignores an orbital, from `screen_from` on.
    sketch_screen_from: the screen is found from a random sketch of the charges.
    sparse_from: the start tries fewer points first, most iterations turn only near orbitals, and
        only near ones get on-site terms.
    sketched_kpoints: a grid's sketch looks at this many k-points at most.
    thin_tails_from: the orbitals' tails are integrated on fewer points.
    single_scans_from: the scan that confirms a maximum keeps the blocks' precision.
    doubles_k_sums: a block's sums over the k-points are taken in double precision.
    """

    accuracy: float
    tolerance: float
    precision: np.dtype
    sketch_width: int
    weight_floor: float
    thin_weight: float
    faint_basis: float
    screened_charge: float
    screen_from: float = LARGE
    sketch_screen_from: float = VERY_LARGE
    sparse_from: float = VERY_LARGE
    thin_tails_from: float = LARGE // 2
    sketched_kpoints: int | None = None
    single_scans_from: float = np.inf
    halves_points: bool = False
    doubles_k_sums: bool = False

    @property
    def k_sum_precision(self) -> np.dtype:
        if self.doubles_k_sums:
            return np.dtype(np.float64)
        return self.precision

    def first_width(self, atomic_number: int) -> int:
        """That of an atom's sketch, where each has its own."""
        if atomic_number == 1 and self.accuracy >= USUAL_ACCURACY and self.thin_weight:
            return HYDROGEN_WIDTH
        return self.sketch_width

    @property
    def magnet_accuracy(self) -> float:
        """That of a block of spinors whose spins differ."""
        if self.accuracy >= THINNING_ACCURACY:
            return self.accuracy
        return MAGNET_REFINEMENT * self.accuracy

    def __str__(self) -> str:
        screening = "no screening"
        if np.isfinite(self.screen_from):
            screening = (
                f"screening below {self.screened_charge:.1e} from {self.screen_from} orbitals"
            )
        text = f"{self.precision} blocks, sketch width {self.sketch_width}, {screening}"
        if self.halves_points:
            text += ", every other point"
        return text


def choose_numerics(options: Options, n_atoms: int, n_bands: int) -> Numerics:
    """The settings for channels of up to `n_bands` orbitals."""
    accuracy = options.accuracy or default_accuracy(n_atoms)
    tolerance = options.tolerance or default_tolerance(n_bands)
    precision: np.dtype = np.dtype(np.float64)
    if n_bands >= LARGE and accuracy >= FINEST_SINGLE_ACCURACY:
        precision = np.dtype(np.float32)
    thin_weight = 0.0
    if accuracy >= THINNING_ACCURACY:
        thin_weight = THIN_WEIGHT
    screen_from: float = LARGE
    if options.objective == "boys" and n_bands < VERY_LARGE:  # only the analysis uses the blocks
        screen_from = np.inf
    single_scans_from = np.inf
    if tolerance >= FINEST_SINGLE_TOLERANCE:
        single_scans_from = VERY_LARGE
    return Numerics(
        accuracy=accuracy,
        tolerance=tolerance,
        precision=precision,
        sketch_width=_sketch_width(accuracy),
        weight_floor=min(accuracy, USUAL_ACCURACY) / WEIGHT_MARGIN,
        thin_weight=thin_weight,
        faint_basis=accuracy * FAINT_BASIS,
        screened_charge=_screened_charge(options.exponent, tolerance),
        screen_from=screen_from,
        single_scans_from=single_scans_from,
    )


def numerics_for(
    orbitals: BlochOrbitals, n_bands: int, options: Options, entangled: Entangled | None
) -> Numerics:
    if entangled is not None:
        return _entangled_numerics(options, len(orbitals.mesh), n_bands)
    numerics = choose_numerics(options, len(orbitals.atoms), n_bands)
    if numerics.thin_weight and n_bands >= LARGE:
        return replace(numerics, halves_points=_half_suffices(orbitals, options))
    return numerics


def _half_suffices(orbitals: BlochOrbitals, options: Options) -> bool:
    """Whether every other point resolves the orbitals and the weights; the others are sharper."""
    wavenumber = orbitals.space.quadrature.halved_wavenumber
    width = min(map(options.width, set(orbitals.atoms.symbols)))
    has_soft_weights = options.weight == "hirshfeld" and wavenumber * width**2 > RESOLVED_WEIGHT
    return has_soft_weights and orbitals.space.is_smooth_at(wavenumber)


def _entangled_numerics(options: Options, n_kpoints: int, n_bands: int) -> Numerics:
    """For orbitals from entangled bands, whose subspace does not come from the blocks.

    Empty bands have several times the rank of occupied ones, and meshes are dense.
    """
    accuracy = options.accuracy or USUAL_ACCURACY
    tolerance = options.tolerance or default_tolerance(n_bands, TIGHTEST_ENTANGLED_TOLERANCE)
    usual = choose_numerics(replace(options, accuracy=accuracy, tolerance=tolerance), 0, n_bands)
    precision = usual.precision
    if n_kpoints * n_bands >= LARGE_ENTANGLED and accuracy >= FINEST_SINGLE_ACCURACY:
        precision = np.dtype(np.float32)
    return replace(
        usual,
        precision=precision,
        thin_weight=0.0,  # an even sample of the points would not have the crystal's symmetry
        sketch_width=ENTANGLED_WIDENING * usual.sketch_width,
        sketched_kpoints=SKETCHED_KPOINTS,
        # The rounding follows the k-groups, and does not average out over so few atoms.
        doubles_k_sums=n_kpoints > SKETCHED_KPOINTS,
    )


def atoms_per_cluster(n_bands: int) -> int:
    """Large clusters make large products, but work on every orbital that any atom sees."""
    if n_bands < LARGE:
        return 8
    return 3


def _sketch_width(accuracy: float) -> int:
    growth = max(1.0, USUAL_ACCURACY / accuracy) ** WIDTH_GROWTH
    return WIDTH_STEP * round(USUAL_WIDTH / WIDTH_STEP * growth)


def _screened_charge(exponent: float, tolerance: float) -> float:
    """A charge q adds at most about q^(p - 1/2) to a gradient, and q^p to the value."""
    charge = (tolerance / SCREENING_MARGIN) ** (1 / (exponent - 1 / 2))
    return min(LARGEST_SCREENED_CHARGE, charge)

"""The memory and disk that a run will need, from the input's header alone."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from ase.data import covalent_radii

from pmwf_mpi.analysis.channel import result_bytes
from pmwf_mpi.charges.amplitudes import amplitudes_bytes
from pmwf_mpi.charges.block import factors_bytes, operators_bytes
from pmwf_mpi.charges.clusters import count_clusters
from pmwf_mpi.charges.waves import waves_bytes
from pmwf_mpi.charges.weights import typical_points, weight_model, weights_bytes
from pmwf_mpi.common.errors import InputError
from pmwf_mpi.common.log import size_text
from pmwf_mpi.crystal.lattice import Images
from pmwf_mpi.guess.region import subspace_bytes
from pmwf_mpi.integrals.position import position_bytes
from pmwf_mpi.objectives.boys import boys_bytes
from pmwf_mpi.optimize.ascent import optimizer_bytes
from pmwf_mpi.orbitals.bands import BandSet, occupied_bands
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.prepare import copy_disk_bytes, preparing_bytes
from pmwf_mpi.parallel.comm import Comm
from pmwf_mpi.problem.entangled import Entangled
from pmwf_mpi.problem.numerics import numerics_for
from pmwf_mpi.problem.options import Options
from pmwf_mpi.problem.ownership import Ownership, select_atoms
from pmwf_mpi.problem.sizes import Sizes
from pmwf_mpi.run.representation import process_shape, representation
from pmwf_mpi.subspace.smoothing import smoothing_bytes

# The interpreter and its libraries.
PYTHON_BYTES = 115 * 2**20
# What a result holds of each orbital, apart from W.
RESULT_BYTES_PER_ORBITAL = 2400
# The optimizer's U in the blocks' precision, beside the copies that the result counts.
ANALYSED_COPIES = 0.5
# Of the memory that is left, the blocks get this part; the rest covers the estimate's error.
BUDGET_PART = 0.7
ADVICE_MARGIN = 1.2
MOST_DOUBLINGS = 12

# rank = RANK_FACTOR · electrons^a · radius^b · (RANK_ACCURACY / accuracy)^c, with these powers.
RANK_FACTOR = 5.55
RANK_ACCURACY = 3e-4
# With the empty bands that shells need.
ENTANGLED_RANK_FACTOR = 3.5
# Of one cluster's factor, which then outweighs its amplitudes.
FACTOR_COPIES = 4
RANK_POWERS = (0.35, 0.75, 0.18)
# Å; the electrons around an atom are counted with a Gaussian of this width, out to the reach.
COUNTING_WIDTH = 4.0
COUNTING_REACH = 6.0
N_SAMPLED_ATOMS = 32
GHOST_WEIGHT = 1e-9
# The bonds that leave a region's shell count whole, so it has more states than its electrons fill.
STATES_PER_SHARE = 1.4


@dataclass
class Needs:
    """Bytes: one rank's peak, the part of it that --memory can free, and the disk of all ranks."""

    shape: tuple[int, int]
    memory: float
    optional: float
    disk: float


def typical_rank(orbitals: BlochOrbitals, accuracy: float) -> float:
    """A block's rank, from the atoms' size and the electrons around them.

    The form is fitted to twelve molecules and solids, and is good to 30 % for them.
    """
    positions_av = orbitals.atoms.positions
    images = Images(positions_av, orbitals.cell, orbitals.periodic, COUNTING_REACH)
    counts = []
    for atom in np.random.default_rng(0).permutation(len(positions_av))[:N_SAMPLED_ATOMS]:
        index_x, _, vectors_xv = images.near(positions_av[atom], COUNTING_REACH)
        closeness_x = np.exp(-(vectors_xv**2).sum(axis=1) / COUNTING_WIDTH**2)
        counts.append(orbitals.valence[index_x] @ closeness_x)
    weight_a = np.sqrt(orbitals.valence) + GHOST_WEIGHT
    radius = np.average(covalent_radii[orbitals.atoms.numbers], weights=weight_a)
    bases = np.array([np.mean(counts), radius, RANK_ACCURACY / accuracy])
    return float(RANK_FACTOR * np.prod(bases**RANK_POWERS))


def _sizes(
    orbitals: BlochOrbitals,
    n_bands: int,
    options: Options,
    n_ranks: int,
    entangled: Entangled | None,
) -> Sizes:
    numerics = numerics_for(orbitals, n_bands, options, entangled)
    shape = process_shape(orbitals, options.grid, n_ranks)
    block_rank = orbitals.n_components * typical_rank(orbitals, numerics.accuracy)
    if entangled is not None:
        block_rank *= ENTANGLED_RANK_FACTOR
    block_rank = min(block_rank, orbitals.n_components**2 * n_bands * len(orbitals.mesh))
    n_points = typical_points(orbitals, weight_model(orbitals, options, numerics))
    counts = _region_counts(orbitals, n_bands, options)
    return Sizes(orbitals, numerics, *shape, n_bands, *counts, block_rank, *n_points)


def _region_counts(orbitals: BlochOrbitals, n_bands: int, options: Options) -> tuple[int, int, int]:
    """The orbitals that are localized, the atoms with blocks, and those with weights."""
    if options.atoms is None:
        return n_bands, len(orbitals.atoms), len(orbitals.atoms)
    ownership = Ownership(orbitals, Comm(), select_atoms(orbitals, options.atoms))
    atoms = ownership.block_atoms
    part = orbitals.valence[atoms].sum() / orbitals.valence.sum()
    n_orbitals = min(n_bands, ceil(STATES_PER_SHARE * part * n_bands))
    return n_orbitals, len(atoms), len(atoms) + len(ownership.rivals(options.cutoff))


def _peak_bytes(
    sizes: Sizes, sets: list[BandSet], budget: float, boys: bool, entangled: Entangled | None
) -> float:
    """The most that any stage needs, on top of what stays."""
    kind = representation(sizes.orbitals)
    always = PYTHON_BYTES + weights_bytes(sizes) + sizes.n_own_atoms * operators_bytes(sizes)
    held = min(factors_bytes(sizes), budget)
    build = kind.sampler.peak_bytes(sizes, budget)
    optimize = optimizer_bytes(sizes) + amplitudes_bytes(sizes) + waves_bytes(sizes)
    if entangled is not None:
        n_orbitals = min(entangled.count_valence(sizes.orbitals), sizes.n_bands)
        optimize *= n_orbitals / sizes.n_bands
        optimize += (
            FACTOR_COPIES * factors_bytes(sizes) / count_clusters(sizes.n_own_atoms, sizes.n_bands)
        )
        optimize = max(optimize, smoothing_bytes(sizes, n_orbitals))
    if sizes.n_block_atoms < len(sizes.orbitals.atoms):
        optimize = max(optimize, subspace_bytes(sizes))
    has_operator = boys or entangled is not None
    optimize += has_operator * position_bytes(sizes) + boys * boys_bytes(sizes)
    if has_operator:
        optimize = max(optimize, kind.integrals.operator_bytes(sizes, budget - held))
    analyse = kind.integrals.peak_bytes(sizes, budget - held, has_operator)
    analyse += ANALYSED_COPIES * sizes.gauge_bytes + result_bytes(sizes)
    analyse = max(analyse, _charges_bytes(sizes) + result_bytes(sizes))
    shape = (sizes.n_k_groups, sizes.n_atom_groups)
    projections, complete = preparing_bytes(sizes.orbitals, sets, shape, sizes.numerics.precision)
    return always + projections + max(complete, build, held + optimize, analyse)


def _charges_bytes(sizes: Sizes) -> float:
    """The atoms' charges count all occupied bands, however few are localized."""
    orbitals = sizes.orbitals
    n_occupied = max(len(occupied_bands(orbitals, spin)) for spin in range(orbitals.n_spins))
    occupied = replace(sizes, n_bands=n_occupied)
    return representation(orbitals).integrals.density_bytes(occupied) / orbitals.n_components


def _disk_bytes(sizes: Sizes, sets: list[BandSet]) -> float:
    n_orbitals = sum(map(len, sets))
    n_columns = len(sizes.orbitals.mesh) * n_orbitals
    factor = sizes.block_rank * n_columns * sizes.number_bytes
    operators = operators_bytes(sizes) * sizes.n_k_groups * len(sets)
    result = n_columns * sizes.n_bands * sizes.double_bytes + RESULT_BYTES_PER_ORBITAL * n_orbitals
    copy = copy_disk_bytes(sizes.orbitals, sets, sizes.n_k_groups)
    return sizes.n_block_atoms * (factor + operators) + sizes.orbital_part * result + copy


def estimate(
    orbitals: BlochOrbitals,
    sets: list[BandSet],
    options: Options,
    n_ranks: int,
    budget: float,
    entangled: Entangled | None = None,
) -> Needs:
    """docs/performance.md sets these figures beside measured ones."""
    sizes = _sizes(orbitals, max(map(len, sets)), options, n_ranks, entangled)
    boys = options.objective == "boys"
    peak = _peak_bytes(sizes, sets, budget, boys, entangled)
    shape = (sizes.n_k_groups, sizes.n_atom_groups)
    return Needs(
        shape, peak, peak - _peak_bytes(sizes, sets, 0, boys, entangled), _disk_bytes(sizes, sets)
    )


def choose_budget(
    orbitals: BlochOrbitals,
    sets: list[BandSet],
    options: Options,
    n_ranks: int,
    available: int,
    entangled: Entangled | None = None,
) -> int:
    """Each rank's memory for blocks. Refuse a run that cannot fit, and say what would."""
    least = estimate(orbitals, sets, options, n_ranks, 0, entangled).memory
    spare = int(BUDGET_PART * max(available - least, 0))
    budget = spare
    if options.memory is not None:
        budget = options.memory
    needed = estimate(orbitals, sets, options, n_ranks, budget, entangled).memory
    if needed <= available:
        return budget

    cause = f"each rank needs about {size_text(needed)} of memory and has {size_text(available)}"
    if least < available:
        raise InputError(f"{cause}. Pass --memory {size_text(spare)}, to stream the blocks.")
    any_grid = replace(options, grid=None)
    for doublings in range(1, MOST_DOUBLINGS + 1):
        more = n_ranks * 2**doublings
        if estimate(orbitals, sets, any_grid, more, 0, entangled).memory < available:
            raise InputError(f"{cause}. Use {more} ranks, with as much memory each as now.")
    enough = size_text(ADVICE_MARGIN * least)
    raise InputError(f"{cause}. Give each {enough}: fewer ranks on each node.")

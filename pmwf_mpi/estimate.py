"""The memory and disk that a run will need, from the input's header alone."""

from dataclasses import dataclass, replace

import numpy as np

from .charges.build import first_width
from .charges.position import BRA_BYTES
from .errors import InputError
from .log import size_text
from .optimize.lbfgs import history_length
from .options import Options
from .problem import grid_shape, work_precision
from .readers.bands import BandSet
from .readers.basis import BasisSpace
from .readers.orbitals import Orbitals
from .readers.stream import BATCH_BYTES

PYTHON_BYTES = 170 * 2**20


@dataclass
class Needs:
    """Bytes: one rank's peak, the part of it that --memory can free, and the disk of all ranks."""

    shape: tuple[int, int]
    memory: float
    optional: float
    disk: float


def estimate(
    orbitals: Orbitals, sets: list[BandSet], options: Options, ranks: int, budget: float
) -> Needs:
    """The constants are fitted to the runs in docs/performance.md."""
    shape = grid_shape(orbitals, options, ranks)
    space, atoms, all_k = orbitals.space, len(orbitals.atoms), len(orbitals.mesh)
    n = max(map(len, sets))
    precision = work_precision(options, n)
    number, double = orbitals.dtype(precision).itemsize, orbitals.dtype(np.dtype(float)).itemsize
    own_k, own_atoms = -(-all_k // shape[0]), -(-atoms // shape[1])
    steps = len(orbitals.stencil.weights)

    volume = abs(np.linalg.det(orbitals.cell)) / atoms
    radius = min((0.24 * volume) ** (1 / 3) + 2.2 * max(options.gamma.values()), options.cutoff)
    samples = 4.19 * radius**3 * space.quadrature.size / atoms / volume
    rank = 6.5 * min(volume, 25) ** 0.5 * (3e-4 / options.accuracy) ** 0.15
    rank = min(rank, n * all_k)
    frame = 8 * (2 * steps * rank**2 + 40 * rank + 729)
    blocks = own_atoms * rank * own_k * n * number
    held = min(blocks, budget)
    always = PYTHON_BYTES + 16 * space.quadrature.size + own_atoms * (16 * samples + frame)

    matrix = own_k * n * n
    history = 2 * history_length(all_k * n * n) * all_k * n * n * precision.itemsize / ranks
    position = 2 * steps * matrix * 2 * precision.itemsize
    optimize = (
        history + matrix * double * (3 + 3 / shape[1]) + position * (options.objective == "boys")
    )
    if isinstance(space, BasisSpace):
        side = (own_atoms * volume) ** (1 / 3)
        reach = min(atoms, (side + 2 * (radius + space.cutoff)) ** 3 / volume) / atoms
        rows = reach * space.starts[-1] + orbitals.projectors.starts[-1] / shape[1]
        table = rows * own_k * n * number
        nearby = (
            min(4.19 * (radius + space.cutoff) ** 3 / volume, atoms * 27) * space.starts[-1] / atoms
        )
        build, sketch = table + 1.5 * nearby * samples * precision.itemsize, 0.0
        analyse = 2 * table + 3 * matrix * double
    else:
        sketch = min(
            own_atoms * samples * first_width(options.accuracy) * precision.itemsize, budget
        )
        build, analyse = 4 * BATCH_BYTES, position + 3 * BRA_BYTES
    least = always + max(build, optimize, analyse)
    memory = always + max(build + sketch, held + max(optimize, analyse))
    total = sum(map(len, sets))
    disk = atoms * (rank * all_k * total * number + frame * shape[0]) + all_k * total * n * double
    return Needs(shape, memory, memory - least, disk)


def choose_budget(
    orbitals: Orbitals, sets: list[BandSet], options: Options, ranks: int, available: int
) -> int:
    """Each rank's memory for blocks. Refuse a run that cannot fit, and say what would."""
    least = estimate(orbitals, sets, options, ranks, 0).memory
    spare = int(0.7 * max(available - least, 0))
    budget = spare if options.memory is None else options.memory
    needed = estimate(orbitals, sets, options, ranks, budget).memory
    if needed <= available:
        return budget
    problem = f"each rank needs about {size_text(needed)} of memory and has {size_text(available)}"
    if least < available:
        raise InputError(f"{problem}. Pass --memory {size_text(spare)}, to stream the blocks.")
    free = replace(options, grid=None)
    for more in ranks * 2 ** np.arange(1, 13):
        if estimate(orbitals, sets, free, int(more), 0).memory < available:
            raise InputError(f"{problem}. Use {more} ranks, with as much memory each as now.")
    raise InputError(f"{problem}. Give each {size_text(1.2 * least)}: fewer ranks on each node.")

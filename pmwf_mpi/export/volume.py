"""Localized orbitals on a box of grid points around their centres."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from ase import Atoms

from pmwf_mpi.common.arrays import Array, batches, ceil_div, merged, split, squared
from pmwf_mpi.crystal.lattice import Images
from pmwf_mpi.crystal.quadrature import UniformGrid
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.basis import BasisSpace
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.stream import batch_size, own_batches
from pmwf_mpi.parallel.comm import Comm, collective
from pmwf_mpi.result import Channel

# The share of the density inside the drawn surface: the orbital's shape without its tails.
ENCLOSED_DENSITY = 0.75

# Each orbital in hand takes a whole grid in double precision, so only a few are made at once.
LARGEST_BATCH = 32

# A box reaches a few widths √spread from the centre, and a bond length further (Å).
BOX_WIDTHS = 3
BOX_PADDING = 1.5

# Bounds that keep a core orbital's box visible (Å²), and a delocalized one's file small (Å).
SMALLEST_SPREAD = 0.1
LARGEST_RADIUS = 12.0

# A narrow orbital of a molecule gets a finer grid, on a box that shrinks with it.
POINTS_PER_WIDTH = 5
CORE_BOX_WIDTHS = 6

# Points along the edge of a voxel that holds a nucleus.
VOXEL_POINTS = 12

# Atoms this close outside a box (Å) are shown with it; the search for them goes a little further.
ATOM_MARGIN = 0.3
SEARCH_MARGIN = 1.0


@dataclass
class Volume:
    """ψ (Å^-3/2) at the points origin + index @ steps, and the atoms in and next to that box.

    For a spinor, the `values` are the density (Å^-3) of its complex `components`.
    """

    values: Array
    origin: Array
    steps: Array
    atoms: Atoms
    components: Array | None = None

    @property
    def amplitude(self) -> "Volume":
        """What is drawn: ψ, or the square root of a spinor's density."""
        if self.components is None:
            return self
        return replace(self, values=np.sqrt(self.values), components=None)

    @property
    def axes(self) -> Array:
        """The steps of the grid, as rows."""
        return self.steps

    @property
    def isovalue(self) -> float:
        """The size of the values whose surface encloses ENCLOSED_DENSITY of the density."""
        if self.components is not None:
            return self.amplitude.isovalue**2
        falling_p = np.sort(abs(self.values), axis=None)[::-1]
        enclosed_p = np.cumsum(falling_p**2)
        last = np.searchsorted(enclosed_p, ENCLOSED_DENSITY * enclosed_p[-1])
        return float(falling_p[last])


@collective
def volumes(
    orbitals: BlochOrbitals, channel: Channel, chosen: Array, world: Comm
) -> Iterator[dict[int, Volume]]:
    """ψ_n(r) = (1/N_k) Σ_k Σ_b W^k_bn φ_bk(r); of a scalar orbital, the real part.

    In each round a rank gets a few.
    """
    size = ceil_div(min(batch_size(orbitals), LARGEST_BATCH), orbitals.n_components**2)
    for one_round in batches(0, len(chosen), size * world.size):
        groups = np.array_split(chosen[one_round], world.size)
        coefficients = partial(_coefficients, orbitals, channel, groups, world)
        own_n = groups[world.rank]
        found = _volumes(orbitals, coefficients, channel.centres[own_n], channel.spreads[own_n])
        yield dict(zip(own_n.tolist(), found, strict=True))


def _volumes(
    orbitals: BlochOrbitals, coefficients: Callable[[int], Array], centre_nv: Array, spread_n: Array
) -> list[Volume]:
    """Asks for the `coefficients` at each k once and in order, since that is collective."""
    space = orbitals.space
    places = list(zip(centre_nv, spread_n, strict=True))
    if isinstance(space, BasisSpace) and not space.quadrature.uniform:
        pairs = zip(coefficients(0)[:, 0], places, strict=True)
        return [_with_cusps(orbitals, space, c_M, *place) for c_M, place in pairs]
    boxes = [_box(orbitals, *place) for place in places]
    dtype = orbitals.dtype(np.dtype(float))
    # The real and imaginary parts of a spinor's components are four real functions.
    part_x = np.array([1, -1j])[: orbitals.n_components]
    n_parts = orbitals.n_components * len(part_x)

    def parts(k: int) -> Array:
        c_nsx = coefficients(k)
        if n_parts == 1:  # real coefficients stay real
            return merged(c_nsx)
        return merged(merged(c_nsx)[:, None] * part_x[:, None])

    repeated = [box for box in boxes for _ in range(n_parts)]
    on_boxes = space.on_boxes(orbitals.mesh.kpoints, parts, repeated, dtype)
    found = []
    for box, own in zip(boxes, batches(0, len(repeated), n_parts), strict=True):
        origin_v = space.grid.origin(box)
        atoms = _atoms_in(orbitals, origin_v, on_boxes[own.start].shape, space.grid.steps)
        volume = Volume(on_boxes[own.start], origin_v, space.grid.steps, atoms)
        if n_parts > 1:
            real, imaginary = split(np.array(on_boxes[own]), 0, 2).swapaxes(0, 1)
            volume.components = real + 1j * imaginary
            volume.values = squared(volume.components).sum(axis=0)
        found.append(volume)
    return found


def _with_cusps(
    orbitals: BlochOrbitals, space: BasisSpace, c_M: Array, centre_v: Array, spread: float
) -> Volume:
    """An orbital of a molecule, which may be a core orbital or have narrow peaks at the nuclei."""
    grid = space.grid
    box = _box(orbitals, centre_v, spread)
    width = np.sqrt(spread)
    refinement = np.linalg.norm(grid.steps, axis=1).max() * POINTS_PER_WIDTH / width
    if refinement > 1:
        grid = UniformGrid(grid.cell / refinement, grid.shape, grid.periodic, endless=True)
        box = grid.box(centre_v, CORE_BOX_WIDTHS * width)
    fine = BasisSpace(space.positions, space.kinds, space.species, grid)
    (values,) = fine.on_boxes(orbitals.mesh.kpoints, lambda k: c_M[None], [box], np.dtype(float))
    origin_v = grid.origin(box)
    volume = Volume(
        values, origin_v, grid.steps, _atoms_in(orbitals, origin_v, values.shape, grid.steps)
    )
    _average_at_nuclei(volume, space, c_M)
    return volume


def _average_at_nuclei(volume: Volume, space: BasisSpace, c_M: Array) -> None:
    """Give the point nearest to each nucleus its voxel's root mean square, and not the peak."""
    ticks_x = (np.arange(VOXEL_POINTS) + 0.5) / VOXEL_POINTS - 0.5
    offsets_pv = np.array(list(product(ticks_x, repeat=3))) @ volume.steps
    places_ac = (volume.atoms.positions - volume.origin) @ np.linalg.inv(volume.steps)
    nearest_ac = np.rint(places_ac).astype(int)
    inside_a = ((nearest_ac >= 0) & (nearest_ac < volume.values.shape)).all(axis=1)
    for index_c in nearest_ac[inside_a]:
        local = space.evaluate(volume.origin + index_c @ volume.steps, offsets_pv, np.dtype(float))
        mean_square = np.mean((c_M[local.index] @ local.values) ** 2)
        point = tuple(index_c)
        volume.values[point] = np.copysign(np.sqrt(mean_square), volume.values[point])


@collective
def _coefficients(
    orbitals: BlochOrbitals, channel: Channel, groups: list[Array], world: Comm, k: int
) -> Array:
    """(1/N_k) Σ_b W^k_bn c_bk, as [n, s, function], for this rank's among the ranks' `groups`."""
    bands = BandSet(channel.spin, *channel.bands)
    for rank, group_n in enumerate(groups):
        c_nsx = np.zeros((len(group_n), orbitals.n_components, orbitals.space.size(k)), complex)
        for batch in own_batches(orbitals, bands, world):
            w_bn = channel.W[k, batch.start - bands.start : batch.stop - bands.start][:, group_n]
            c_nsx += np.tensordot(w_bn.T, orbitals.read(bands.spin, k, batch).coefficients, axes=1)
        c_nsx = world.allreduce(c_nsx)
        if rank == world.rank:
            own_nsx = c_nsx / len(orbitals.mesh)
    if orbitals.real and orbitals.space.keeps_real:
        return own_nsx.real
    return own_nsx


def _box(orbitals: BlochOrbitals, centre_v: Array, spread: float) -> list[Array]:
    """Grid indices around the centre, cropped where the orbital would repeat."""
    grid = orbitals.space.grid
    supercell_cc = orbitals.mesh.supercell
    width = np.sqrt(max(spread, SMALLEST_SPREAD))
    radius = min(BOX_PADDING + BOX_WIDTHS * width, LARGEST_RADIUS)

    # A skewed supercell does not repeat along the grid's axes, so keep to the sphere inside it.
    if np.count_nonzero(supercell_cc) > 3:
        reciprocal_vc = np.linalg.inv(supercell_cc @ orbitals.cell)
        thinnest = 1 / np.linalg.norm(reciprocal_vc, axis=0).max()
        radius = min(radius, thinnest / 2)

    periods_c = abs(supercell_cc).max(axis=0) * grid.shape
    box = []
    for axis, period in zip(grid.box(centre_v, radius), periods_c, strict=True):
        start = max(len(axis) - period, 0) // 2
        box.append(axis[start : start + period])
    return box


def _atoms_in(
    orbitals: BlochOrbitals, origin_v: Array, shape: tuple[int, ...], steps_cv: Array
) -> Atoms:
    """The periodic images of the atoms that are in a box or just outside it."""
    edges_cv = np.array(shape)[:, None] * steps_cv
    middle_v = origin_v + edges_cv.sum(axis=0) / 2
    radius = np.linalg.norm(edges_cv, axis=1).sum() / 2 + SEARCH_MARGIN
    images = Images(orbitals.atoms.positions, orbitals.cell, orbitals.periodic, radius)
    atoms_a, _, offsets_av = images.near(middle_v, radius)

    inverse_vc = np.linalg.inv(edges_cv)
    margin_c = ATOM_MARGIN * np.linalg.norm(inverse_vc, axis=0)
    inside_a = (abs(offsets_av @ inverse_vc) < 0.5 + margin_c).all(axis=1)
    numbers_a = orbitals.atoms.numbers[atoms_a[inside_a]]
    return Atoms(numbers_a, middle_v + offsets_av[inside_a], cell=edges_cv)

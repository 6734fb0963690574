"""The matrices Z^k_g of orbitals in an atomic basis: C^k† (Z_μν C^{k+G})."""

from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from pmwf_mpi.charges.basis_sampler import functions_reached
from pmwf_mpi.common.arrays import Array, bloch_phase, merged, number_type, product, ranges, split
from pmwf_mpi.integrals.bricks import (
    FUNCTIONS_IN_ONE_BRICK,
    FUNCTIONS_IN_WIDE_BRICK,
    bricks,
    overlapping,
    wide_bricks,
)
from pmwf_mpi.integrals.tiles import OwnTiles
from pmwf_mpi.orbitals.bands import BandSet
from pmwf_mpi.orbitals.basis import BasisSpace
from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.stream import components_in_rows, gather_rows
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.grid import ProcessGrid
from pmwf_mpi.parallel.neighbours import Neighbours
from pmwf_mpi.parallel.products import summed_overlaps, summed_symmetric
from pmwf_mpi.problem.sizes import Sizes


class _Share(NamedTuple):
    """A rank's part of the sum. Rows x count the tiles' functions M, and then the projectors i."""

    tiles: OwnTiles
    atoms: Array
    sites_iv: Array
    c_qxb: Array


@collective
def position_rows(
    orbitals: BlochOrbitals, bands: BandSet, processes: ProcessGrid, tiles: OwnTiles, atoms: Array
) -> Array:
    """This rank's rows of Z, as [q, g, b, b], from each rank's `tiles` and `atoms`' PAW terms."""
    projectors = orbitals.projectors
    paw = ranges(projectors.starts[atoms], projectors.starts[atoms + 1])
    wanted = np.r_[tiles.functions, tiles.space.starts[-1] + paw]
    c_qxb = gather_rows(orbitals, bands, processes, wanted, tiles.precision).swapaxes(0, 1)
    sites_iv = orbitals.atoms.positions[projectors.owners[paw]]
    own = processes.own_rows(len(bands))
    shape = (len(c_qxb), len(orbitals.stencil.weights), own.stop - own.start, len(bands))
    z_qgbb = np.empty(shape, number_type(tiles.precision, real=False))
    fill = _fill_symmetric if orbitals.real else _fill
    fill(z_qgbb, orbitals, processes, _Share(tiles, atoms, sites_iv, c_qxb))
    return z_qgbb


@collective
def _fill_symmetric(
    z_qgbb: Array, orbitals: BlochOrbitals, processes: ProcessGrid, share: _Share
) -> None:
    """For real orbitals, the real and the imaginary part z of each Z^g are symmetric."""
    tiles, atoms, sites_iv, c_qxb = share
    waves_zi = orbitals.stencil.waves(sites_iv, tiles.precision)
    n_functions = len(tiles.functions)
    applied_qzMb = np.zeros((len(c_qxb), len(waves_zi), n_functions, c_qxb.shape[2]), c_qxb.dtype)
    for brick in wide_bricks(orbitals.stencil, tiles):
        place_M = np.searchsorted(tiles.functions, brick.index_M)
        for rows, columns in overlapping(brick, tiles.space):
            z_xM = merged(brick.z_zMM[:, rows].take(columns, axis=2))
            applied_qxb = product(z_xM, c_qxb[:, place_M[columns]])
            applied_qzMb[:, :, place_M[rows]] += split(applied_qxb, 1, len(waves_zi))
        del brick  # before the next is made

    weighted_qib = _weighted(orbitals, atoms, c_qxb[:, n_functions:])
    ket_qxb = np.empty(c_qxb.shape, c_qxb.dtype)
    for z, wave_i in enumerate(waves_zi):
        ket_qxb[:, :n_functions] = applied_qzMb[:, z]
        np.multiply(weighted_qib, wave_i[:, None], out=ket_qxb[:, n_functions:])
        g, is_imaginary = divmod(z, 2)
        part_qgbb = z_qgbb.imag if is_imaginary else z_qgbb.real
        part_qgbb[:, g] = summed_symmetric(processes.along_atoms, c_qxb, ket_qxb)


@collective
def _fill(z_qgbb: Array, orbitals: BlochOrbitals, processes: ProcessGrid, share: _Share) -> None:
    tiles, atoms, sites_iv, c_qxb = share
    neighbours = Neighbours(processes, orbitals.neighbours(1))
    nearby_kxb = neighbours.alltoall(c_qxb)
    neighbours.free()
    applied_gqMb = _applied(orbitals, processes, tiles, neighbours, nearby_kxb)

    n_functions = len(tiles.functions)
    phase_ig = orbitals.stencil.phases(sites_iv).astype(z_qgbb.dtype)
    weighted_kib = _weighted(orbitals, atoms, nearby_kxb[:, n_functions:])
    bra_qxb = components_in_rows(c_qxb, orbitals.n_components)
    ket_qxb = np.empty(c_qxb.shape, z_qgbb.dtype)
    for g, ahead_q in enumerate(neighbours.place_gq):
        ket_qxb[:, :n_functions] = applied_gqMb[g]
        np.multiply(weighted_kib[ahead_q], phase_ig[:, g, None], out=ket_qxb[:, n_functions:])
        kets_qxb = components_in_rows(ket_qxb, orbitals.n_components)
        z_qgbb[:, g] = summed_overlaps(processes.along_atoms, bra_qxb, kets_qxb)


def _applied(
    orbitals: BlochOrbitals,
    processes: ProcessGrid,
    tiles: OwnTiles,
    neighbours: Neighbours,
    nearby_kxb: Array,
) -> Array:
    """Z_μν C^{k+G}, summed over the functions' images with their Bloch phases, as [g, q, M, b]."""
    dtype = number_type(tiles.precision, real=False)
    own_qc = orbitals.mesh.kpoints[processes.own_kpoints]
    nearby_kc = orbitals.mesh.kpoints[neighbours.needed]
    shape = (*neighbours.place_gq.shape, len(tiles.functions), nearby_kxb.shape[2])
    applied_gqMb = np.zeros(shape, dtype)
    for brick in bricks(orbitals.stencil, tiles, at_gamma=not orbitals.mesh.kpoints.any()):
        rows = np.searchsorted(tiles.functions, brick.index_M)
        if not len(rows) or not len(own_qc):
            continue
        distinct, fold = _folding(rows, dtype)
        bra_phase_Mq = bloch_phase(-brick.cells_Mc @ own_qc.T).astype(dtype)
        for g, ahead_q in enumerate(neighbours.place_gq):
            ket_Mqb = nearby_kxb[ahead_q[None], rows[:, None]]
            ket_Mqb *= bloch_phase(brick.cells_Mc @ nearby_kc[ahead_q].T)[:, :, None]
            ket_Mx = ket_Mqb.reshape(len(rows), -1)
            real_Mx, imaginary_Mx = product(brick.z_zMM[2 * g : 2 * g + 2], ket_Mx)
            applied_Mqb = (real_Mx + 1j * imaginary_Mx).reshape(ket_Mqb.shape)
            applied_Mqb *= bra_phase_Mq[:, :, None]
            folded_Mx = fold @ applied_Mqb.reshape(ket_Mx.shape)
            folded_Mqb = folded_Mx.reshape(len(distinct), *ket_Mqb.shape[1:])
            applied_gqMb[g][:, distinct] += folded_Mqb.swapaxes(0, 1)
    return applied_gqMb


def _weighted(orbitals: BlochOrbitals, atoms: Array, p_kib: Array) -> Array:
    """ΔS P."""
    weighted_kbi = orbitals.projectors.weighted(p_kib.swapaxes(1, 2), atoms)
    return np.ascontiguousarray(weighted_kbi.swapaxes(1, 2))


def _folding(rows: Array, dtype: np.dtype) -> tuple[Array, sparse.csr_array]:
    """The distinct rows, and the matrix that adds up the images of each."""
    distinct, place = np.unique(rows, return_inverse=True)
    entries = (np.ones(len(rows), dtype), (place, np.arange(len(rows))))
    return distinct, sparse.csr_array(entries, (len(distinct), len(rows)))


def position_rows_bytes(sizes: Sizes) -> float:
    """The coefficients, a ket, Z_μν C for each wave, ΔS P, and a brick; apart from Z itself."""
    orbitals = sizes.orbitals
    n_atoms = len(orbitals.atoms) / sizes.n_atom_groups
    n_functions = functions_reached(sizes, n_atoms, cast(BasisSpace, orbitals.space).cutoff)
    n_projections = orbitals.projectors.starts[-1] / sizes.n_atom_groups
    n_waves = 2 * len(orbitals.stencil.weights)
    n_rows = (2 + n_waves) * n_functions + 3 * n_projections
    most_in_brick = FUNCTIONS_IN_WIDE_BRICK
    if not orbitals.real:  # waves come in pairs, and there is a copy for the neighbours
        n_rows = (3 + n_waves / 2) * n_functions + 5 * n_projections
        most_in_brick = FUNCTIONS_IN_ONE_BRICK
    brick = n_waves * min(n_functions, most_in_brick) ** 2 * sizes.real_bytes
    return n_rows * sizes.row_bytes + brick

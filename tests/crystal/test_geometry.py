import numpy as np
import pytest
from ase.build import bulk
from scipy.integrate import lebedev_rule
from scipy.spatial.transform import Rotation
from scipy.special import sph_harm_y

from pmwf_mpi.crystal.harmonics import harmonic_norm, harmonic_rotation, solid_harmonics
from pmwf_mpi.crystal.lattice import compact_groups, selling_stencil
from pmwf_mpi.crystal.lebedev import lebedev_15
from pmwf_mpi.crystal.mesh import exact_mesh
from pmwf_mpi.crystal.quadrature import UniformGrid
from pmwf_mpi.crystal.vacuum import find_vacuum


@pytest.mark.parametrize("seed", range(20))
def test_stencil_is_complete_and_positive_in_any_cell(seed):
    cell = np.random.default_rng(seed).normal(size=(3, 3)) * 5
    stencil = selling_stencil(cell)
    assert (stencil.weights > 0).all()
    assert np.allclose(
        stencil.vectors.T * stencil.weights @ stencil.vectors, 4 * np.pi**2 * np.eye(3)
    )
    turns = stencil.vectors @ cell.T / (2 * np.pi)
    assert np.allclose(turns, turns.round())


def test_stencils_of_simple_lattices():
    assert sorted(selling_stencil(np.diag([2.0, 3, 4])).weights) == pytest.approx([4, 9, 16])
    assert selling_stencil(bulk("Si").cell.array).shares == pytest.approx([1 / 4] * 4)
    assert selling_stencil(bulk("Fe").cell.array).shares == pytest.approx([1 / 6] * 6)


@pytest.mark.parametrize("seed", range(20))
def test_any_lattice_of_k_points_is_recognized(seed):
    rng = np.random.default_rng(seed)
    supercell = np.triu(rng.integers(-2, 3, (3, 3)), 1) + np.diag(rng.integers(1, 4, 3))
    count = round(np.linalg.det(supercell))
    steps = np.indices((count,) * 3).reshape(3, -1).T @ np.linalg.inv(supercell).T
    kpoints = np.unique((steps * count).round() % count, axis=0) / count + rng.random(3)
    mesh = exact_mesh(rng.permutation(kpoints))
    assert sorted(mesh.find(kpoints)) == list(range(count))
    fourier = np.exp(2j * np.pi * mesh.kpoints @ mesh.cells.T)
    assert np.allclose(fourier @ fourier.conj().T, count * np.eye(count))
    assert count < 3 or exact_mesh(kpoints[1:]) is None


@pytest.mark.parametrize("degree", range(1, 6))
def test_harmonics_match_scipy_and_rotate(degree):
    points = Rotation.random(7, rng=1).apply([0, 0, 1])
    theta, phi = np.arccos(points[:, 2]), np.arctan2(points[:, 1], points[:, 0])
    ours = np.array(solid_harmonics(degree, *points.T)[degree])
    for m in range(-degree, degree + 1):
        y = sph_harm_y(degree, abs(m), theta, phi) * (-1) ** m * (np.sqrt(2) if m else 1)
        assert np.allclose(ours[degree + m] * harmonic_norm(degree), y.imag if m < 0 else y.real)
    turn = Rotation.random(rng=2)
    moved = np.array(solid_harmonics(degree, *turn.inv().apply(points).T)[degree])
    assert np.allclose(harmonic_rotation(degree, turn.as_matrix()).T @ ours, moved)


@pytest.mark.parametrize("parts", [1, 3, 7, 150])
def test_groups_hold_every_point_once_and_balance_the_cost(parts):
    rng = np.random.default_rng(0)
    costs = rng.uniform(1, 3, 100)
    groups = compact_groups(rng.random((100, 3)), costs, parts)
    assert len(groups) == parts and sorted(np.concatenate(groups)) == list(range(100))
    assert max(costs[group].sum() for group in groups) < costs.sum() / parts + 3


def test_a_narrow_vacuum_is_found_wherever_the_atom_lies():
    # A Gaussian in a 5 Å box falls to exp(-2.5²) = 0.002 of its peak.
    places = np.arange(50) / 10
    for centre in places:
        profile = np.exp(-(((places - centre + 2.5) % 5 - 2.5) ** 2))
        charge = np.einsum("x,y,z->xyz", profile, profile, profile)
        vacuum = find_vacuum(np.full((1, 3), centre), 5 * np.eye(3), np.ones(3, bool), charge)
        assert vacuum.open_c.all()


@pytest.mark.parametrize(
    ("cell", "shape", "expected"),
    [
        (np.eye(3), (10, 10, 10), 3**0.5 / 2),
        (np.diag([1, 1, 2]), (10, 10, 20), 3**0.5 / 2),
        (1 - np.eye(3), (10, 10, 10), 3**0.5 / 4),
        ([[1, 0, 0], [-0.5, 0.75**0.5, 0], [0, 0, 1]], (10, 10, 10), (7 / 12) ** 0.5),
    ],
)
def test_the_shortest_wave_that_every_other_point_misses(cell, shape, expected):
    """Half of the shortest b_0 ± b_1 ± b_2, worked out from each cell, over 2π / 0.5 Å."""
    grid = UniformGrid(5 * np.array(cell), shape, np.ones(3, bool))
    assert grid.halved_wavenumber == pytest.approx(expected * 4 * np.pi)


@pytest.mark.parametrize("shape", [(20, 20, 20), (21, 19, 20)])
def test_every_other_point_integrates_a_gaussian_across_the_cell_s_faces(shape):
    grid = UniformGrid(5 * np.eye(3), shape, np.ones(3, bool))
    centre = np.array([0.1, 4.9, 0.3])
    _, r2, places = grid.around(centre, 3.0)
    assert (grid.offsets(centre, 3.0, places) ** 2).sum(axis=1) == pytest.approx(r2)
    in_half = grid.every_other(centre, 3.0, places)
    assert 2 * np.exp(-2 * r2[in_half]).sum() * grid.volume == pytest.approx((np.pi / 2) ** 1.5)


def test_the_rule_for_the_sphere_is_that_of_scipy():
    def ordered(directions_vp, weights_p):
        return np.vstack([directions_vp, weights_p])[:, np.lexsort(directions_vp.round(9))]

    assert ordered(*lebedev_15()) == pytest.approx(ordered(*lebedev_rule(15)), abs=1e-15)

"""The geometry and the optimizer, against SciPy's dense algebra and differences of the value."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from scipy.linalg import expm, polar, qr
from stages import objective_and_start

import pmwf_mpi
from pmwf_mpi.crystal.mesh import exact_mesh
from pmwf_mpi.gauge import matrices
from pmwf_mpi.gauge.gauge import Gauge
from pmwf_mpi.gauge.sparse import made_mutual
from pmwf_mpi.gauge.tangents import Tangents
from pmwf_mpi.guess.scdm import select_rows
from pmwf_mpi.optimize import lbfgs
from pmwf_mpi.optimize.ascent import Stopping, maximize
from pmwf_mpi.optimize.state import State
from pmwf_mpi.parallel.comm import Comm
from pmwf_mpi.parallel.grid import ProcessGrid

GAMMA = ProcessGrid(Comm(), (1, 1), exact_mesh(np.zeros((1, 3))))


@pytest.mark.parametrize("size", [1, 7, 150])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_polar_factor(size, imaginary):
    rng = np.random.default_rng(size)
    a = rng.normal(size=(size, size)) + imaginary * rng.normal(size=(size, size))
    assert np.allclose(matrices.polar(GAMMA, a[None], size)[0], polar(a)[0], atol=1e-9)


@pytest.mark.parametrize("angle", [1e-8, 1e-4, 1e-2, 0.3, 1.5])
def test_steps_stay_unitary_and_follow_the_exponential(angle):
    x = np.random.default_rng(0).normal(size=(1, 21, 21))
    x = (x - x.swapaxes(1, 2)) / np.linalg.norm(x[0] - x[0].T, 2)
    tangents = Tangents(GAMMA, 21, real=True)
    start = Gauge(GAMMA, np.eye(21)[None], 21, real=True)
    (u,) = tangents.retract(start, tangents.generator(x), angle).u_qnb
    assert abs(u @ u.T - np.eye(21)).max() < 1e-13
    assert abs(u - expm(angle * x[0])).max() < angle**3 / 10 + 1e-14


@pytest.mark.parametrize("least", [1e-4, 0.1, 0.6, 0.63, 0.9, 0.99, 1])
@pytest.mark.parametrize("dtype", [np.float32, complex])
def test_polar_factors_for_any_spread_of_the_singular_values(least, dtype):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(2, 200, 400)).view(complex)
    if dtype is np.float32:
        noise = noise.real
    left, right = np.linalg.qr(noise)[0]
    a = (7 * left * np.geomspace(least, 1, 200) @ right).astype(dtype)[None]
    error = max(300 * np.finfo(dtype).eps / least, 1e-12)
    assert abs(matrices.polar(GAMMA, a, 200)[0] - left @ right).max() < error


@pytest.mark.parametrize("angle", [1e-4, 1e-2, 1.5])
def test_a_sparse_step_is_the_exponential_of_the_larger_elements(angle):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=(200, 200))
    large = np.triu(noise * (abs(noise) > 2), 1)
    large -= large.T
    size = angle / np.linalg.norm(large, 2)
    x = size * (large + 1e-3 * (noise - noise.T) * (large == 0))
    tangents = Tangents(GAMMA, 200, real=True)
    start = Gauge(GAMMA, np.linalg.qr(noise)[0][None], 200, real=True)
    (u,) = tangents.retract_sparsely(start, tangents.bounded(x[None]), size).u_qnb
    assert abs(u - expm(size * large) @ start.u_qnb[0]).max() < 1e-13


def test_partners_are_made_mutual_and_a_full_list_keeps_its_own():
    partners = np.array([[0, 3], [0, 1], [0, 2], [3, 4]])
    assert made_mutual(partners, 9).tolist() == [
        [0, 1, 2, 3],
        [0, 1, 4, 4],
        [0, 2, 4, 4],
        [0, 3, 4, 4],
    ]
    assert made_mutual(partners, 2).tolist() == [[0, 3], [0, 1], [0, 2], [0, 3]]


def test_rows_that_depend_too_much_on_the_chosen_are_given_up():
    rows = np.array([[2.0, 0.0], [1.0, 0.2]])  # the second keeps 4 % of its square
    assert select_rows(Comm(), rows, np.arange(2), 2, independence=0.1).tolist() == [0]
    assert select_rows(Comm(), rows, np.arange(2), 2, independence=0.03).tolist() == [0, 1]


def test_the_polar_factor_of_an_exact_eigenvector_s_matrix():
    """The Lanczos iteration breaks down at once."""
    assert np.allclose(matrices.polar(GAMMA, 2 * np.eye(256)[None], 256)[0], np.eye(256))


def test_selected_rows_are_as_independent_as_lapack_s():
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(900, 300)) * rng.uniform(0.2, 1, (900, 1))
    ours, theirs = (
        select_rows(Comm(), rows, np.arange(900), 300),
        qr(rows.T, pivoting=True)[2][:300],
    )
    assert np.linalg.slogdet(rows[ours])[1] > np.linalg.slogdet(rows[theirs])[1] - 300 * 0.02


@pytest.mark.parametrize("amplitude", [1, 0.01, 0.001])
def test_no_pair_is_turned_beyond_its_own_top(amplitude):
    """Each pair adds b cos 4θ to the value. Near the top, the step is Newton's, however soft."""
    angle = np.geomspace(1e-4, np.pi / 4, 200)
    gradient, curvature = 4 * amplitude * np.sin(4 * angle), 16 * amplitude * np.cos(4 * angle)
    preconditioner = lbfgs.preconditioner(curvature, scale=1)
    step = lbfgs.ascent_direction(Tangents(GAMMA, 0, real=True), gradient, [], preconditioner)
    assert (step <= angle).all()
    assert step[angle < 0.01] == pytest.approx(angle[angle < 0.01], rel=0.01)


def test_soft_pairs_do_not_hold_up_an_ionic_crystal(localized):
    """Its anions' orbitals turn almost freely. A floor of 0.05 on the curvature takes 48 steps."""
    assert localized("fluoride").channel().iterations < 35


@pytest.mark.parametrize("kind", ["pm", "pm-resta", "boys"])
def test_a_saddle_point_is_left(gpw, localized, tmp_path, kind):
    """Ethylene's canonical orbitals have their symmetry's zero gradients."""
    objective, start = objective_and_start(gpw("ethylene"), tmp_path, objective=kind)
    lines = []
    canonical = State(replace(start.gauge, u_qnb=np.eye(6)[None]))
    outcome = maximize(objective, canonical, Stopping(1e-3, 200), lines.append, lambda: None)
    assert outcome.converged
    assert any("saddle" in line for line in lines)
    assert outcome.value == pytest.approx(
        localized("ethylene", objective=kind).channels[0].value, rel=1e-4
    )


def test_lowest_mode_is_that_of_the_whole_hessian(gpw, localized, tmp_path):
    (channel,) = localized("water_lcao", stability=True).channels
    objective, start = objective_and_start(gpw("water_lcao"), tmp_path)
    turns = np.zeros((6, 4, 4))
    for turn, (i, j) in zip(turns, combinations(range(4), 2), strict=True):
        turn[i, j], turn[j, i] = 1e-3, -1e-3

    def value(x):
        return objective.evaluate(
            replace(start.gauge, u_qnb=(expm(x) @ channel.W[0].T)[None])
        ).value

    hessian = [
        [value(a - b) + value(b - a) - value(a + b) - value(-a - b) for a in turns] for b in turns
    ]
    assert channel.lowest_mode == pytest.approx(np.linalg.eigvalsh(hessian)[0] / 4e-6, rel=0.02)


@pytest.mark.slow
def test_a_start_among_empty_bands_misses_the_local_maximum(data):
    """SCDM alone ends at 3.6879. Independent random starts of the first release reach 3.7632."""
    result = pmwf_mpi.localize(data / "qe/si_conduction.save", bands="0:8")
    assert result.channel().value == pytest.approx(3.7632, abs=1e-4)

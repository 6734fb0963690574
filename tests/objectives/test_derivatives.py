"""Taylor tests: gradients and curvatures against differences of the value."""

import numpy as np
import pytest
from scipy.linalg import expm
from stages import objective_and_start

from pmwf_mpi.optimize.unitary import Tangents

CASES = [
    ("pm", 2),
    ("pm", 1.5),
    ("pm", 3),
    ("pm-resta", 2),
    ("pm-resta", 1.5),
    ("pm-resta", 4),
    ("boys", 2),
]


def value_along(objective, u, x):
    """t ↦ the value at exp(t X^k) U, with X = x - x†, by SciPy's exponential."""
    mesh = objective.grid.mesh
    x_k = np.tensordot(np.exp(-2j * np.pi * mesh.kpoints @ mesh.cells.T), x, axes=1)
    x_k = x_k - x_k.conj().swapaxes(1, 2)
    return lambda t: (
        objective.evaluate(expm(t * (x_k if np.iscomplexobj(u) else x_k.real)) @ u).value
    )


@pytest.mark.parametrize("name", ["water_lcao", "sic_lcao", "sic_twisted"])
@pytest.mark.parametrize("kind, exponent", CASES)
def test_gradient(gpw, tmp_path, name, kind, exponent):
    objective, state = objective_and_start(
        gpw(name), tmp_path, objective=kind, exponent=exponent, guess="random"
    )
    u, rng = state.u, np.random.default_rng(0)
    x = rng.normal(size=u.shape) + (1j * rng.normal(size=u.shape) if np.iscomplexobj(u) else 0)
    gradient = Tangents(objective.grid, u.shape[1], real=False).gradient(
        u, objective.evaluate(u).derivative
    )
    slope, value = np.vdot(gradient, x).real, value_along(objective, u, x)
    assert (value(1e-6) - value(-1e-6)) / 2e-6 == pytest.approx(slope, rel=1e-6)
    left = [abs(value(t) - value(0) - t * slope) for t in (1e-4, 1e-5)]
    assert left[0] / left[1] == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize("name", ["water_lcao", "sic_lcao"])
@pytest.mark.parametrize("kind, exponent", CASES)
def test_pair_curvature(gpw, tmp_path, name, kind, exponent):
    objective, state = objective_and_start(gpw(name), tmp_path, objective=kind, exponent=exponent)
    curvature = objective.curvature(state.u, rough=False)
    for cell in range(len(state.u)):
        for i, j in [(0, 1), (3, 1)]:
            x = np.zeros(state.u.shape)
            x[cell, i, j] = 1
            value = value_along(objective, state.u, x)
            expected = (2 * value(0) - value(1e-4) - value(-1e-4)) / 1e-8
            assert curvature[cell, i, j] == pytest.approx(
                expected, abs=0.02 if exponent < 2 else 2e-3
            )

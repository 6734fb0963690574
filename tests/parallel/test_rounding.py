"""In single precision, rounding follows the ranks. The results must not."""

from pathlib import Path

import numpy as np
import pytest
from launch import localize, python

import pmwf_mpi

PROGRAMS = Path(__file__).with_name("programs.py")


@pytest.mark.parametrize("name", ["al_small", "na_small", "fe_small"])
def test_a_metal_has_the_same_start_and_maximum(gpw, tmp_path, name):
    """Cubic shells are degenerate, and their hybrids can point in two equivalent ways."""
    channels = []
    for ranks in (1, 3):
        folder = tmp_path / str(ranks)
        done = python(PROGRAMS, "as_if_dense", gpw(name), folder, "--spin", 0, ranks=ranks)
        assert done.returncode == 0 and "float32 blocks" in done.stdout, done.stderr
        channels.append(pmwf_mpi.load(folder).channel())
    alone, spread = channels
    assert spread.trace[0, 0] == pytest.approx(alone.trace[0, 0], rel=2e-6)
    assert spread.value == pytest.approx(alone.value, rel=1e-7)
    distance_nn = np.linalg.norm(spread.centres[:, None] - alone.centres, axis=2)
    assert distance_nn.min(axis=1).max() < 0.02


def test_screened_kramers_pairs_keep_their_tails(gpw, localized, tmp_path):
    """Silicon's coupling is so weak that the spinors have twice the scalar value."""
    alone = localized("si96", spin_orbit=True).channel()
    spread = localize(gpw("si96"), tmp_path, "--spin-orbit", ranks=3)["channels"][0]
    assert spread["value"] == pytest.approx(alone.value, rel=1e-8)
    # Screening alone moves a value by up to 3e-6; pairs with half of their tails lose 1.6e-5.
    assert alone.value == pytest.approx(alone.trace[-1, 0], rel=5e-6)
    # At the default accuracy, the two sketches differ by 3e-5 for some of the degenerate bands'
    # mixtures, which GPAW chooses by rounding.
    fine, scalar = (localized("si96", spin_orbit=on, accuracy=3e-5) for on in (True, False))
    assert fine.channel().value == pytest.approx(2 * scalar.channel().value, rel=5e-6)
    assert alone.partners.tolist() == (np.arange(alone.orbitals) ^ 1).tolist()
    assert alone.spins[::2] == pytest.approx(-alone.spins[1::2], abs=1e-3)

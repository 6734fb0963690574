"""Oxidation states, against those of the textbooks."""

import numpy as np
import pytest
from ase import Atoms
from molecules import hartree_fock

import pmwf_mpi

CORNERS = np.array([[1, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]]) / np.sqrt(3)


def ferrocene():
    ring = np.exp(2j * np.pi * np.arange(5) / 5)
    sites = [
        np.c_[r * ring.real, r * ring.imag, np.full(5, z)]
        for r in (1.22, 2.3)
        for z in (1.66, -1.66)
    ]
    return Atoms("FeC10H10", np.vstack([np.zeros(3), *sites]))


def iron_fluoride():
    """A fluoride of FeF₄⁻ bridges to FeF⁺: iron(III) and iron(II), with all spins parallel."""
    beyond = np.outer([3.85, 5.6], CORNERS[0])
    return Atoms(
        "FeF4FeF", np.vstack([np.zeros(3), CORNERS * np.c_[[1.95, 1.78, 1.78, 1.78]], beyond])
    )


# The atoms, their unpaired electrons, the basis, and each atom's state
MOLECULES = {
    "TiCl4": (Atoms("TiCl4", [[0, 0, 0], *2.17 * CORNERS]), 0, "3-21g", [4, *[-1] * 4]),
    "SF6": (
        Atoms("SF6", [[0, 0, 0], *1.56 * np.eye(3), *-1.56 * np.eye(3)]),
        0,
        "3-21g",
        [6, *[-1] * 6],
    ),
    "ferrocene": (ferrocene(), 0, "3-21g", [2, *[np.nan] * 10]),
    "Fe2F5": (iron_fluoride(), 9, "3-21g", [3, -1, -1, -1, -1, 2, -1]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", MOLECULES)
def test_molecules(tmp_path, name):
    atoms, unpaired, basis, expected = MOLECULES[name]
    run = hartree_fock(tmp_path / "x.molden", atoms, 0, unpaired, basis)
    result = pmwf_mpi.localize(run, accuracy=1e-3, tolerance=1e-3)
    assert result.oxidation_states[: len(expected)] == pytest.approx(expected, nan_ok=True)


def test_crystals(localized):
    assert localized("polar_oxide").summary()["oxidation_states"] == [2, -2]
    assert localized("nickel_oxide").summary()["oxidation_states"] == [2, 2, -2, -2]
    assert localized("si_tied").summary()["oxidation_states"] == [None, None]
    assert "Si unclear" in str(localized("si_tied"))
    assert np.isnan(localized("water_lcao", bands="1:4").oxidation_states).all()

import numpy as np
import pytest
from gpaw import GPAW
from small_systems import water

import pmwf_mpi


@pytest.mark.parametrize("mode", ["fd", "pw", "lcao"])
def test_legacy_files(localized, mode):
    # Expected: the same calculation by GPAW's current code.
    old = localized(f"water_legacy_{mode}")
    new = localized(f"water_{mode}")
    assert old.channels[0].value == pytest.approx(new.channels[0].value, rel=2e-4)
    assert old.charges == pytest.approx(new.charges, abs=1e-3)


@pytest.mark.parametrize("name", ["water_fd", "sic_pw", "sic_lcao"])
def test_single_precision_files(gpw, localized, tmp_path, name):
    # Expected: the same orbitals in double precision.
    GPAW(str(gpw(name)), txt=None).write(str(tmp_path / "a.gpw"), mode="all", precision="single")
    (channel,) = pmwf_mpi.localize(tmp_path / "a.gpw").channels
    assert channel.value == pytest.approx(localized(name).channels[0].value, rel=1e-6)


@pytest.mark.parametrize("legacy", [False, True])
def test_live_calculator(localized, legacy):
    # Expected: the same calculation, read from its file.
    atoms = water()
    atoms.calc = GPAW(mode="lcao", basis="dzp", h=0.2, xc="PBE", txt=None, legacy_gpaw=legacy)
    with pytest.raises(pmwf_mpi.InputError, match="get_potential_energy"):
        pmwf_mpi.localize(atoms.calc)
    atoms.get_potential_energy()
    (channel,) = pmwf_mpi.localize(atoms.calc).channels
    assert channel.value == pytest.approx(localized("water_lcao").channels[0].value, rel=1e-4)


@pytest.mark.parametrize("objective", ["pm", "pm-resta", "boys"])
def test_channels_of_one_and_no_orbitals(localized, objective):
    # A hydrogen atom has one electron, centred on it and wholly its own: Σ Q² = 1.
    result = localized("hydrogen", objective=objective, stability=True)
    up, down = result.channels
    assert (up.orbitals, down.orbitals, result.status) == (1, 0, "converged")
    assert up.values["pm"] == pytest.approx(1, abs=2e-3)
    assert up.centres[0] == pytest.approx(result.atoms.positions[0], abs=1e-3)


def test_charges_count_all_electrons_whatever_is_localized(localized):
    # The radical is neutral, with 4 + 3 valence electrons.
    both = localized("radical")
    assert [channel.orbitals for channel in both.channels] == [4, 3]
    assert both.charges.sum() == pytest.approx(0, abs=5e-3)
    assert localized("radical", spin=1, bands="1:3").charges == pytest.approx(
        both.charges, abs=1e-5
    )


def test_orbitals_stay_with_atoms_outside_the_cell(localized):
    # The Si-C bond is √3/4 · 4.36 Å = 1.89 Å long, and its centre lies in carbon's half.
    result = localized("sic_lcao")
    distances = np.linalg.norm(result.channels[0].centres - result.atoms.positions[1], axis=1)
    assert distances.max() < 0.95


def test_smearing_and_gaps(gpw, localized):
    # Water has four valence pairs and a wide gap. Without spin, bands 5 and 6 of O2 are its
    # degenerate π* pair. Aluminium is a metal.
    assert localized("smeared").channels[0].orbitals == 4
    assert not any("gap" in text for text in localized("smeared").warnings)
    assert any("gap" in text for text in localized("oxygen", bands="0:6").warnings)
    with pytest.raises(pmwf_mpi.InputError, match="`bands`"):
        pmwf_mpi.localize(gpw("metal"))
    assert localized("metal", bands="0:1").channels[0].orbitals == 1


def test_pm_resta_warns_where_it_misleads(localized):
    # From the definition of pm-resta in docs/method.md. It misleads in a small cell with
    # k-points, and for a molecule in a small box. The chain is neither.
    assert any("sublattice" in t for t in localized("si2_k4", objective="pm-resta").warnings)
    assert any("mirror" in t for t in localized("ethylene", objective="pm-resta").warnings)
    assert not localized("chain", objective="pm-resta").warnings

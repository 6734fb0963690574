"""The ways in which large plane-wave cells save work and memory."""

import numpy as np
import pytest
from launch import localize
from reference import REFERENCE
from tile import tile

import pmwf_mpi
from pmwf_mpi.charges import plane_wave_sampler
from pmwf_mpi.integrals import slabs


def test_a_tiled_supercell_has_the_value_of_its_cell(gpw, localized, tmp_path):
    tile(gpw("si2_k4"), tmp_path / "si128.gpw")
    value = REFERENCE["si2_k4"][0]
    spread = localized("si2_k4").channel().spreads.sum()
    options = ("--memory", "30M")
    (channel,) = localize(tmp_path / "si128.gpw", tmp_path / "out", *options, ranks=2)["channels"]
    assert channel["value"] == pytest.approx(64 * value, rel=2e-4)
    assert channel["spreads"] == pytest.approx(np.full(256, spread / 4), rel=5e-3)


@pytest.mark.parametrize("name", ["water_pw", "sic_pw"])
def test_mixing_before_the_fft_changes_nothing(gpw, localized, monkeypatch, name):
    expected = localized(name).channel().value
    monkeypatch.setattr(plane_wave_sampler, "mixing_pays", lambda bands, width: True)
    assert pmwf_mpi.localize(gpw(name)).channel().value == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("objective", ["pm", "boys"])
@pytest.mark.parametrize("name", ["water_pw", "water_fd", "sic_pw", "wire"])
def test_thin_slabs_change_nothing(gpw, localized, monkeypatch, name, objective):
    expected = localized(name, objective=objective).channel()
    monkeypatch.setattr(slabs, "slab_bytes", lambda whole, spare: whole / 5)
    found = pmwf_mpi.localize(gpw(name), objective=objective).channel()
    assert found.values == pytest.approx(expected.values, rel=1e-7)
    assert np.sort(found.spreads) == pytest.approx(np.sort(expected.spreads), rel=1e-5)

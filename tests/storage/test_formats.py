"""The samples in tests/data/format1* must keep opening. Never write them anew.

Release 8d89d55 wrote format1-stopped, and the values in each continued.json: see make.py there.
"""

import json
import shutil
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from launch import localize

import pmwf_mpi
from pmwf_mpi.common.schema import Field
from pmwf_mpi.optimize import lbfgs
from pmwf_mpi.storage import schemas

DATA = Path(__file__).parents[1] / "data"
STOPPED = [
    "pm-spin",
    "pm-resta-spin",
    "boys-spin",
    "pm-kpoints",
    "pm-resta-kpoints",
    "boys-kpoints",
    "pm-gamma",
    "pm-early",
]


def block_files(folder, spin):
    """Blocks that are built again go to a file with a new name."""
    return sorted(path.name for path in folder.glob(f"blocks/*-s{spin}-*"))


def continue_as_the_release(name, tmp_path):
    """Continue a copy of a stopped run, and compare with what the release reached."""
    sample = DATA / "format1-stopped" / name
    release = json.loads((sample / "continued.json").read_text())
    folder = shutil.copytree(sample, tmp_path / name)
    result = pmwf_mpi.localize(DATA / "qe" / release["input"], folder, **release["options"])

    assert result.status == "converged"
    for channel, expected in zip(result.channels, release["channels"], strict=True):
        assert channel.resumed_from == expected["resumed_from"]
        if channel.resumed_from:
            assert block_files(folder, channel.spin) == block_files(sample, channel.spin) != []
        assert channel.value == pytest.approx(expected["value"], rel=1e-6)
        centres = np.array(expected["centres"])
        if channel.open_axes.any():  # the release used the periodic operator across vacuum too
            assert channel.centres == pytest.approx(centres, abs=0.02)
        else:
            assert channel.centres == pytest.approx(centres, abs=1e-6)
            assert channel.spreads == pytest.approx(expected["spreads"], rel=1e-6)
    return result


@pytest.mark.parametrize("name", STOPPED)
def test_the_history_of_a_stopped_run_is_read(name, tmp_path, monkeypatch):
    """With the release's preconditioner, the next steps are then the release's."""
    monkeypatch.setattr(lbfgs, "PAIR_ANGLE", np.inf)
    monkeypatch.setattr(lbfgs, "preconditioner", partial(lbfgs.preconditioner, floor=0.05))
    result = continue_as_the_release(name, tmp_path)
    release = json.loads((DATA / "format1-stopped" / name / "continued.json").read_text())
    for channel, expected in zip(result.channels, release["channels"], strict=True):
        steps = channel.resumed_from + 3
        values, gradients = np.transpose(expected["trace"][:steps])
        assert channel.trace[:steps, 0] == pytest.approx(values, rel=1e-6)
        assert channel.trace[:steps, 1] == pytest.approx(gradients, rel=1e-3, abs=1e-7)


def test_result():
    """Silicon has four bonds a cell; the sample ran two iterations on a 2×2×2 mesh."""
    result = pmwf_mpi.load(DATA / "format1")
    assert result.status == "not-converged"
    assert len(result.kpoints) == 8
    for channel in result.channels:
        assert channel.kinds == {"sigma Si-Si": 4}
        assert channel.iterations == 2
        assert np.allclose(channel.W @ channel.W.conj().swapaxes(1, 2), np.eye(4))


def test_checkpoints_and_blocks(tmp_path):
    """The command continues the sample to the value of a fresh run."""
    source = DATA / "qe/si_spin.save"
    folder = shutil.copytree(DATA / "format1", tmp_path / "out")
    (folder / "result.h5").unlink()
    found = localize(source, folder, "--accuracy", 0.01)
    assert [channel["resumed_from"] for channel in found["channels"]] == [2, 2]
    for spin in (0, 1):
        assert block_files(folder, spin) == block_files(DATA / "format1", spin) != []
    expected = pmwf_mpi.localize(source, accuracy=0.01).channel().value
    assert found["channels"][0]["value"] == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("name", STOPPED)
def test_stopped_runs_continue_as_in_the_release(name, tmp_path):
    continue_as_the_release(name, tmp_path)


def test_a_run_of_release_362ebd8(tmp_path):
    """It ran two iterations, with --accuracy 0.01. Its result has no Fermi level."""
    folder = shutil.copytree(DATA / "format1-362ebd8", tmp_path / "out")
    saved = pmwf_mpi.load(folder)
    assert saved.fermi_level is None and saved.channel().frozen_window is None
    assert saved.channel().occupations == pytest.approx(np.ones(4))
    (folder / "result.h5").unlink()
    source = DATA / "qe/si_ibz.save"
    channel = pmwf_mpi.localize(source, folder, accuracy=0.01).channel()
    assert channel.resumed_from == 2 and block_files(folder, 0) == block_files(
        DATA / "format1-362ebd8", 0
    )
    assert channel.value == pytest.approx(pmwf_mpi.localize(source, accuracy=0.01).channel().value)


def add_field(monkeypatch, record, owner, default):
    """What a later release does: give the class an attribute, and its table a field."""
    construct = owner.__init__

    def construct_with_remark(self, *arguments, remark="made today", **more):
        construct(self, *arguments, **more)
        self.remark = remark

    monkeypatch.setattr(owner, "__init__", construct_with_remark)
    tables = schemas.FORMATS[1]
    table = getattr(tables, record).extended(Field("remark", "remark", default=default))
    monkeypatch.setitem(schemas.FORMATS, 1, replace(tables, **{record: table}))


@pytest.fixture
def optional_fields(monkeypatch):
    add_field(monkeypatch, "result", pmwf_mpi.Result, default=lambda: "not recorded")
    add_field(monkeypatch, "channel", pmwf_mpi.Channel, default=lambda: "not recorded")


def test_the_result_opens_after_a_field_is_added(optional_fields):
    result = pmwf_mpi.load(DATA / "format1")
    assert result.remark == "not recorded"
    assert [channel.remark for channel in result.channels] == ["not recorded"] * 2


def test_the_checkpoints_open_after_a_field_is_added(optional_fields, tmp_path):
    folder = shutil.copytree(DATA / "format1", tmp_path / "out")
    (folder / "result.h5").unlink()
    result = pmwf_mpi.localize(DATA / "qe/si_spin.save", folder, accuracy=0.01)
    assert [channel.resumed_from for channel in result.channels] == [2, 2]


@pytest.mark.parametrize("name", STOPPED)
def test_stopped_runs_continue_after_a_field_is_added(optional_fields, name, tmp_path):
    continue_as_the_release(name, tmp_path)
    saved = pmwf_mpi.load(tmp_path / name)
    assert saved.remark == "made today"
    assert saved.channels[-1].remark == "made today"


def test_a_new_field_needs_a_default(monkeypatch):
    add_field(monkeypatch, "channel", pmwf_mpi.Channel, default=None)
    with pytest.raises(pmwf_mpi.InputError, match="damaged"):
        pmwf_mpi.load(DATA / "format1")

"""tests/data/format1 was written in format 1, and must keep opening. Never write it anew."""

import shutil

import numpy as np
import pytest
from launch import localize

import pmwf_mpi


def test_result(data):
    result = pmwf_mpi.load(data / "format1")
    assert result.status == "not-converged" and len(result.kpoints) == 8
    for channel in result.channels:
        assert channel.kinds == {"sigma Si-Si": 4} and channel.iterations == 2
        assert np.allclose(channel.W @ channel.W.conj().swapaxes(1, 2), np.eye(4))


def test_checkpoints_and_blocks(data, tmp_path):
    folder, source = shutil.copytree(data / "format1", tmp_path / "out"), data / "qe/si_spin.save"
    (folder / "result.h5").unlink()
    found = localize(source, folder, "--accuracy", 0.01)
    assert [channel["resumed_from"] for channel in found["channels"]] == [2, 2]
    assert found["log"].count("2 of 2 atoms") == 2
    expected = pmwf_mpi.localize(source, accuracy=0.01).channel().value
    assert found["channels"][0]["value"] == pytest.approx(expected, rel=1e-3)

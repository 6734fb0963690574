"""The paths of large cells, on small ones: sparse iterations, teams, waves, and W left on disk.

Expected values are those of the usual serial run, which takes none of these paths.
"""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pytest
from launch import python, summary
from projectors import ABINIT_FOLDER, UPF_FOLDER
from stages import with_numerics

import pmwf_mpi
from pmwf_mpi.common import deferred
from pmwf_mpi.objectives import lists

PROGRAMS = Path(__file__).with_name("programs.py")


def run_as_if_large(source, folder, *options, ranks, status=0):
    done = python(PROGRAMS, "as_if_large", source, folder, *options, ranks=ranks)
    assert done.returncode == status, done.stdout + done.stderr
    return summary(folder) | {"log": done.stdout}


def assert_agrees(folder, expected):
    for ours, theirs in zip(pmwf_mpi.load(folder).channels, expected.channels, strict=True):
        assert ours.value == pytest.approx(theirs.value, rel=1e-7)
        assert np.sort(ours.spreads) == pytest.approx(np.sort(theirs.spreads), rel=2e-3)
        overlap_knn = ours.W.conj().swapaxes(1, 2) @ ours.W
        assert abs(overlap_knn - np.eye(ours.orbitals)).max() < 1e-10


@pytest.mark.parametrize("ranks", [1, 3, 6, 7])
def test_sparse_iterations_end_at_the_dense_maximum(gpw, localized, tmp_path, ranks):
    assert run_as_if_large(gpw("si96"), tmp_path, ranks=ranks)["log"].count("sparse") > 3
    assert_agrees(tmp_path, localized("si96"))
    overlap_nn = pmwf_mpi.load(tmp_path).channel().W[0].T @ localized("si96").channel().W[0]
    assert abs(overlap_nn).max(axis=1).min() > 0.9999


@pytest.mark.parametrize(
    ("name", "datasets", "ranks"),
    [
        ("qe/h2o_paw.save", UPF_FOLDER, 1),
        ("qe/h2o_us.save", UPF_FOLDER, 5),
        ("qe/si_us.save", UPF_FOLDER, 3),
        ("qe/ni_so.save", UPF_FOLDER, 2),
        ("abinit/h_afm_pawo_WFK", ABINIT_FOLDER / "Pseudodojo_paw_pw_standard", 2),
    ],
)
def test_projections_on_the_grid_are_those_of_the_plane_waves(data, name, datasets, ranks):
    arguments = ("projected_on_the_grid", data / name, datasets)
    done = python("-m", "mpi4py", PROGRAMS, *arguments, ranks=ranks)
    assert done.returncode == 0, done.stderr


def test_with_whole_lists_the_sparse_model_is_exact(gpw, localized, monkeypatch):
    for name, value in (("LONGEST_LIST", 192), ("LEAST_CHARGE", -1)):
        monkeypatch.setattr(lists, name, value)
    dense = localized("si96").channel()
    sparse = with_numerics(gpw("si96"), sparse_from=0).channel()
    assert sparse.trace[:4] == pytest.approx(dense.trace[:4], rel=0.02)
    assert sparse.iterations <= dense.iterations + 1
    assert sparse.value == pytest.approx(dense.value, rel=1e-7)


def test_a_checkpoint_in_slices_continues_on_other_ranks(gpw, localized, tmp_path):
    run_as_if_large(gpw("si96"), tmp_path, "--max-iterations", 3, ranks=6, status=3)
    assert run_as_if_large(gpw("si96"), tmp_path, ranks=5)["channels"][0]["resumed_from"] == 3
    assert_agrees(tmp_path, localized("si96"))


@pytest.mark.parametrize("objective", ["pm", "boys"])
def test_spins_and_k_points_in_slices(gpw, localized, tmp_path, objective):
    """The checkpoints of the second spin hold the first one's W, and the last run copies both."""
    source, options = gpw("nickel_oxide"), ("--objective", objective, "--grid", "2x2")
    run_as_if_large(source, tmp_path, *options, "--max-iterations", 2, ranks=4, status=3)
    for _ in range(2):
        run_as_if_large(source, tmp_path, *options, ranks=4)
    for ours in pmwf_mpi.load(tmp_path).channels:
        theirs = localized("nickel_oxide", objective=objective).channel(ours.spin)
        assert ours.value == pytest.approx(theirs.value, rel=2e-5)  # as far as flat pairs allow
        assert np.allclose(ours.W.conj().swapaxes(1, 2) @ ours.W, np.eye(ours.orbitals))


def test_an_earlier_result_is_read_in_slices(gpw, localized, tmp_path):
    run_as_if_large(gpw("si96"), tmp_path / "first", ranks=1)
    run_as_if_large(gpw("si96"), tmp_path / "second", "--guess", tmp_path / "first", ranks=6)
    first, second = (pmwf_mpi.load(tmp_path / name).channel() for name in ("first", "second"))
    assert np.einsum("kbn,kbn->n", first.W, second.W).min() > 0.9999


def test_a_large_w_is_loaded_on_first_use_even_if_its_file_is_gone(data, tmp_path, monkeypatch):
    source = data / "qe/si_spin.save"
    expected = pmwf_mpi.localize(source)
    monkeypatch.setattr(deferred, "LARGE_BYTES", 100)
    results = [pmwf_mpi.localize(source), pmwf_mpi.localize(source, tmp_path / "out")]
    results.append(pmwf_mpi.load(tmp_path / "out"))
    results.append(pickle.loads(pickle.dumps(results[-1])))
    shutil.rmtree(tmp_path / "out")
    assert isinstance(results[2].channel().unloaded_W, deferred.Deferred)
    for result in results:
        for ours, theirs in zip(result.channels, expected.channels, strict=True):
            assert np.array_equal(ours.W, theirs.W)

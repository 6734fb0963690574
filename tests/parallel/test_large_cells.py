"""The paths of large cells, on small ones: sparse iterations, teams, waves, and W left on disk.

Expected values are those of the usual serial run, which takes none of these paths.
"""

import pickle
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from launch import python, summary
from projectors import ABINIT_FOLDER, UPF_FOLDER
from stages import built, ignore, planned, with_numerics

import pmwf_mpi
from pmwf_mpi.charges import basis_sampler
from pmwf_mpi.charges.amplitudes import Amplitudes
from pmwf_mpi.common import deferred
from pmwf_mpi.guess import scdm
from pmwf_mpi.guess.start import first_guess
from pmwf_mpi.objectives import lists, near
from pmwf_mpi.objectives.pipek_mezey import PipekMezey
from pmwf_mpi.optimize import sparse
from pmwf_mpi.optimize.ascent import Stopping, maximize
from pmwf_mpi.optimize.state import State
from pmwf_mpi.problem.numerics import numerics_for
from pmwf_mpi.run import restart
from pmwf_mpi.run.deadline import Stopped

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

    # The analysis has kept amplitudes, and on-site terms from near orbitals alone.
    ours, theirs = pmwf_mpi.load(tmp_path), localized("si96")
    assert ours.channel().values == pytest.approx(theirs.channel().values, rel=1e-5)
    same = abs(overlap_nn).argmax(axis=1)
    assert ours.channel().shares == pytest.approx(theirs.channel().shares[same], abs=1e-3)
    assert ours.charges == pytest.approx(theirs.charges, abs=2e-4)


@pytest.mark.parametrize("objective", ["pm", "boys"])
def test_every_other_point_gives_the_orbitals_of_all(gpw, localized, tmp_path, objective):
    """96 atoms have an accuracy just too fine for thinning, and so use all points by default."""
    expected = localized("si96_fine", objective=objective).channel()
    options = ("--objective", objective, "--accuracy", 1e-3)
    runs = [run_as_if_large(gpw("si96_fine"), tmp_path / f"{n}", *options, ranks=n) for n in (1, 8)]
    assert "every other point" in runs[0]["log"]
    alone, spread = (found["channels"][0] for found in runs)
    assert alone["values"] == pytest.approx(expected.values, rel=2e-4)
    assert spread["value"] == pytest.approx(alone["value"], rel=1e-7)
    overlap_nn = pmwf_mpi.load(tmp_path / "8").channel().W[0].T @ expected.W[0]
    assert abs(overlap_nn).max(axis=1).min() > 0.9999


def test_coarse_grids_hard_functions_and_sharp_weights_keep_all_points(gpw):
    """Every other point would cost each of these over 2e-4 of its value."""
    assert not planned(gpw("si96"), accuracy=1e-3).numerics.halves_points
    assert not planned(
        gpw("si96_fine"), accuracy=1e-3, weight="hirshfeld-gpaw"
    ).numerics.halves_points
    for name in ("radical", "water_empty", "wire"):
        space = planned(gpw(name)).orbitals.space
        assert not space.is_smooth_at(space.quadrature.halved_wavenumber)


def test_blocks_from_the_overlaps_of_a_basis_are_those_from_its_values(gpw, monkeypatch):
    values = []
    for limit in (0, 1000):
        monkeypatch.setattr(basis_sampler, "FUNCTIONS_PER_COLUMN", limit)
        values.append(pmwf_mpi.localize(gpw("si96"), accuracy=1e-3).channel().value)
    assert 0 < abs(values[1] / values[0] - 1) < 2e-6


def test_a_trial_start_that_gets_no_sparse_model_is_orthonormalized(gpw, localized, monkeypatch):
    monkeypatch.setattr(near, "HELD_CHARGE", 2)
    ours = with_numerics(gpw("si96"), sparse_from=0).channel()
    assert ours.trace[0, 0] == pytest.approx(localized("si96").channel().trace[0, 0], rel=1e-4)
    assert ours.value == pytest.approx(localized("si96").channel().value, rel=1e-7)


def test_spare_points_step_in_when_the_others_run_out(gpw, monkeypatch):
    """In double precision, since the two starts have their orbitals in different orders."""
    double = np.dtype(np.float64)
    expected = with_numerics(gpw("si96"), precision=double).channel()
    monkeypatch.setattr(scdm, "SPARE_SCDM_POINTS", 100)  # leaves one point for two orbitals
    monkeypatch.setattr(near, "HELD_CHARGE", 2)
    ours = with_numerics(gpw("si96"), precision=double, sparse_from=0).channel()
    assert ours.trace[0] == pytest.approx(expected.trace[0], rel=1e-6)


def without_and_with_model(source, folder):
    """Two objectives, and the trial orbitals of the second."""
    plan = planned(source)
    clusters = built(plan, folder)
    dense, with_model = (
        PipekMezey(plan.orbitals, Amplitudes(clusters, 1e-4, sparse_from=least), 2)
        for least in (np.inf, 0)
    )
    settings = (plan.options, plan.numerics)
    state = first_guess(plan.orbitals, plan.sets[0], clusters, with_model, *settings)
    assert state.is_trial
    return dense, with_model, state.gauge


def test_a_restart_goes_on_with_newton_steps(gpw, localized, tmp_path, monkeypatch):
    def poll(self, state, objective):
        self.save(state, objective)
        raise Stopped("a test")

    def numerics(*given):
        return replace(numerics_for(*given), sparse_from=0)

    monkeypatch.setattr("pmwf_mpi.run.plan.numerics_for", numerics)
    monkeypatch.setattr(restart.FolderRestart, "poll", poll)
    assert pmwf_mpi.localize(gpw("si96"), tmp_path).status == "stopped"
    resumed = run_as_if_large(gpw("si96"), tmp_path, ranks=3)
    assert resumed["channels"][0]["resumed_from"] > 0
    assert "sparse" in resumed["log"]
    assert_agrees(tmp_path, localized("si96"))


def test_sparse_iterations_stay_in_a_subspace(gpw, tmp_path):
    dense, with_model, trial = without_and_with_model(gpw("si96"), tmp_path)
    whole = trial.orthonormalized()
    start = whole.selected(np.arange(150))
    lines = []
    ours = maximize(with_model, State(start), Stopping(1e-5, 100), lines.append, ignore)
    theirs = maximize(dense, State(start), Stopping(1e-5, 100), ignore, ignore)
    assert any("sparse" in line for line in lines)
    assert ours.value == pytest.approx(theirs.value, rel=2e-6)
    assert abs(ours.gauge.u_qnb[0] @ whole.u_qnb[0, 150:].T).max() < 1e-4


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


def test_with_whole_lists_the_sparse_model_is_exact(gpw, tmp_path, monkeypatch):
    for name, value in (("LONGEST_LIST", 192), ("LEAST_CHARGE", -1)):
        monkeypatch.setattr(lists, name, value)
    monkeypatch.setattr(lists, "SEARCH", lists.Search(least=0))
    monkeypatch.setattr(near, "MOST_PARTNERS", 192)
    monkeypatch.setattr(sparse, "FIRST_GRADIENT", 0)
    plain, with_model, trial = without_and_with_model(gpw("si96"), tmp_path)
    settings = (Stopping(1e-5, 100), ignore, ignore)
    dense = maximize(plain, State(trial.orthonormalized()), *settings)
    ours = maximize(with_model, State(trial.orthonormalized()), *settings)
    assert np.array(ours.trace[:4]) == pytest.approx(np.array(dense.trace[:4]), rel=0.02)
    assert ours.iterations <= dense.iterations + 1
    assert ours.value == pytest.approx(dense.value, rel=1e-7)


def test_the_sparse_model_makes_trial_orbitals_nearly_those_of_loewdin(gpw, tmp_path):
    _, objective, trial = without_and_with_model(gpw("si96"), tmp_path)
    expected = objective.sparse_model(trial.orthonormalized(), is_trial=False).start.value
    errors = [
        abs(objective.sparse_model(trial, is_trial).start.value / expected - 1)
        for is_trial in (True, False)
    ]
    assert errors[0] < 0.01 < errors[1]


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

import json
import os
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest
from kill_test import kill_and_resume, rank_processes
from launch import ENVIRONMENT, command, localize, pmwf, summary

import pmwf_mpi

SLOW = ("--guess", "random", "--checkpoint-every", 0)


def flip_byte(path, fraction=0.5):
    data = bytearray(path.read_bytes())
    data[int(len(data) * fraction)] ^= 0x10
    path.write_bytes(data)


def trace(folder):
    return pmwf_mpi.load(folder).channels[0].trace


@pytest.fixture(scope="module")
def whole(gpw, tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    return folder, localize(gpw("chain"), folder, *SLOW)["channels"][0]["value"]


@pytest.fixture(scope="module")
def part(gpw, tmp_path_factory):
    folder = tmp_path_factory.mktemp("part")
    localize(gpw("chain"), folder, *SLOW, "--max-iterations", 7, status=3)
    for name in ("result.h5", "summary.json"):  # as a killed job leaves it
        (folder / name).unlink()
    return folder


@pytest.fixture
def unfinished(part, tmp_path):
    return shutil.copytree(part, tmp_path / "out")


def resumes(gpw, folder, whole, *options, **more):
    found = localize(gpw("chain"), folder, *SLOW, *options, **more)
    assert found["channels"][0]["value"] == pytest.approx(whole[1], rel=1e-7)
    assert found["channels"][0]["resumed_from"] > 0
    return found


def test_same_grid_follows_the_same_iterations(gpw, unfinished, whole):
    assert "16 of 16" in resumes(gpw, unfinished, whole)["log"]
    assert trace(unfinished) == pytest.approx(trace(whole[0]), rel=1e-12)
    assert not list(unfinished.glob("checkpoint*"))


def started(path, folder, *options, until, ranks=0):
    arguments = command("-m", "pmwf_mpi", "localize", path, "-o", folder, *options, ranks=ranks)
    job = subprocess.Popen(arguments, env=ENVIRONMENT, stdout=subprocess.PIPE, text=True)
    assert any(line.split()[:1] == [until] for line in job.stdout)
    return job


def test_screened_run_stopped_by_a_signal_follows_the_same_iterations(gpw, localized, tmp_path):
    job = started(gpw("si96"), tmp_path, until="1")
    job.send_signal(signal.SIGUSR1)
    job.communicate(timeout=60)
    assert job.returncode == 75 and summary(tmp_path)["status"] == "stopped"
    assert localize(gpw("si96"), tmp_path)["channels"][0]["resumed_from"] >= 1
    assert trace(tmp_path) == pytest.approx(localized("si96").channels[0].trace, rel=1e-12)


@pytest.mark.parametrize("ranks", [0, 2])
def test_a_stop_among_several_starts_keeps_those_tried(gpw, tmp_path, ranks):
    path, options = gpw("chain"), ("--bands", "0:24")
    whole = localize(path, tmp_path / "whole", *options)
    assert whole["log"].count("\ntrial ") == 4

    job = started(path, tmp_path / "out", *options, until="trial")
    job.send_signal(signal.SIGUSR1)
    with job.stdout as rest:
        n_left = 3 - rest.read().count("trial ")
    assert job.wait(timeout=60) == 75 and n_left > 0
    found = localize(path, tmp_path / "out", *options, ranks=ranks)
    assert found["log"].count("\ntrial ") == n_left
    assert found["channels"][0]["value"] == pytest.approx(whole["channels"][0]["value"], rel=1e-7)


def test_finished_blocks_survive_a_stop_in_the_build(gpw, localized, tmp_path):
    assert localize(gpw("si96"), tmp_path, "--time-limit", 0, status=75)["status"] == "stopped"
    found = localize(gpw("si96"), tmp_path, ranks=2)
    assert "32 of 96" in found["log"]
    assert found["channels"][0]["value"] == pytest.approx(
        localized("si96").channels[0].value, rel=1e-7
    )


def test_slurm_end_time(gpw, tmp_path):
    localize(gpw("chain"), tmp_path, status=75, env={"SLURM_JOB_END_TIME": str(int(time.time()))})
    assert "unfinished" in pmwf("info", tmp_path).stdout


@pytest.mark.parametrize("first, second", [("1x1", "3x1"), ("2x2", "1x3"), ("3x1", "2x1")])
def test_another_grid_reuses_the_blocks(gpw, tmp_path, whole, first, second):
    ranks = [int(np.prod([int(n) for n in grid.split("x")])) for grid in (first, second)]
    localize(
        gpw("chain"),
        tmp_path,
        *SLOW,
        "--max-iterations",
        5,
        "--grid",
        first,
        status=3,
        ranks=ranks[0],
    )
    assert "16 of 16" in resumes(gpw, tmp_path, whole, "--grid", second, ranks=ranks[1])["log"]


def test_finished_spin_channels_are_kept(gpw, localized, tmp_path):
    counts = [c.iterations for c in localized("radical").channels]
    localize(gpw("radical"), tmp_path, "--max-iterations", 1, status=3)
    first, again = localize(gpw("radical"), tmp_path), localize(gpw("radical"), tmp_path)
    assert [c["resumed_from"] for c in first["channels"]] == [1, 1]
    assert again["log"].count("finished already") == len(counts)
    assert again["charges"] == first["charges"]
    tighter = localize(gpw("radical"), tmp_path, "--tolerance", 1e-9)
    assert all(c["gradient"] < 1e-9 and c["resumed_from"] > 1 for c in tighter["channels"])


@pytest.mark.parametrize("damage", ["truncate", "flip", "label"])
def test_damaged_checkpoint_falls_back(gpw, unfinished, whole, damage):
    newest = max(unfinished.glob("checkpoint-*.h5"))
    if damage == "truncate":
        newest.write_bytes(newest.read_bytes()[:5000])
    else:
        flip_byte(newest if damage == "flip" else newest.with_suffix(".json"))
    assert "falling back" in resumes(gpw, unfinished, whole)["warnings"][0]


def test_no_whole_checkpoint_is_an_error(gpw, unfinished):
    for path in unfinished.glob("checkpoint-*.h5"):
        flip_byte(path)
    done = pmwf("localize", gpw("chain"), "-o", unfinished, *SLOW)
    assert done.returncode == 2 and "--overwrite" in done.stderr


@pytest.mark.parametrize("fraction", [0.001, 0.6])
def test_flipped_byte_in_a_block(gpw, unfinished, whole, fraction):
    flip_byte(next((unfinished / "blocks").glob("*.h5")), fraction)
    assert "built again" in resumes(gpw, unfinished, whole)["warnings"][0]


def test_deleted_scratch_and_clean_up(gpw, tmp_path, whole):
    scratch, folder = tmp_path / "node local", tmp_path / "out"
    options = ("--scratch", scratch, "--grid", "2x1")
    localize(gpw("chain"), folder, *SLOW, *options, "--max-iterations", 4, status=3, ranks=2)
    shutil.rmtree(scratch)
    scratch.mkdir()
    (scratch / "blocks-mine.h5").write_text("not pmwf's")
    resumes(gpw, folder, whole, *options, ranks=2)
    assert [path.name for path in scratch.iterdir()] == ["blocks-mine.h5"]


@pytest.mark.parametrize("ranks", [0, 2])
def test_full_disk_leaves_the_checkpoint_whole(gpw, unfinished, whole, ranks):
    """A limit on file size fails writes as a full disk does, and needs no root."""
    before = {path: path.read_bytes() for path in unfinished.glob("checkpoint*")}
    program = (
        "import sys, resource; from mpi4py import MPI; from pmwf_mpi.cli import main;"
        f"resource.setrlimit({resource.RLIMIT_FSIZE}, (10000, 10000)); sys.exit(main())"
    )
    arguments = command(
        "-c", program, "localize", gpw("chain"), "-o", unfinished, *SLOW, ranks=ranks
    )
    done = subprocess.run(arguments, env=ENVIRONMENT, capture_output=True, text=True, timeout=120)
    assert done.returncode == 1 and "cannot write" in done.stderr and "Traceback" not in done.stderr
    assert {path: path.read_bytes() for path in unfinished.glob("checkpoint*")} == before
    resumes(gpw, unfinished, whole)


def test_another_run_is_refused_but_a_moved_input_is_not(gpw, unfinished, tmp_path):
    with pytest.raises(pmwf_mpi.InputError, match=r"`exponent` was 2\.0 and is now 3"):
        pmwf_mpi.localize(gpw("chain"), unfinished, guess="random", exponent=3)
    with pytest.raises(pmwf_mpi.InputError, match="input has other content"):
        pmwf_mpi.localize(gpw("water_pw"), unfinished, guess="random")
    moved = shutil.copy(gpw("chain"), tmp_path / "moved")
    assert pmwf_mpi.localize(moved, unfinished, guess="random").channels[0].resumed_from == 7
    for name in ("notes.txt", "blocks/notes.txt"):
        (unfinished / name).write_text("mine")
    assert pmwf_mpi.localize(gpw("water_pw"), unfinished, overwrite=True).channels[0].orbitals == 4
    assert len(list(unfinished.rglob("notes.txt"))) == 2


def test_another_earlier_result_gets_a_warning(tmp_path):
    source = Path(__file__).parents[1] / "data/qe/c2h4_gamma.save"
    first = pmwf_mpi.localize(source, tmp_path / "first")
    other = pmwf_mpi.localize(source, objective="boys")
    pmwf_mpi.localize(source, tmp_path / "run", guess=first)
    same = pmwf_mpi.localize(source, tmp_path / "run", guess=tmp_path / "first")
    assert same.warnings == first.warnings
    with pytest.warns(pmwf_mpi.PmwfWarning, match="began from another --guess"):
        pmwf_mpi.localize(source, tmp_path / "run", guess=other)


def test_unusable_folders(gpw, tmp_path):
    (tmp_path / "summary.json").write_text("another program's")
    for options in (
        {"output": tmp_path / "summary.json" / "out"},
        {"scratch": tmp_path / "summary.json"},
        {"output": tmp_path},
    ):
        with pytest.raises(pmwf_mpi.InputError, match="another"):
            pmwf_mpi.localize(gpw("hydrogen"), **options)


def test_a_live_job_holds_the_folder_and_a_killed_one_does_not(gpw, tmp_path):
    job = started(gpw("chain"), tmp_path, until="spin")
    job.send_signal(signal.SIGSTOP)
    second = pmwf("localize", gpw("chain"), "-o", tmp_path, "--overwrite")
    job.kill()
    job.communicate()
    assert second.returncode == 2 and "in use" in second.stderr
    assert localize(gpw("chain"), tmp_path)["status"] == "converged"


def test_files_of_a_later_version_are_refused(gpw, unfinished):
    record = json.loads((unfinished / "run.json").read_text())
    (unfinished / "run.json").write_text(json.dumps(record | {"format": 99}))
    with pytest.raises(pmwf_mpi.InputError, match="Upgrade"):
        pmwf_mpi.localize(gpw("chain"), unfinished, guess="random")


@pytest.mark.parametrize("seed", range(3))
def test_killed_runs_resume(gpw, tmp_path, whole, seed):
    _, found = kill_and_resume(gpw("chain"), tmp_path, seed)
    assert found["channels"][0]["value"] == pytest.approx(whole[1], rel=1e-7)


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_at_one_rank_stops_all(gpw, tmp_path, number):
    job = started(gpw("si96"), tmp_path, until="spin", ranks=2)
    os.kill(max(rank_processes(job.pid)), number)
    job.communicate(timeout=60)
    assert job.returncode == 75 and summary(tmp_path)["status"] == "stopped"

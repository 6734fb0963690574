"""Faults of a cluster, as far as one machine can show them."""

import fcntl
import os
import shutil
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
from launch import ENVIRONMENT, MPIRUN, localize, pmwf, python, summary

import pmwf_mpi
from pmwf_mpi.storage import lock

PROGRAMS = Path(__file__).with_name("programs.py")
REQUEUE = Path(__file__).parents[2] / "jobs/requeue.sh"


@pytest.fixture
def small(data):
    return data / "qe/c2h4_gamma.save"


@pytest.mark.slow
def test_ranks_in_different_working_folders_agree(small, tmp_path):
    """Only one of them sees a result under the relative path."""
    (tmp_path / "b/out").mkdir(parents=True)
    pmwf_mpi.localize(small, tmp_path / "a/out")
    ranks = [
        ["-n", "1", "-wdir", tmp_path / name, sys.executable, "-m", "pmwf_mpi", "localize", small]
        for name in "ab"
    ]
    command = ["timeout", "100", MPIRUN, *ranks[0], "-o", "out", ":", *ranks[1], "-o", "out"]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)
    assert done.returncode == 0 and "finished already" in done.stdout, done.stderr


@pytest.mark.parametrize("name, ranks, stop_at", [("water_pw", 2, 0.6), ("water_fd", 1, 0.85)])
def test_a_stopped_pass_over_the_bands_is_continued(gpw, localized, tmp_path, name, ranks, stop_at):
    for folder, stops in (("broken", [stop_at, 2]), ("whole", [2])):
        for stop in stops:
            done = python(
                PROGRAMS, "stopped_build", gpw(name), tmp_path / folder, stop, ranks=ranks
            )
            assert done.returncode == 0, done.stderr
            assert summary(tmp_path / folder)["progressed"]
            assert bool(list(tmp_path.glob("*/blocks/*unfinished.h5"))) == (stop < 1)
    broken, whole = (summary(tmp_path / folder) for folder in ("broken", "whole"))
    assert sum(broken["work"]["bytes_read"]) < sum(whole["work"]["bytes_read"])
    expected = localized(name).channel().value
    assert broken["channels"][0]["value"] == pytest.approx(expected, rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("name, requeued", [("qe/c2h4_gamma.save", False), ("molden", True)])
def test_only_a_job_that_made_progress_is_requeued(data, tmp_path, name, requeued):
    """With no time, a pass over plane waves never begins, while a basis gets one round."""
    source = data / name
    if name == "molden":
        source = data / "nwchem/nh2_spherical_janpa.molden"
    scontrol = tmp_path / "scontrol"
    scontrol.write_text('#!/bin/sh\necho "scontrol $*"\n')
    scontrol.chmod(0o755)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])
    env = ENVIRONMENT | {"PATH": path, "PMWF_LAUNCH": "env", "SLURM_JOB_ID": "7"}
    command = [shutil.which("bash"), REQUEUE, source, tmp_path / "out", "--time-limit", "0"]
    done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=100)
    assert done.returncode == 75
    assert ("scontrol requeue 7" in done.stdout) == requeued


@pytest.mark.slow
@pytest.mark.parametrize("age, options", [(3600, []), (0, ["--time-limit", "1h"])])
def test_a_stale_end_time_does_not_stop_a_run(small, tmp_path, age, options):
    stale = {"SLURM_JOB_END_TIME": str(int(time.time()) - age)}
    assert localize(small, tmp_path, *options, env=stale)["status"] == "converged"


@pytest.mark.slow
@pytest.mark.parametrize("take", [fcntl.flock, fcntl.lockf])
def test_either_kind_of_lock_keeps_a_job_out(small, tmp_path, take):
    with (tmp_path / lock.LOCK).open("w") as file:
        take(file, fcntl.LOCK_EX)
        done = pmwf("localize", small, "-o", tmp_path)
    assert done.returncode == 2 and "in use" in done.stderr


def test_a_holder_on_another_host_is_known_by_its_beat(small, tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "HEARTBEAT", 0.2)
    stopped = threading.Event()

    def beat():
        while not stopped.wait(0.05):
            # In place, as a holder writes: an empty file means that the lock was released.
            with (tmp_path / lock.LOCK).open("r+") as file:
                file.write(f"process 1 on elsewhere, beat {time.time_ns()}")

    (tmp_path / lock.LOCK).write_text("process 1 on elsewhere, beat 0")
    heart = threading.Thread(target=beat)
    heart.start()
    try:
        with pytest.raises(pmwf_mpi.InputError, match="process 1 on elsewhere"):
            pmwf_mpi.localize(small, tmp_path)
    finally:
        stopped.set()
        heart.join()
    assert pmwf_mpi.localize(small, tmp_path).status == "converged"


@pytest.mark.slow
def test_subcommunicators_share_the_node():
    done = python("-m", "mpi4py", PROGRAMS, "alone", ranks=2)
    assert done.returncode == 0, done.stderr

"""The command line. Exit statuses, summary keys and options are those of docs/reference.md."""

import os
import pty
import subprocess

import pytest
from gpaw import GPAW
from launch import ENVIRONMENT, command, localize, pmwf

import pmwf_mpi
from pmwf_mpi.problem.options import parse_options


def refused(done, *words):
    # The reference's exit status for bad input, and one message however many ranks there are.
    assert done.returncode == 2, done.stdout + done.stderr
    assert done.stderr.count("pmwf: error:") == 1 and "Traceback" not in done.stderr
    assert all(word in done.stderr for word in words), done.stderr


@pytest.fixture(scope="module")
def finished(gpw, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run") / "a résultat"
    return folder, localize(gpw("radical"), folder)


def test_summary_log_and_result(finished):
    folder, summary = finished
    # The format is the reference's; the stages are those that the first release wrote.
    assert (summary["format"], summary["status"], summary["ranks"]) == (1, "converged", 1)
    assert set(summary["seconds"]) == {"read", "build", "guess", "optimize", "analyse"}
    # NH2 has seven valence electrons, one of them unpaired.
    counts = [(c["spin"], c["orbitals"], len(c["centres"])) for c in summary["channels"]]
    assert counts == [(0, 4, 4), (1, 3, 3)]
    assert "\r" not in summary["log"] and "build       100%" in summary["log"]
    assert pmwf_mpi.load(folder).summary() | {"log": summary["log"]} == summary


def test_info(gpw, finished):
    text = pmwf("info", gpw("chain"), "--ranks", 6).stdout
    # C8H8 has 40 valence electrons.
    assert all(word in text for word in ("C₈H₈", "20 orbital", "6 rank", "memory", "disk"))
    assert "converged" in pmwf("info", finished[0]).stdout


def test_progress_bar_on_a_terminal(gpw, tmp_path):
    ours, theirs = pty.openpty()
    arguments = command("-m", "pmwf_mpi", "localize", gpw("hydrogen"), "-o", tmp_path)
    subprocess.run(arguments, stdout=theirs, env=ENVIRONMENT, check=True, timeout=120)
    assert b"\rbuild       [#####" in os.read(ours, 4096)


def test_iteration_limit(gpw, tmp_path):
    # 3 is the reference's exit status for a run that does not converge.
    summary = localize(gpw("chain"), tmp_path, "--max-iterations", 2, status=3)
    assert summary["status"] == "not-converged"
    assert pmwf_mpi.load(tmp_path).channels[0].iterations == 2


@pytest.mark.parametrize("ranks", [0, 3])
@pytest.mark.parametrize("fault", ["missing", "empty", "truncated", "bare", "zeroed", "text"])
def test_bad_input_touches_nothing(gpw, finished, tmp_path, fault, ranks):
    path = tmp_path / "in.gpw"
    data = gpw("water_fd").read_bytes()
    middle = len(data) - 8 * 10**5  # within the orbitals, which end the file
    content = {"empty": b"", "truncated": data[:middle], "text": b"hello\n"}
    content["zeroed"] = data[: middle - 10**6] + bytes(10**6) + data[middle:]
    if fault == "bare":
        GPAW(str(gpw("water_fd")), txt=None).write(str(path))
    elif fault != "missing":
        path.write_bytes(content[fault])
    before = {p: p.read_bytes() for p in finished[0].rglob("*") if p.is_file()}
    cause = {"missing": "No such", "bare": "mode='all'", "zeroed": "norm", "text": "format"}
    done = pmwf("localize", path, "-o", finished[0], "--overwrite", ranks=ranks)
    refused(done, "in.gpw", cause.get(fault, fault))
    assert {p: p.read_bytes() for p in finished[0].rglob("*") if p.is_file()} == before


@pytest.mark.parametrize(
    "name, value",
    [
        ("exponent", "1"), ("exponent", "nan"), ("gamma", "Xx=1"), ("gamma", "-1"), ("cutoff", "0"),
        ("bands", "3:2"), ("bands", "0:99"), ("bands", "4"), ("spin", "1"), ("spin", "2"),
        ("grid", "2x2"), ("grid", "two"), ("memory", "lots"), ("tolerance", "0"), ("seed", "-1"),
        ("accuracy", "2"), ("max_iterations", "1.5"), ("objective", "er"), ("guess", "scmd"),
        ("checkpoint_every", "-1"), ("colour", "red"),
    ],
)  # fmt: skip
def test_bad_options(gpw, tmp_path, name, value):
    with pytest.raises(pmwf_mpi.InputError, match=f"{name}|{value}"):
        pmwf_mpi.localize(gpw("water_lcao"), tmp_path / "out", **{name: value})
    assert not (tmp_path / "out").exists()


def test_bad_command_line(tmp_path):
    refused(pmwf("localize", "a.gpw", ranks=2), "--output")
    refused(pmwf("localize", "a.gpw", "-o", tmp_path, "--exponent", "0.5", ranks=2), "--exponent")


def test_sizes_and_times():
    # Worked out from the units: G is 2³⁰ bytes, and times are SLURM's, where 1:30 is min:s.
    assert parse_options({"memory": "1.5G"}).memory == 3 * 2**29
    for text, seconds in [("90", 90), ("2h", 7200), ("1:30", 90), ("1-01:00:05", 90005)]:
        assert parse_options({"time_limit": text}).time_limit == seconds


def test_without_an_mpi_library(gpw, tmp_path):
    env = {"MPI4PY_LIBMPI": str(tmp_path / "missing.so"), "MPI4PY_MPIABI": ""}
    assert localize(gpw("hydrogen"), tmp_path, env=env)["ranks"] == 1

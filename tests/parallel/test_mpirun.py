"""Runs under mpirun. Unless a test says otherwise, the expected value is that of a serial run."""

import json
import os
from pathlib import Path

import h5py
import pytest
from launch import localize, pmwf, python

PROGRAMS = Path(__file__).with_name("programs.py")
THREADS = Path(__file__).with_name("threads_program.py")


def succeeds(*arguments, **more):
    done = python("-m", "mpi4py", PROGRAMS, *arguments, **more)
    assert done.returncode == 0, done.stdout + done.stderr


@pytest.mark.parametrize("ranks", [1, 2, 3, 4, 5])
def test_every_grid_gives_the_serial_value(gpw, ranks):
    names = ["sic_pw", "sic_twisted", "radical", "wire" if ranks % 2 else "hydrogen"]
    succeeds("sweep", *map(gpw, names), ranks=ranks, timeout=900)


@pytest.mark.parametrize("ranks", [2, 3, 4, 5, 6, 9])
@pytest.mark.slow
def test_products_of_spread_matrices_equal_those_of_whole_ones(ranks):
    succeeds("products", ranks=ranks)


def test_sketched_screen_finds_the_charges(gpw, tmp_path):
    succeeds("sketched", gpw("chain"), tmp_path, ranks=4)


def test_copies_of_w_are_bit_identical(gpw, tmp_path):
    succeeds("copies", gpw("sic_lcao"), tmp_path, ranks=6)


@pytest.mark.slow
def test_parallel_calculator(tmp_path):
    succeeds("live", "same.gpw", ranks=2, env={"GPAW_MPI_BACKEND": "mpi4py"}, cwd=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["same.gpw"]


def test_an_error_on_one_rank_ends_all(gpw):
    done = python(PROGRAMS, "failing", gpw("radical"), ranks=3, timeout=60)
    # 124 and 137 come from `timeout`, and mean that the other ranks hung.
    assert done.returncode not in (0, 124, 137) and "TypeError" in done.stderr


def test_opening_an_input_ends_alike_on_all_ranks():
    done = python("-m", "mpi4py", PROGRAMS, "opening", ranks=3, timeout=60)
    assert done.returncode == 0, done.stderr


def test_each_rank_stores_its_own_blocks(gpw, localized, tmp_path):
    summary = localize(gpw("chain"), tmp_path, "--grid", "2x2", "--memory", "10K", ranks=4)
    assert summary["channels"][0]["value"] == pytest.approx(
        localized("chain").channels[0].value, rel=1e-7
    )
    assert summary["log"].count("status ") == 1 and "read from disk" in summary["log"]
    held = []
    for path in (tmp_path / "blocks").glob("*.h5"):
        with h5py.File(path) as file:
            held.append([(name, k) for name in file if "factor" in name for k in file["kpoints"]])
    # The chain has 16 atoms and 3 k-points, and each pair of them is stored once.
    assert len(held) == 4
    assert sum(map(len, held)) == len(set().union(*held)) == 16 * 3


@pytest.mark.parametrize("options, ranks", [((), 3), (("--memory", "100K"), 2)])
def test_screened_single_precision_runs_agree(gpw, localized, tmp_path, options, ranks):
    value = localize(gpw("si96"), tmp_path, *options, ranks=ranks)["channels"][0]["value"]
    assert value == pytest.approx(localized("si96").channels[0].value, rel=1e-7)


@pytest.mark.parametrize("ranks, allowed", [(2, 64), (1, 64), (1, 1)])
def test_threads_do_not_oversubscribe(data, ranks, allowed):
    """docs/parallel.md: the ranks share the cores, and the environment can only lower a share."""
    share = max(len(os.sched_getaffinity(0)) // ranks, 1)
    variables = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    environment = dict.fromkeys(variables, str(allowed))
    done = python(THREADS, data / "qe/si_spin.save", ranks=ranks, env=environment)
    assert done.returncode == 0, done.stderr
    pools = json.loads(done.stdout)
    assert pools["during"] == [min(share, allowed)]
    assert pools["after"] == pools["before"]


def test_separate_worlds_are_refused(data, tmp_path):
    source = data / "qe/si_spin.save"
    done = pmwf("localize", source, "-o", tmp_path / "out", env={"SLURM_STEP_NUM_TASKS": "4"})
    assert done.returncode == 2 and "--mpi=pmi2" in done.stderr
    assert not (tmp_path / "out").exists()

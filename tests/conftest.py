"""Real GPAW calculations, each made once. PMWF_TEST_DATA names a folder that keeps them."""

import fcntl
import os
from functools import cache
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from small_systems import SMALL
from systems import SYSTEMS, run_gpaw

import pmwf_mpi


@pytest.fixture(scope="session")
def gpw(tmp_path_factory):
    """gpw(name) is the path of that system's .gpw file."""
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared
    folder = Path(os.environ.get("PMWF_TEST_DATA") or shared)
    folder.mkdir(parents=True, exist_ok=True)

    def make(name):
        build, settings = (SYSTEMS | SMALL)[name]
        with (folder / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return run_gpaw(folder / f"{name}.gpw", build(), settings)

    return make


@pytest.fixture(scope="session")
def localized(gpw):
    """localized(name, **options) is a result that tests may share but not change."""
    return cache(lambda name, **options: pmwf_mpi.localize(gpw(name), **options))


@pytest.fixture(scope="session")
def data():
    """Small outputs of other codes, beside the inputs that made them."""
    return Path(__file__).with_name("data")

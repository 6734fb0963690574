"""Real GPAW calculations, each made once. PMWF_TEST_DATA names a folder that keeps them."""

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
    folder = Path(os.environ.get("PMWF_TEST_DATA") or tmp_path_factory.mktemp("gpw"))

    def make(name):
        build, settings = (SYSTEMS | SMALL)[name]
        return run_gpaw(folder / f"{name}.gpw", build(), settings)

    return make


@pytest.fixture(scope="session")
def localized(gpw):
    """localized(name, **options) is a result that tests may share but not change."""
    return cache(lambda name, **options: pmwf_mpi.localize(gpw(name), **options))

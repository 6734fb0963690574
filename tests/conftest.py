"""The tiers of the tests, and real GPAW calculations, each made once.

PMWF_TEST_DATA names a folder that keeps the calculations from one run to the next.
"""

import fcntl
import os
from functools import cache
from pathlib import Path

os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from launch import ENVIRONMENT
from metals import METALS, ensure_metal
from small_systems import SMALL
from systems import SYSTEMS, run_gpaw

import pmwf_mpi

# The tests say where datasets are, and some need there to be none.
for variable in ("ESPRESSO_PSEUDO", "ABI_PSPDIR", "VASP_PP_PATH", "PMG_VASP_PSP_DIR"):
    os.environ.pop(variable, None)
    ENVIRONMENT.pop(variable, None)


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    """A test is quick unless it needs GPAW, starts a process, or is marked `slow` or `external`."""
    for item in items:
        markers = {marker.name for marker in item.iter_markers()}
        if "gpw" in item.fixturenames or markers & {"slow", "external"}:
            continue
        if not starts_a_process(item.function):
            item.add_marker("quick")


def starts_a_process(function):
    used = [function.__globals__.get(name) for name in function.__code__.co_names]
    return any(getattr(value, "__module__", None) == "launch" for value in used)


def fail_if_skipped(report):
    """A skip would hide that something is not tested. pytest counts an xfail as a skip too."""
    if report.skipped and not hasattr(report, "wasxfail"):
        _, _, reason = report.longrepr
        report.outcome = "failed"
        report.longrepr = f"{reason}. No test may skip: install what it needs, or deselect it."
    return report


@pytest.hookimpl(wrapper=True, tryfirst=True)
def pytest_runtest_makereport():
    report = yield
    return fail_if_skipped(report)


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    report = yield
    return fail_if_skipped(report)


@pytest.fixture(scope="session")
def gpw(tmp_path_factory):
    """gpw(name) is the path of that system's .gpw file."""
    shared = tmp_path_factory.getbasetemp()
    shared = shared.parent if "PYTEST_XDIST_WORKER" in os.environ else shared
    folder = Path(os.environ.get("PMWF_TEST_DATA") or shared)
    folder.mkdir(parents=True, exist_ok=True)

    def make(name):
        with (folder / f"{name}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            if name in METALS:
                return ensure_metal(folder, name)
            build, settings = (SYSTEMS | SMALL)[name]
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

"""The estimate against a measured peak, and refusals with advice that works."""

import re
import tracemalloc

import pytest
from launch import localize, pmwf
from stages import planned

from pmwf_mpi.common.errors import InputError
from pmwf_mpi.orbitals.bands import choose_bands, occupied_bands
from pmwf_mpi.problem.options import parse_options
from pmwf_mpi.readers import open_input
from pmwf_mpi.run.estimate import _charges_bytes, _sizes, choose_budget, estimate


def case(path, **options):
    orbitals = open_input(path)
    sets = choose_bands(orbitals, None, None)
    return orbitals, sets, parse_options(options)


def traced_peak(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def advice(pattern, *arguments):
    with pytest.raises(InputError, match="each rank needs about") as refusal:
        choose_budget(*arguments)
    return re.search(pattern, str(refusal.value))[1]


@pytest.mark.parametrize(
    "name, ranks", [("si96", 1), ("si96", 2), ("si2_k4", 1), ("benzene_fd", 1), ("benzene_fd", 2)]
)
def test_the_estimate_is_near_the_measured_peak(gpw, tmp_path, name, ranks):
    """The peak is the kernel's count of resident memory, and the disk that of the files."""
    needs = estimate(*case(gpw(name)), ranks, 2**40)
    summary = localize(gpw(name), tmp_path, ranks=ranks)
    assert needs.memory == pytest.approx(max(summary["work"]["peak_memory"]), rel=0.3)
    written = sum(path.stat().st_size for path in tmp_path.rglob("*.h5"))
    assert needs.disk == pytest.approx(written, rel=0.5)


def test_the_estimate_counts_the_making_of_the_position_matrices(gpw):
    """In a large cell that is the peak of `boys`. Here Python's own memory would hide it."""
    plan = planned(gpw("si96"), objective="boys")
    integrals = plan.integrals(plan.sets[0])
    sizes = _sizes(plan.orbitals, len(plan.sets[0]), plan.options, 1, None)
    peak = traced_peak(integrals.position_operator)
    assert integrals.operator_bytes(sizes, 0) == pytest.approx(peak, rel=0.3)


@pytest.mark.parametrize("options", [{"bands": "0:4"}, {"atoms": "0"}], ids=["bands", "atoms"])
def test_the_estimate_counts_the_charges_of_bands_that_are_not_localized(gpw, options):
    """They are the peak of such a run. Here Python's own memory would hide them."""
    plan = planned(gpw("si96"), **options)
    integrals = plan.integrals(occupied_bands(plan.orbitals, 0))
    sizes = _sizes(plan.orbitals, len(plan.sets[0]), plan.options, 1, None)
    peak = traced_peak(lambda: integrals.density(plan.options.cutoff))
    assert _charges_bytes(sizes) == pytest.approx(peak, rel=0.5)


def test_a_region_is_admitted_where_the_whole_cell_is_refused(gpw):
    available = int(estimate(*case(gpw("si96")), 1, 0).memory) - 2**16
    advice("(.)", *case(gpw("si96")), 1, available)
    choose_budget(*case(gpw("si96"), atoms="0"), 1, available)


def test_info_gives_the_disk_of_a_region(gpw, tmp_path):
    text = pmwf("info", gpw("si96"), "--atoms", "0", check=True).stdout
    localize(gpw("si96"), tmp_path, "--atoms", "0")
    written = sum(path.stat().st_size for path in tmp_path.rglob("*.h5"))
    assert float(re.search(r"disk +([\d.]+)M", text)[1]) * 2**20 == pytest.approx(written, rel=0.5)


def test_a_budget_that_is_too_large_is_refused_with_one_that_fits(gpw):
    needs = estimate(*case(gpw("ethylene")), 1, 2**30)
    available = int(needs.memory - needs.optional / 2)
    smaller = advice(r"--memory (\S+),", *case(gpw("ethylene"), memory="1G"), 1, available)
    assert choose_budget(*case(gpw("ethylene"), memory=smaller), 1, available) < 2**30


def test_too_few_ranks_are_refused_with_a_count_that_fits(gpw):
    system = case(gpw("si96"))
    available = int(estimate(*system, 1, 0).memory) - 2**20
    ranks = int(advice(r"Use (\d+) ranks", *system, 1, available))
    budget = choose_budget(*system, ranks, available)
    assert estimate(*system, ranks, budget).memory <= available


def test_a_small_allocation_is_refused_before_anything_is_written(gpw, tmp_path):
    arguments = ("localize", gpw("ethylene"), "-o", tmp_path / "out")
    done = pmwf(*arguments, env={"SLURM_MEM_PER_NODE": "50"})
    assert done.returncode == 2 and not (tmp_path / "out").exists()
    megabytes = float(re.search(r"Give each ([\d.]+)M", done.stderr)[1])
    enough = {"SLURM_MEM_PER_NODE": str(round(megabytes))}
    assert localize(gpw("ethylene"), tmp_path / "out", env=enough)["status"] == "converged"

"""--spin-orbit, Kramers pairs, and what is exported of spinors."""

import csv

import numpy as np
import pytest
import pythtb
from ase.io.cube import read_cube
from ase.units import Bohr
from browser import in_browser
from gpaw import GPAW
from gpaw.spinorbit import soc_eigenstates
from launch import localize, pmwf
from projectors import UPF_FOLDER

import pmwf_mpi
from pmwf_mpi.parallel.comm import Comm
from pmwf_mpi.problem.options import parse_options
from pmwf_mpi.readers import open_input
from pmwf_mpi.readers.band_runs import read_band_run
from pmwf_mpi.run import restart
from pmwf_mpi.run.deadline import Stopped
from pmwf_mpi.run.source import open_source

GAAS = "abinit/gaas_soo_WFK.nc"
COUPLED = {"spin_orbit": True}
SHELLS = COUPLED | {"shells": "auto"}


def assert_kramers_pairs(channel, axis):
    up, down = slice(0, None, 2), slice(1, None, 2)
    assert channel.partners.tolist() == (np.arange(channel.orbitals) ^ 1).tolist()
    assert channel.centres[up] == pytest.approx(channel.centres[down], abs=1e-3)
    assert channel.spins[up] == pytest.approx(-channel.spins[down], abs=1e-3)
    assert (channel.spins[up] @ axis > 0).all()


@pytest.mark.parametrize(
    "name, axis, angles",
    [
        ("gaas_small", "z", {}),
        ("fe_small", "1,1,0", {"theta": 90, "phi": 45}),
        ("si_lcao_reduced", "z", {}),
        ("si_fd_reduced_legacy", "z", {}),
        ("zinc", "x", {"theta": 90}),
    ],
)
def test_eigenvalues_are_gpaws_own(gpw, name, axis, angles):
    calc = GPAW(gpw(name), txt=None)
    theirs = soc_eigenstates(calc, zora=True, **angles).eigenvalues()
    with open_source(gpw(name), parse_options(COUPLED | {"spin_axis": axis}), Comm()) as orbitals:
        ours = orbitals.eigenvalues[0, orbitals.mesh.find(calc.get_bz_k_points())]
    assert ours == pytest.approx(theirs, abs=1e-4)


def test_a_band_run_gets_the_coupling_too(gpw):
    path = gpw("gaas_small").with_name("gaas_small_path.gpw")
    theirs = soc_eigenstates(GPAW(path, txt=None), zora=True).eigenvalues()
    assert read_band_run(path, np.eye(3)[2]).energies_skb[0] == pytest.approx(theirs, abs=1e-6)


def test_gallium_arsenide_has_its_split_off_band(localized):
    """The measured energy is 0.341 eV: Vurgaftman et al., J. Appl. Phys. 89, 5815 (2001)."""
    result = localized("gaas_small", **COUPLED)
    (energies,) = pmwf_mpi.hamiltonian(result).bands([0, 0, 0])
    assert energies[-1] - energies[-6:] == pytest.approx([0.341] * 2 + [0] * 4, abs=0.02)
    assert result.channel().kinds == {"sigma As-Ga": 8}
    assert_kramers_pairs(result.channel(), [0, 0, 1])
    assert abs(result.moment_vectors).max() < 1e-4 and not result.warnings


@pytest.mark.parametrize("name", ["water_pw", "water_fd", "sic_lcao", "si_pw_reduced"])
def test_light_elements_keep_their_scalar_orbitals(localized, name):
    scalar, spinors = localized(name), localized(name, **COUPLED)
    assert spinors.channel().value == pytest.approx(2 * scalar.channel().value, abs=1e-3)
    expected = np.sort(scalar.channel().spreads).repeat(2)
    assert np.sort(spinors.channel().spreads) == pytest.approx(expected, abs=2e-3)
    assert spinors.charges == pytest.approx(scalar.charges, abs=1e-4)
    assert_kramers_pairs(spinors.channel(), [0, 0, 1])


def test_cold_smearing_stays_cold(gpw):
    """Silicon's bands move by 0.03 eV at most, which is little beside the width of 0.2 eV."""
    scalar = open_input(gpw("si_cold"))
    with open_source(gpw("si_cold"), parse_options(COUPLED), Comm()) as coupled:
        assert coupled.occupations == pytest.approx(scalar.occupations.repeat(2, axis=2), abs=0.06)


def test_boys_in_a_basis(localized):
    scalar, spinors = (localized("sic_lcao", objective="boys", **more) for more in ({}, COUPLED))
    assert spinors.channel().value == pytest.approx(2 * scalar.channel().value, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("guess", ["scdm", "random", "canonical"])
def test_partners_follow_the_given_axis(data, guess):
    axis = np.array([1, -2, 2]) / 3
    result = pmwf_mpi.localize(data / GAAS, spin_axis=3 * axis, guess=guess, accuracy=1e-3)
    assert_kramers_pairs(result.channel(), axis)
    assert result.channel().spins[0::2] @ axis == pytest.approx(1, abs=0.01)


def test_a_magnet_points_along_the_axis(gpw, localized):
    collinear = localized("fe_small")
    result = localized("fe_small", spin_axis="-y", **COUPLED)
    assert result.moment_vectors[0] == pytest.approx([0, -collinear.moments[0], 0], abs=0.02)
    assert result.channel().orbitals == 18
    electrons = sum(channel.occupations.sum() for channel in collinear.channels)
    assert result.channel().occupations.sum() == pytest.approx(electrons, abs=0.01)


def z2_index(folder, n_occupied):
    """From the flow of PythTB's hybrid Wannier centres across a line, over half the zone.

    Soluyanov and Vanderbilt, Phys. Rev. B 83, 235401 (2011).
    """
    model = pythtb.w90(str(folder), "bi").model(min_hopping_norm=1e-3)
    model.ignore_position_operator_offdiagonal()
    states = pythtb.wf_array(model, [25, 25])
    for i, j in np.ndindex(25, 25):
        states.solve_on_one_point([i / 24, j / 48, 0], [i, j])
    states.impose_pbc(0, 0)
    phase_yn = np.sort(states.berry_phase(range(n_occupied), 0, contin=False, berry_evals=True))
    gap_yn = np.diff(phase_yn, append=phase_yn[:, :1] + 2 * np.pi)
    middle_y = (phase_yn + gap_yn / 2)[np.arange(25), gap_yn.argmax(axis=1)]
    before, after = middle_y[:-1, None], middle_y[1:, None]
    area_yn = np.sin(after - before) + np.sin(phase_yn[1:] - after) + np.sin(before - phase_yn[1:])
    return np.count_nonzero(area_yn < 0) % 2


def test_the_bismuth_bilayer_is_topological(localized, tmp_path):
    """Murakami, Phys. Rev. Lett. 97, 236805 (2006). Its two lowest pairs of bands are trivial."""
    result = localized("bi_small", **SHELLS)
    pmwf_mpi.write_wannier90(result, tmp_path / "bi")
    assert "spinors = true" in (tmp_path / "bi.win").read_text()
    n_occupied = round(result.channel().occupations.sum())
    assert [z2_index(tmp_path, count) for count in (n_occupied, n_occupied - 6)] == [1, 0]
    assert_kramers_pairs(result.channel(), [0, 0, 1])


def test_a_parted_pair_warns(gpw):
    result = pmwf_mpi.localize(gpw("water_lcao"), bands="0:7", **COUPLED)
    assert any("no Kramers partner" in text for text in result.warnings)


@pytest.mark.parametrize(
    "name, grid", [("gaas_small", "3x1"), ("gaas_small", "1x2"), ("sic_lcao", "2x2"), (GAAS, "2x2")]
)
def test_any_grid_gives_the_serial_result(gpw, data, tmp_path, name, grid):
    source = data / name if name == GAAS else gpw(name)
    options = ["--accuracy", "1e-4", "--spin-axis", "x"] + ["--spin-orbit"] * (name != GAAS)
    serial = localize(source, tmp_path / "serial", *options)
    ranks = int(grid[0]) * int(grid[2])
    ours = localize(source, tmp_path / "spread", *options, "--grid", grid, ranks=ranks)
    assert ours["channels"][0]["value"] == pytest.approx(serial["channels"][0]["value"], abs=1e-7)
    for key in ("centres", "spins", "partners"):
        expected = np.array(serial["channels"][0][key])
        assert ours["channels"][0][key] == pytest.approx(expected, abs=1e-3)


def test_relativistic_projections_on_three_ranks(data, tmp_path):
    options = ("--datasets", UPF_FOLDER, "--bands", "0:14", "--max-iterations", 0)
    options += ("--accuracy", "1e-3")
    serial = localize(data / "qe/ni_so.save", tmp_path / "a", *options, status=3)
    ours = localize(
        data / "qe/ni_so.save", tmp_path / "b", *options, "--grid", "1x3", ranks=3, status=3
    )
    assert ours["channels"][0]["value"] == pytest.approx(serial["channels"][0]["value"], abs=1e-7)
    assert ours["charges"] == pytest.approx([0], abs=1e-4)


@pytest.mark.parametrize("n_polls", [2, 6])
def test_a_restart_on_other_ranks(gpw, localized, tmp_path, monkeypatch, n_polls):
    """The first three polls come after the rounds of smoothing, and the rest after iterations."""
    expected = localized("bi_small", **SHELLS).channel().value
    polls = iter(range(n_polls - 1))

    def poll(self, state, objective):
        if next(polls, None) is None:
            self.save(state, objective)
            raise Stopped("a test")

    monkeypatch.setattr(restart.FolderRestart, "poll", poll)
    assert pmwf_mpi.localize(gpw("bi_small"), tmp_path, **SHELLS).status == "stopped"
    found = localize(gpw("bi_small"), tmp_path, "--spin-orbit", "--shells", "auto", ranks=2)
    assert "reused" in found["log"]
    assert found["channels"][0]["resumed_from"] == max(n_polls - 4, 0)
    assert found["channels"][0]["value"] == pytest.approx(expected, rel=1e-7)


def test_table_volumes_and_report(gpw, tmp_path):
    found = localize(gpw("water_pw"), tmp_path, "--spin-orbit", "--spin-axis", "-x")
    assert found["channels"][0]["spins"][:2] == pytest.approx(
        np.outer([-1, 1], [1, 0, 0]), abs=1e-3
    )
    with (tmp_path / "bonds.csv").open() as file:
        assert [round(float(row["sx"])) for row in csv.DictReader(file)] == [-1, 1] * 4

    pmwf("export", tmp_path, "--cube", "0", ranks=2, check=True)
    with next(tmp_path.rglob("*.cube")).open() as file:
        cube = read_cube(file)
    voxel = abs(np.linalg.det(cube["spacing"] / Bohr))
    assert cube["data"].min() >= 0
    assert cube["data"].sum() * voxel == pytest.approx(1, abs=0.1)  # less the on-site part

    result = pmwf_mpi.load(tmp_path)
    volume = result.orbital(0)
    up, down = volume.components
    assert volume.values * Bohr**3 == pytest.approx(cube["data"], abs=1e-5)
    assert down == pytest.approx(-up, abs=5e-3)

    index = np.argwhere(volume.values > volume.isovalue / 4)[::5]
    points = (volume.origin + index @ volume.axes - result.channel().centres[0]).tolist()
    script = f"""const {{ shape, origin, steps, values }} = gridOf(orbitals["0-0"]);
    return {points}.map((point) => {{
        const [i, j, k] = [0, 1, 2].map((v) => Math.round((point[v] - origin[v]) / steps[v][v]));
        return values[(i * shape[1] + j) * shape[2] + k];
    }});"""
    (sampled,) = pmwf_mpi.write_report(result, tmp_path / "sampled.html")
    result.provenance = type(result.provenance)(**vars(result.provenance) | {"input_path": None})
    (fitted,) = pmwf_mpi.write_report(result, tmp_path / "fitted.html")
    for page in (sampled, fitted):
        drawn = np.array(in_browser(page.read_text(), script, tmp_path))
        assert drawn.mean() == pytest.approx(np.sqrt(volume.values[tuple(index.T)]).mean(), rel=0.1)
        assert np.corrcoef(drawn**2, volume.values[tuple(index.T)])[0, 1] > 0.85


def test_orbitals_are_rebuilt_from_a_stored_axis(gpw):
    """The axis has negative zeros. A spin against z has no upper component."""
    result = pmwf_mpi.localize(gpw("water_lcao"), spin_axis=-np.eye(3)[2], **COUPLED)
    up, down = result.orbital(0).components
    assert abs(up).max() < 0.01 * abs(down).max()


def test_an_earlier_result_is_continued(gpw, localized):
    first = localized("gaas_small", **COUPLED)
    second = pmwf_mpi.localize(gpw("gaas_small"), guess=first, spin_axis="x", **COUPLED)
    assert second.channel().centres == pytest.approx(first.channel().centres, abs=1e-3)
    assert abs(second.channel().spins[:, 0]) == pytest.approx(1, abs=0.01)
    assert second.channel().iterations < first.channel().iterations


def test_refusals(gpw, data, localized, tmp_path):
    scalar = localized("water_pw")
    for source, options, message in [
        (data / "qe/sic_ibz.save", COUPLED, "is for GPAW"),
        (data / GAAS, COUPLED, "spinors already"),
        (gpw("excited"), COUPLED, "one Fermi level"),
        (gpw("metal"), COUPLED, "at least 8 bands, and there are 4"),
        (data / GAAS, {"spin": 1}, "one channel"),
        (gpw("water_pw"), COUPLED | {"guess": scalar}, "cannot start each other"),
    ]:
        with pytest.raises(pmwf_mpi.InputError, match=message):
            pmwf_mpi.localize(source, **options)
    with pytest.raises(pmwf_mpi.InputError, match="different inputs"):
        pmwf_mpi.compare(scalar, localized("water_pw", **COUPLED))
    pmwf_mpi.localize(gpw("hydrogen"), tmp_path)
    with pytest.raises(pmwf_mpi.InputError, match="spin_orbit` was False"):
        pmwf_mpi.localize(gpw("hydrogen"), tmp_path, **COUPLED)


@pytest.mark.parametrize("bad", ["w", "0,0,0", "1,2", "1,nan,0", [1, 0, 0, 0], 1])
def test_bad_axes(bad):
    with pytest.raises(pmwf_mpi.InputError, match="spin-axis"):
        parse_options({"spin_axis": bad})

"""Orbitals from entangled bands. Bands are held against GPAW's direct ones on a path."""

import csv

import numpy as np
import pytest
from launch import localize, pmwf
from metals import eta_2

import pmwf_mpi
from pmwf_mpi.orbitals.shells import valence_shells
from pmwf_mpi.problem import numerics
from pmwf_mpi.problem.options import parse_options
from pmwf_mpi.properties.paths import places_on_path
from pmwf_mpi.readers import open_input
from pmwf_mpi.readers.band_runs import read_band_run
from pmwf_mpi.run import restart
from pmwf_mpi.run.deadline import Stopped

pytestmark = pytest.mark.filterwarnings("ignore::pmwf_mpi.PmwfWarning")


def assert_keeps_the_frozen_states(result):
    """On the mesh, each of the input's energies in the window is one of the model's."""
    for channel in result.channels:
        ours_kn = pmwf_mpi.hamiltonian(result, channel.spin).bands(result.kpoints)
        low, high = channel.frozen_window
        k, b = np.nonzero((channel.eigenvalues >= low) & (channel.eigenvalues <= high))
        assert abs(ours_kn[k] - channel.eigenvalues[k, b, None]).min(axis=1).max() < 1e-6
        overlap_knn = channel.W.conj().swapaxes(1, 2) @ channel.W
        assert abs(overlap_knn - np.eye(channel.orbitals)).max() < 1e-10


@pytest.mark.parametrize(
    "name, n_orbitals, electrons",
    [("al_small", 4, 3), ("na_small", 7, 7), ("graphene_small", 8, 8), ("fe_small", 9, 8)],
)
def test_a_metal_needs_no_options(gpw, localized, name, n_orbitals, electrons):
    result = localized(name)
    assert result.status == "converged"
    assert_keeps_the_frozen_states(result)
    fermi = np.load(gpw(name).with_name(f"{name}_path.npz"))["fermi"]
    assert result.fermi_level == pytest.approx(fermi, abs=1e-3)
    filled = np.mean([channel.occupations.sum() for channel in result.channels])
    assert 2 * filled == pytest.approx(electrons, abs=1e-3)
    assert result.charges == pytest.approx(0, abs=2e-3)
    for channel in result.channels:
        assert channel.orbitals == n_orbitals
        true = eta_2(result, gpw(name), channel.spin)
        # The factor is 3 at steps of 0.2/Å, in docs/validation.md. These are up to 0.8/Å.
        assert true / 3 < channel.interpolation_error < 4 * true
        warned = any(
            f"spin {channel.spin}: the interpolation is poor" in w for w in result.warnings
        )
        assert warned == (channel.interpolation_error > 0.02)
    with pytest.raises(pmwf_mpi.InputError):
        pmwf_mpi.dipoles(result)


def test_graphene_has_sigma_and_pi_apart(gpw, localized):
    """Its π band is half full, and its atoms are equivalent."""
    result = localized("graphene_small")
    channel = result.channel()
    assert eta_2(result, gpw("graphene_small")) < 0.04
    assert channel.real and channel.kinds == {"atomic pi C": 2, "atomic sigma C": 6}
    pi_n = channel.pi_fractions > 0.99
    assert pi_n.sum() == 2 and channel.pi_fractions[~pi_n].max() < 0.01
    assert channel.occupations[pi_n] == pytest.approx(0.5, abs=1e-3)
    assert np.ptp(channel.energies[pi_n]) < 2e-3 and np.ptp(channel.energies[~pi_n]) < 0.02


def test_semicore_states_are_a_set_of_their_own(localized):
    """Sodium's dataset has the 2p shell, which makes the three lowest bands."""
    channel = localized("na_small").channel()
    core_n = np.array(channel.labels) == "core Na"
    assert core_n.sum() == 3
    assert abs(channel.W[:, 3:, core_n]).max() < 1e-6 > abs(channel.W[:, :3, ~core_n]).max()


def test_iron_has_its_moment_in_the_d_shell(gpw, localized):
    result = localized("fe_small")
    f_skb = open_input(gpw("fe_small")).occupations
    moment = (f_skb[0] - f_skb[1]).sum(axis=1).mean()
    assert result.moments == pytest.approx([moment], abs=1e-3)
    up, down = (c.occupations[np.array(c.labels) == "atomic d Fe"] for c in result.channels)
    assert len(up) == len(down) == 5
    assert up.sum() - down.sum() == pytest.approx(moment, abs=0.3)


def test_some_shells_and_a_window(localized):
    """Iron's d shell alone; and the lowest band of sodium, which the outer window singles out."""
    result = localized("fe_small", shells="Fe=d", spin=0)
    assert result.channel().kinds == {"atomic d Fe": 5}
    assert_keeps_the_frozen_states(result)
    result = localized("na_small", outer_window="-5:3.5", frozen_window="-5:0")
    assert result.channel().frozen_window[1] == pytest.approx(result.fermi_level)
    assert result.channel().orbitals in (1, 4)
    assert_keeps_the_frozen_states(result)


def test_conduction_bands_of_an_insulator(gpw):
    """From an atomic basis on a reduced mesh. Silicon fills half of each sp³ hybrid."""
    result = pmwf_mpi.localize(gpw("si_conduction"), shells="auto")
    energy_kb = result.channel().eigenvalues
    assert result.channel().frozen_window[1] == pytest.approx(energy_kb[:, 4].min() + 2)
    assert result.channel().occupations == pytest.approx(np.full(8, 0.5), abs=0.01)
    assert_keeps_the_frozen_states(result)


def test_a_supercell_at_gamma(gpw):
    result = pmwf_mpi.localize(gpw("al16"))
    channel = result.channel()
    assert result.status == "converged" and channel.interpolation_error is None
    assert np.bincount(channel.main_atoms[:, 0]).tolist() == [4] * 16
    assert 2 * channel.occupations.sum() == pytest.approx(48, abs=1e-3)
    assert_keeps_the_frozen_states(result)


@pytest.mark.parametrize("name", ["al16", "al_small"])
def test_single_precision_keeps_the_frozen_states(gpw, localized, monkeypatch, name):
    """Rounding must not grow in the smoothing. Coarse meshes would let it grow fastest."""
    expected = localized(name).channel()
    monkeypatch.setattr(numerics, "LARGE_ENTANGLED", 0)
    result = pmwf_mpi.localize(gpw(name))
    channel = result.channel()
    low, high = channel.frozen_window
    frozen_kb = (channel.eigenvalues >= low) & (channel.eigenvalues <= high)
    assert (abs(channel.W) ** 2).sum(axis=2)[frozen_kb] == pytest.approx(1, abs=1e-10)
    assert channel.value == pytest.approx(expected.value, rel=1e-4)


@pytest.mark.parametrize(
    "name, options, message",
    [
        ("metal", {}, r"Ask the DFT code for \d+ bands"),
        ("al_small", {"frozen_window": ":20"}, "Narrow it"),
        ("al_small", {"frozen_window": "-5:2", "outer_window": "-3:9"}, "must lie within"),
        ("al_small", {"outer_window": "-60:-50"}, "no band"),
        ("al_small", {"shells": "Cu=d"}, "does not contain"),
        ("al_small", {"shells": "auto", "atoms": "0"}, "`atoms` cannot"),
    ],
)
def test_refusals(gpw, name, options, message):
    with pytest.raises(pmwf_mpi.InputError, match=message):
        pmwf_mpi.localize(gpw(name), **options)


def test_bands_that_cut_through_entangled_ones_warn(data):
    result = pmwf_mpi.localize(data / "qe/si_conduction.save", bands="0:6", max_iterations=0)
    assert any("--shells" in text for text in result.warnings)
    assert not any(
        "--shells" in w for w in pmwf_mpi.localize(data / "qe/si_conduction.save").warnings
    )


@pytest.mark.parametrize("name, grid", [("na_small", "2x1"), ("na_small", "1x3"), ("al16", "1x2")])
def test_any_grid_gives_the_serial_result(gpw, localized, tmp_path, name, grid):
    localize(gpw(name), tmp_path, "--grid", grid, ranks=int(grid[0]) * int(grid[2]))
    ours, serial = pmwf_mpi.load(tmp_path).channel(), localized(name).channel()
    assert ours.value == pytest.approx(serial.value, rel=1e-7)
    assert np.sort(ours.energies) == pytest.approx(np.sort(serial.energies), abs=1e-3)


@pytest.mark.parametrize("n_polls", [1, 3, 6])
def test_both_stages_restart(gpw, localized, tmp_path, monkeypatch, n_polls):
    """The first three polls come after the rounds of smoothing, and the rest after iterations."""
    polls = []

    def poll(self, state, objective):
        polls.append(state.smoothed_rounds)
        if len(polls) == n_polls:
            self.save(state, objective)
            raise Stopped("a test")

    monkeypatch.setattr(restart.FolderRestart, "poll", poll)
    stopped = pmwf_mpi.localize(gpw("al_small"), tmp_path).summary()
    assert stopped["status"] == "stopped" and stopped["progressed"]
    assert polls[-1] == (n_polls if n_polls <= 3 else None)
    (found,) = localize(gpw("al_small"), tmp_path, ranks=2)["channels"]
    assert found["resumed_from"] == max(n_polls - 4, 0)
    assert found["value"] == pytest.approx(localized("al_small").channel().value, rel=1e-7)


def test_an_earlier_result_is_continued(gpw, localized):
    first = localized("na_small")
    second = pmwf_mpi.localize(gpw("na_small"), guess=first, weight="hirshfeld-gpaw")
    overlap_n = np.einsum("kbn,kbn->n", first.channel().W.conj(), second.channel().W)
    assert overlap_n.real.min() / len(first.kpoints) > 0.95


def test_table_bands_and_export(gpw, tmp_path):
    source = gpw("al_small")
    found = localize(source, tmp_path)
    assert "occupation" in found["log"] and "meV" in found["log"]
    with (tmp_path / "bonds.csv").open() as file:
        occupations = [float(row["occupation"]) for row in csv.DictReader(file)]
    assert sum(occupations) == pytest.approx(1.5, abs=1e-3)

    pmwf("bands", tmp_path, "--path", "GXWLGK", check=True)
    plain = (tmp_path / "bands.png").read_bytes()
    direct = source.with_name("al_small_path.gpw")
    pmwf("bands", tmp_path, "--path", "GXWLGK", "--dft", direct, check=True)
    assert (tmp_path / "bands.png").read_bytes() != plain
    done = pmwf("bands", tmp_path, "--dft", gpw("na_small"))
    assert done.returncode == 2 and "another cell" in done.stderr

    pmwf("export", tmp_path, "--wannier90", tmp_path / "al", check=True)
    w_kbn = pmwf_mpi.load(tmp_path).channel().W
    header = (tmp_path / "al_u_dis.mat").read_text().splitlines()[1]
    assert list(map(int, header.split())) == [len(w_kbn), 4, w_kbn.shape[1]]


@pytest.mark.parametrize(
    "name", ["qe/si_ibz.save", "abinit/sic_ibzo_WFK.nc", "abinit/si_ibz_fortrano_WFK"]
)
def test_a_band_run_has_the_energies_that_the_reader_finds(data, name):
    run, orbitals = read_band_run(data / name), open_input(data / name)
    found_k = orbitals.mesh.find(run.kpoints_kc)
    assert run.energies_skb == pytest.approx(orbitals.eigenvalues[:, found_k])
    assert run.cell_cv == pytest.approx(orbitals.cell)


def test_points_are_found_on_a_path():
    """The path goes there and back, and then jumps."""
    path_kv = np.array([[0, 0, 0], [1, 0, 0], [0, 0, 0], [0, 2, 0], [0, 2, 1.0]])
    points_xv = np.array([[0.25, 0, 0], [1, 0, 0], [0, 1, 0], [0, 2, 0.5]])
    found, distance = places_on_path(points_xv, path_kv, np.array([0, 1, 2, 2, 3.0]))
    assert found.tolist() == [0, 0, 1, 3] and distance == pytest.approx([0.25, 1.75, 1, 2.5])


def test_shells_of_the_elements():
    expected = {1: "s", 11: "sp", 20: "spd", 29: "spd", 31: "sp", 58: "spdf", 74: "spd", 82: "sp"}
    assert {number: valence_shells(number) for number in expected} == expected


@pytest.mark.parametrize(
    "name, bad",
    [("shells", "Cu=ss"), ("shells", "Cu=x"), ("shells", "Cu="), ("shells", "Xx=s")]
    + [("frozen_window", text) for text in ("2", "2:1", "nan:1", "a:b", "1:2:3")],
)
def test_bad_values(name, bad):
    with pytest.raises(pmwf_mpi.InputError, match="cannot be"):
        parse_options({name: bad})

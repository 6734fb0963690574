import os
import re
import shutil
import subprocess

import numpy as np
import pytest
from ase.geometry import find_mic
from ase.io.cube import read_cube
from ase.io.xsf import read_xsf
from ase.units import Bohr
from launch import pmwf

import pmwf_mpi


def read_back(path):
    with path.open() as file:
        if path.suffix == ".cube":
            cube = read_cube(file)
            steps = cube["atoms"].cell.array / np.array(cube["data"].shape)[:, None]
            return cube["data"] / Bohr**1.5, cube["origin"], steps, cube["atoms"]
        values, origin, spans, atoms = read_xsf(file, read_data=True)
        return values, origin, np.array(spans) / (np.array(values.shape)[:, None] - 1), atoms


@pytest.mark.parametrize("name", ["bn2", "si2_k4", "ethylene_across", "wire", "molden"])
def test_files_have_their_centroid_at_the_centre(gpw, data, tmp_path, name):
    source = data / "nwchem/sih4_ecp_janpa.molden" if name == "molden" else gpw(name)
    result = pmwf_mpi.localize(source, tmp_path, accuracy=1e-3)
    channel = result.channel()
    assert pmwf("export", tmp_path, "--cube", "--xsf", "0", ranks=2).returncode == 0
    paths = [*tmp_path.glob("*.cube"), *tmp_path.glob("*.xsf")]
    assert len(paths) == channel.orbitals + 1
    for path in paths:
        values, origin, steps, atoms = read_back(path)
        density, n = values**2, int(path.stem[-4:])
        index = np.tensordot(np.indices(values.shape), density, axes=3) / density.sum()
        assert origin + index @ steps == pytest.approx(channel.centres[n], abs=0.03)
        assert density.sum() * abs(np.linalg.det(steps)) == pytest.approx(
            1, abs=0.15
        )  # no PAW terms
        level = float(re.search(r"isovalue (\S+)", path.read_text()[:300])[1])
        level /= Bohr**1.5 if path.suffix == ".cube" else 1
        assert density[abs(values) >= level].sum() / density.sum() == pytest.approx(0.75, abs=0.02)
        offsets = (atoms.positions[:, None] - result.atoms.positions).reshape(-1, 3)
        distances = find_mic(offsets, result.atoms.cell, result.atoms.pbc)[1].reshape(
            len(atoms), -1
        )
        assert distances.min(axis=1).max() < 1e-4
        assert np.sort(np.linalg.norm(atoms.positions - channel.centres[n], axis=1))[1] < 1.5


@pytest.fixture(scope="module")
def reported(gpw, tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    source = shutil.copy(gpw("ethylene"), folder / "<img src=x onerror=alert(1)>$table.gpw")
    pmwf_mpi.localize(source, folder)
    assert pmwf("report", folder, "--png", ranks=2).returncode == 0
    return folder, (folder / "report.html").read_text()


def test_report_is_escaped_and_self_contained(reported):
    folder, html = reported
    assert "<img" not in html and "&lt;img" in html
    assert html.count("<canvas>") == 3 and not re.search(r"""(src|href)=["']?http""", html)
    assert (folder / "gallery.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_report_draws_in_a_browser(reported, tmp_path):
    (tmp_path / "report.html").write_text(reported[1])
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking"
    flags += " disable-component-update disable-sync dump-dom enable-logging=stderr"
    flags += " no-sandbox" * (os.geteuid() == 0)
    command = [
        "chromium",
        *(f"--{flag}" for flag in flags.split()),
        f"--user-data-dir={tmp_path / 'user'}",
    ]
    done = subprocess.run(
        [*command, (tmp_path / "report.html").as_uri()], capture_output=True, text=True, timeout=120
    )
    assert "CONSOLE" not in done.stderr
    assert [int(n) > 300 for n in re.findall(r'data-triangles="(\d+)"', done.stdout)] == [True] * 3


def test_a_moved_or_wrong_input(gpw, tmp_path):
    source = shutil.copy(gpw("water_lcao"), tmp_path / "water.gpw")
    pmwf_mpi.localize(source, tmp_path)
    source.unlink()
    assert "--input" in pmwf("export", tmp_path, "--cube").stderr
    assert "no pictures" in pmwf("report", tmp_path).stdout
    assert "not the input" in pmwf("export", tmp_path, "--cube", "--input", gpw("water_pw")).stderr
    assert "no list" in pmwf("export", tmp_path, "--cube", "9", "--input", gpw("water_lcao")).stderr
    assert (
        pmwf("export", tmp_path, "--cube", "1-2", "--input", gpw("water_lcao")).stdout.count(
            ".cube"
        )
        == 2
    )

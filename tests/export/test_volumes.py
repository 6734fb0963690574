import re
import shutil

import numpy as np
import pytest
from ase.geometry import find_mic
from ase.io.cube import read_cube
from ase.io.xsf import read_xsf
from ase.units import Bohr
from launch import pmwf

import pmwf_mpi


def read_back(path):
    """Values, origin, steps and atoms in Å, by ASE's readers."""
    with path.open() as file:
        if path.suffix == ".cube":
            cube = read_cube(file)
            steps = cube["atoms"].cell.array / np.array(cube["data"].shape)[:, None]
            return cube["data"] / Bohr**1.5, cube["origin"], steps, cube["atoms"]
        values, origin, spans, atoms = read_xsf(file, read_data=True)
        return values, origin, np.array(spans) / (np.array(values.shape)[:, None] - 1), atoms


def stated_isovalue(path):
    level = float(re.search(r"isovalue (\S+)", path.read_text()[:300])[1])
    if path.suffix == ".cube":
        return level / Bohr**1.5
    return level


@pytest.mark.parametrize("name", ["bn2", "si2_k4", "ethylene_across", "wire", "molden"])
def test_files_have_their_centroid_at_the_centre(gpw, data, tmp_path, name):
    source = data / "nwchem/sih4_ecp_janpa.molden" if name == "molden" else gpw(name)
    result = pmwf_mpi.localize(source, tmp_path, accuracy=1e-3)
    channel = result.channel()
    assert pmwf("export", tmp_path, "--cube", "--xsf", "0", ranks=2).returncode == 0
    paths = [*tmp_path.glob("*.cube"), *tmp_path.glob("*.xsf")]
    assert len(paths) == channel.orbitals + 1  # every cube, and one XSF file
    for path in paths:
        values, origin, steps, atoms = read_back(path)
        density = values**2
        centre = channel.centres[int(path.stem[-4:])]

        # The result's centre comes from the position operator, and not from these values.
        index = np.tensordot(np.indices(values.shape), density, axes=3) / density.sum()
        assert origin + index @ steps == pytest.approx(centre, abs=0.03)
        # An orbital is normalized, but the files lack the PAW terms.
        norm = density.sum() * abs(np.linalg.det(steps))
        assert norm == pytest.approx(1, abs=0.15)
        # The file's own comment promises 75 %.
        enclosed = density[abs(values) >= stated_isovalue(path)].sum()
        assert enclosed / density.sum() == pytest.approx(0.75, abs=0.02)

        # Each atom in the file is an image of one in the input.
        offsets = (atoms.positions[:, None] - result.atoms.positions).reshape(-1, 3)
        _, distances = find_mic(offsets, result.atoms.cell, result.atoms.pbc)
        assert distances.reshape(len(atoms), -1).min(axis=1).max() < 1e-4
        # Both atoms of the bond are there; the longest bond, Si-Si, has 2.35 Å.
        from_centre = np.sort(np.linalg.norm(atoms.positions - centre, axis=1))
        assert from_centre[1] < 1.5


def test_a_moved_or_wrong_input(gpw, tmp_path):
    source = shutil.copy(gpw("water_lcao"), tmp_path / "water.gpw")
    pmwf_mpi.localize(source, tmp_path)
    source.unlink()
    assert "--input" in pmwf("export", tmp_path, "--cube").stderr
    assert "no pictures" in pmwf("report", tmp_path).stdout
    assert "not the input" in pmwf("export", tmp_path, "--cube", "--input", gpw("water_pw")).stderr
    right = ("--input", gpw("water_lcao"))
    # Water has four orbitals, and the range 1-2 includes its end.
    assert "no list" in pmwf("export", tmp_path, "--cube", "9", *right).stderr
    assert pmwf("export", tmp_path, "--cube", "1-2", *right).stdout.count(".cube") == 2

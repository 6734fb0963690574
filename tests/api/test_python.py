"""What a script or a notebook can do with a result."""

import pickle
import pydoc
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import molecule
from launch import pmwf, python
from molecules import hartree_fock, turned

import pmwf_mpi
from pmwf_mpi.crystal.chemistry import formula, shown_kind

EXAMPLES = Path(__file__).parents[2] / "examples"


def assert_is_normalized_at(volume, centre):
    density = volume.values**2 * abs(np.linalg.det(volume.axes))
    points = volume.origin + np.indices(density.shape).reshape(3, -1).T @ volume.axes
    assert density.sum() == pytest.approx(1, abs=0.08)  # a pseudo-orbital lacks its on-site part
    assert density.ravel() @ points / density.sum() == pytest.approx(centre, abs=0.04)


@pytest.mark.slow
def test_orbitals_of_a_live_calculator():
    from gpaw import GPAW

    atoms = molecule("CH4", vacuum=2.5)
    atoms.calc = GPAW(mode="lcao", basis="sz(dzp)", h=0.25, txt=None, symmetry="off")
    atoms.get_potential_energy()
    result = pmwf_mpi.localize(atoms.calc)
    assert_is_normalized_at(result.orbital(1), result.channel().centres[1])
    assert str(result.with_centres().symbols) == "CH4X4"
    assert pickle.loads(pickle.dumps(result)).channel().value == result.channel().value
    atoms.positions[0, 0] += 0.05
    atoms.get_potential_energy()
    with pytest.raises(pmwf_mpi.InputError, match="other orbitals by now"):
        result.orbital(1)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["H2O", "NH2"])
def test_a_pyscf_object_gets_its_coefficients_back(tmp_path, name):
    run = hartree_fock(tmp_path / "unused", *turned(name), basis="6-31g")
    result = pmwf_mpi.localize(run)
    assert run.energy_tot(run.make_rdm1(result.mo_coeff, run.mo_occ)) == pytest.approx(
        run.e_tot, abs=1e-8
    )
    for channel in result.channels:
        c = np.reshape(result.mo_coeff, (-1, run.mol.nao, run.mol.nao))[
            channel.spin, :, : channel.orbitals
        ]
        centres = np.einsum("mn,vml,ln->nv", c, run.mol.intor("int1e_r"), c) * 0.529177
        assert centres == pytest.approx(channel.centres, abs=1e-3)
    assert_is_normalized_at(result.orbital(-1), result.channel().centres[-1])
    assert pmwf_mpi.write_molden(result, tmp_path / "out.molden")[0].stat().st_size


def test_printing_help_and_names(data, tmp_path):
    result = pmwf_mpi.localize(data / "molden/water_minimal.molden", tmp_path, accuracy=1e-2)
    for text in (str(result), result._repr_html_()):
        assert "H₂O" in text and "sigma O-H" in text and "eV" in text
    assert "sigma H-O" in result.channel().kinds
    assert pmwf_mpi.dipoles(tmp_path).dipole == pytest.approx(pmwf_mpi.dipoles(result).dipole)
    assert pmwf_mpi.compare(tmp_path, result).r_max < 1e-10
    assert set(dir(pmwf_mpi)) == set(pmwf_mpi.__all__)
    assert "write_molden(" in pydoc.plain(pydoc.render_doc(pmwf_mpi))
    assert "frozen_core" in pydoc.plain(pydoc.render_doc(pmwf_mpi.localize))
    with pytest.raises(pmwf_mpi.InputError, match="`max_iterations` cannot be"):
        pmwf_mpi.localize(tmp_path, max_iterations=-1)
    with pytest.raises(pmwf_mpi.InputError, match="a/--b"):
        pmwf_mpi.localize("a/--b")


def test_the_log_ends_with_what_to_do_next(data, tmp_path):
    done = pmwf("localize", data / "qe/si_ibz.save", "-o", tmp_path / "a b", "--accuracy", 1e-2)
    written, following = done.stdout.splitlines()[-2:]
    assert "result.h5" in written and following.endswith(f"pmwf report '{tmp_path}/a b'")
    pmwf("report", tmp_path / "a b", "-o", tmp_path / "page.html", check=True)
    pmwf("bands", tmp_path / "a b", "-o", tmp_path / "plots/si.png", check=True)
    assert all((tmp_path / name).exists() for name in ("page.html", "plots/si.png", "plots/si.dat"))


def test_formulas():
    formulas = {
        "ClNa": "NaCl",
        "F6S": "SF₆",
        "H3N": "NH₃",
        "OH2": "H₂O",
        "O3VSr": "SrVO₃",
        "ClH3C": "CH₃Cl",
    }
    assert {text: formula(Atoms(text).symbols) for text in formulas} == formulas
    kinds = {"sigma H-O": "sigma O-H", "pi* O-Si": "pi* Si-O", "lone pair Cl": "lone pair Cl"}
    assert {kind: shown_kind(kind) for kind in kinds} == kinds


@pytest.mark.slow
def test_self_interaction_example(tmp_path):
    """From our orbitals, the correction starts lower than from the canonical ones."""
    done = python(EXAMPLES / "self_interaction.py", cwd=tmp_path, check=True)
    energies = {line.split()[0]: float(line.split()[1]) for line in done.stdout.splitlines()}
    assert energies["localized"] < energies["canonical"] - 0.1

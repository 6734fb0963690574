"""Spinor runs of each code. The input that made each sample lies beside it in tests/data."""

import re
import shutil

import numpy as np
import pytest
from projectors import ABINIT_FOLDER, UPF_FOLDER
from scipy.linalg import expm
from small_systems import TILTED
from write_wavecar import write_wavecar

import pmwf_mpi
from pmwf_mpi.readers import open_input
from pmwf_mpi.readers.datasets.upf import read_upf

PAULI = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# The directions of the three spins of the triangles.
OUTWARDS = np.array([[2, 0, 0], [-1, np.sqrt(3), 0], [-1, -np.sqrt(3), 0]]) / 2


def total(result):
    return sum(channel.value for channel in result.channels)


def directions(vectors):
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def assert_same_occupied_space(first, second):
    """At each k, the overlaps of two orthonormal bases of one space have singular values of 1."""
    a, b = open_input(first), open_input(second)
    assert len(a.origin.kpoints_xc) < len(b.origin.kpoints_xc) == len(a.mesh)
    bands = slice(0, round(a.occupations[0, 0].sum()))
    for k in range(len(a.mesh)):
        ours, theirs = (
            o.read(0, k, bands).coefficients[:, :, np.lexsort(o.space.miller(k).T)] for o in (a, b)
        )
        overlap = np.einsum("asG,bsG->ab", ours.conj(), theirs)
        assert np.linalg.svd(overlap)[1] == pytest.approx(1, abs=1e-5)


REDUCED_AND_FULL = [
    ("abinit/gaas_soo_WFK.nc", "abinit/gaas_so_fullo_WFK.nc"),
    ("abinit/triangleo_WFK", "abinit/triangle_fullo_WFK"),
    ("qe/triangle.save", "qe/triangle_full.save"),
]


@pytest.mark.parametrize("reduced, full", REDUCED_AND_FULL)
def test_unfolded_spinors_are_those_of_the_full_mesh(data, reduced, full):
    assert_same_occupied_space(data / reduced, data / full)


@pytest.mark.slow
@pytest.mark.parametrize("reduced, full", REDUCED_AND_FULL)
def test_a_reduced_mesh_gives_the_value_of_the_full(data, reduced, full):
    first, second = (pmwf_mpi.localize(data / name) for name in (reduced, full))
    assert total(first) == pytest.approx(total(second), abs=1e-4)
    assert first.moments == pytest.approx(second.moments, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("objective", ["pm", "pm-resta", "boys"])
def test_without_coupling_the_value_is_twice_the_scalar_one(data, objective):
    scalar, spinors = (
        pmwf_mpi.localize(data / f"qe/{name}.save", objective=objective)
        for name in ("sic_ibz", "sic_spinor")
    )
    assert total(spinors) == pytest.approx(2 * total(scalar), abs=1e-5)
    assert spinors.charges == pytest.approx(scalar.charges, abs=1e-5)
    assert spinors.channel().spreads == pytest.approx(scalar.channel().spreads.mean(), abs=1e-3)
    assert spinors.oxidation_states.tolist() == [4, -4]


@pytest.mark.slow
def test_a_tilted_antiferromagnet_gives_the_sum_of_its_channels(data):
    collinear, tilted = (pmwf_mpi.localize(data / f"qe/afm_{n}.save") for n in ("full", "tilted"))
    assert total(tilted) == pytest.approx(total(collinear), abs=1e-5)
    theta, phi = np.radians([50, 30])  # the input's angle1 and angle2
    axis = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    assert tilted.moment_vectors == pytest.approx(np.outer(collinear.moments, axis), abs=1e-3)
    assert tilted.channel().kinds == {"sigma H-H": 4, "unpaired H": 2}


def test_a_tilted_radical_gives_the_sum_of_its_channels(localized):
    collinear, tilted = localized("amino"), localized("amino_tilted")
    assert total(tilted) == pytest.approx(total(collinear), abs=1e-5)
    assert tilted.moment_vectors == pytest.approx(np.outer(collinear.moments, TILTED), abs=1e-3)
    channel = tilted.channel()
    assert np.sort(channel.spins @ TILTED) == pytest.approx([-1] * 3 + [1] * 4, abs=1e-3)
    assert channel.kinds == {"lone pair N": 2, "sigma H-N": 4, "unpaired N": 1}
    spreads = np.concatenate([each.spreads for each in collinear.channels])
    assert np.sort(channel.spreads) == pytest.approx(np.sort(spreads), abs=1e-3)
    assert pmwf_mpi.dipoles(tilted).dipole == pytest.approx(
        pmwf_mpi.dipoles(collinear).dipole, abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["abinit/triangleo_WFK", "qe/triangle.save"])
def test_spins_of_a_triangle_point_as_in_the_input(data, name):
    result = pmwf_mpi.localize(data / name, accuracy=1e-3)
    channel = result.channel()
    assert directions(result.moment_vectors) == pytest.approx(OUTWARDS, abs=1e-3)
    assert directions(channel.spins) == pytest.approx(OUTWARDS[channel.main_atoms[:, 0]], abs=1e-3)
    assert channel.partners.tolist() == [-1] * 3 and not result.warnings


@pytest.mark.parametrize(
    "name, folder, bands",
    [
        ("qe/ni_so.save", UPF_FOLDER, "0:14"),
        ("abinit/si_paw_soo_WFK", ABINIT_FOLDER / "Si.xml", "0:8"),
    ],
)
def test_relativistic_datasets_make_the_spinors_orthonormal(data, capsys, name, folder, bands):
    options = {"datasets": folder, "bands": bands, "accuracy": 1e-2, "max_iterations": 0}
    pmwf_mpi.localize(data / name, verbose=True, **options)
    assert float(re.search(r"orthonormal to (\S+)", capsys.readouterr().out)[1]) < 1e-5


def test_the_moment_with_a_relativistic_dataset_is_that_of_pw_x(data):
    """Most of it is in the augmentation charges."""
    options = {"datasets": UPF_FOLDER, "bands": "0:14", "accuracy": 1e-2, "max_iterations": 0}
    result = pmwf_mpi.localize(data / "qe/ni_so.save", **options)
    text = (data / "qe/ni_so.save/data-file-schema.xml").read_text()
    theirs = np.array(re.search("<total_vec>(.*?)<", text, re.DOTALL)[1].split(), float)
    assert theirs.min() > 0.1
    assert result.moment_vectors[0] == pytest.approx(theirs, abs=1e-3)
    assert np.linalg.norm(result.channel().spins, axis=1).max() < 1.001


def test_total_momenta_of_both_upf_versions():
    for name in ("Pt.rel-pbe-n-rrkjus.UPF", "Pt.rel-pz-n-rrkjus.UPF"):
        assert read_upf(UPF_FOLDER / name).totals == (1.5, 1.5, 2.5, 2.5, 0.5, 1.5)


def test_a_scalar_run_refuses_a_relativistic_dataset(data, tmp_path):
    shutil.copy(UPF_FOLDER / "Pt.rel-pz-n-rrkjus.UPF", tmp_path / "Si.pbe-nl-rrkjus_psl.1.0.0.UPF")
    with pytest.raises(pmwf_mpi.InputError, match="fully relativistic"):
        open_input(data / "qe/si_us.save", datasets=tmp_path)


@pytest.mark.parametrize("incar", [None, "SAXIS = 0 1 1", "SAXIS = 0 1 1; MAGMOM = 2*0 \\\n 1"])
def test_a_wavecar_with_magnetic_symmetry(data, tmp_path, incar):
    """SAXIS is reached by 45° about y, and then 90° about z."""
    frame = None
    if incar:
        frame = expm(-0.5j * np.pi / 2 * PAULI[2]) @ expm(-0.5j * np.pi / 4 * PAULI[1])
        (tmp_path / "INCAR").write_text(incar)
    wavecar = write_wavecar(data / "qe/triangle.save", tmp_path, double=True, frame=frame)
    assert_same_occupied_space(wavecar, data / "qe/triangle_full.save")
    assert any("SAXIS" in note for note in open_input(wavecar).notes) == (incar is None)


def test_a_wavecar_with_time_reversal(data, tmp_path):
    (tmp_path / "INCAR").write_text("LSORBIT = T\nMAGMOM = 6*0.0 ! none")
    ours = open_input(write_wavecar(data / "qe/sic_spinor.save", tmp_path, double=True))
    scalar = open_input(data / "qe/sic_full.save")
    for k in range(27):
        spinors, orbitals = (
            o.read(0, k, slice(0, 4 * o.n_components)).coefficients[
                :, :, np.lexsort(o.space.miller(k).T)
            ]
            for o in (ours, scalar)
        )
        assert (abs(spinors @ orbitals[:, 0].conj().T) ** 2).sum() == pytest.approx(8, abs=1e-5)


def test_a_wavecar_in_an_unknown_frame_is_not_unfolded(data, tmp_path):
    """Its operations would turn the spins about the wrong axes."""
    frame = expm(-0.4j * PAULI[0]) @ expm(-0.3j * PAULI[1])
    wavecar = write_wavecar(data / "qe/triangle.save", tmp_path, frame=frame)
    with pytest.raises(pmwf_mpi.InputError, match="symmetry"):
        open_input(wavecar)

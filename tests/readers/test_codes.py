"""The input that made each sample lies beside it in tests/data."""

import os
import re
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from ase.io import read, write
from gpaw import GPAW
from launch import localize
from scipy.io import FortranFile, netcdf_file
from write_wavecar import write_wavecar

import pmwf_mpi
from pmwf_mpi.crystal.spin import PAULI_VST
from pmwf_mpi.readers import open_input
from pmwf_mpi.readers.vasp.wavecar import Wavecar

# From ethylene's Lewis structure. Pipek-Mezey orbitals keep σ and π apart.
ETHYLENE = {"pi C-C": 1, "sigma C-C": 1, "sigma C-H": 4}


@pytest.fixture
def vasp():
    """Other people's VASP files, which are not in the repository.

    PMWF_VASP_SAMPLES names a folder that holds these copies from GitHub:

    si4    SMTG-Bham/easyunfold at f8e0e5c, tests/test_data/Si-project/Si_super_deformed
    ga4    kylebystrom/pawpyseed at 75af563, test_files
    small  materialsproject/pymatgen-core at 85392df, test-files/io/vasp/outputs
    """
    folder = os.environ.get("PMWF_VASP_SAMPLES")
    if not folder or not Path(folder).is_dir():
        pytest.fail(f"PMWF_VASP_SAMPLES must name the folder of VASP samples, not {folder!r}.")
    return Path(folder)


def quick(path, **options):
    return pmwf_mpi.localize(path, accuracy=1e-3, **options)


def same_span(first, second, tolerance=1e-6):
    """The singular values of the overlaps of the occupied bands are 1 at every k.

    That holds for any two orthonormal bases of one space.
    """
    a = open_input(first)
    b = open_input(second)
    assert len(a.mesh) == len(b.mesh)
    for spin, k in np.ndindex(a.n_spins, len(a.mesh)):
        bands = slice(0, int((a.occupations[spin, k] > 0.5).sum()))
        ours = dict(
            zip(map(tuple, a.space.miller(k)), a.read(spin, k, bands)[0][:, 0].T, strict=True)
        )
        aligned = np.array([ours[g] for g in map(tuple, b.space.miller(k))])
        overlap = b.read(spin, k, bands)[0][:, 0].conj() @ aligned
        assert np.linalg.svd(overlap)[1] == pytest.approx(1, abs=tolerance)


@pytest.mark.parametrize(
    "name, expected",
    [
        # pm, its total spread in Å², pm-resta and boys, on the full meshes, from the independent
        # serial implementation behind the values of tests/support/reference.py
        ("si_ibz", (1.63385, 6.5669, 1.74487, 3.45055)),
        ("sic_full", (1.73189, 3.6655, 1.71467, 3.15572)),
    ],
)
@pytest.mark.slow
def test_espresso_reference_values(data, name, expected):
    pm, resta, boys = (
        pmwf_mpi.localize(data / f"qe/{name}.save", objective=o).channel()
        for o in ("pm", "pm-resta", "boys")
    )
    assert (pm.value, pm.spreads.sum(), resta.value, boys.value) == pytest.approx(
        expected, rel=2e-4
    )


def test_unfolded_orbitals_are_those_of_the_full_mesh(data, tmp_path):
    # Expected: the orbitals that the same code computes without symmetry.
    same_span(data / "qe/sic_ibz.save", data / "qe/sic_full.save")
    same_span(data / "abinit/sic_ibzo_WFK.nc", data / "abinit/sic_fullo_WFK.nc")
    same_span(write_wavecar(data / "qe/sic_ibz.save", tmp_path), data / "qe/sic_full.save")


@pytest.mark.parametrize(
    "name, double", [("si_ibz", False), ("si_spin", True), ("c2h4_gamma", False)]
)
def test_kinds_of_wavecar(data, tmp_path, name, double):
    # Expected: the orbitals from which the WAVECAR is written.
    same_span(write_wavecar(data / f"qe/{name}.save", tmp_path, double), data / f"qe/{name}.save")


@pytest.mark.parametrize("mode", ["fd", "pw", "lcao"])
@pytest.mark.parametrize("legacy", ["", "_legacy"])
def test_gpaw_with_symmetry(gpw, localized, mode, legacy):
    # Expected: the run without symmetry. Diamond's 3×3×3 mesh has four irreducible points.
    names = (f"si_{mode}_reduced{legacy}", f"si_{mode}_full")
    reduced, full = (localized(name, accuracy=1e-4) for name in names)
    assert len(GPAW(str(gpw(f"si_{mode}_reduced{legacy}")), txt=None).get_ibz_k_points()) == 4
    assert reduced.channel().value == pytest.approx(full.channel().value, rel=1e-4)


@pytest.mark.parametrize(
    "name",
    [
        "qe/si_us.save",
        "abinit/si_ibz_fortrano_WFK",
        "abinit/si_pawo_WFK.nc",
        "abinit/si_spin_fortrano_WFK",
    ],
)
def test_silicon_has_four_bond_centred_orbitals(data, name):
    # By symmetry: diamond has four bonds a cell, with a centre of inversion in each, and its two
    # atoms are equivalent.
    result = quick(data / name)
    for channel in result.channels:
        sites = (
            result.atoms.positions[channel.main_atoms] + channel.images @ result.atoms.cell.array
        )
        assert channel.kinds == {"sigma Si-Si": 4}
        assert sites[:, :2].mean(axis=1) == pytest.approx(channel.centres, abs=0.01)
    assert result.charges == pytest.approx([0, 0], abs=1e-3)
    # The largest element of |S - 1|, from the plain overlaps of the stored coefficients,
    # computed without this package.
    size = {"qe/si_us.save": "0.069", "abinit/si_pawo_WFK.nc": "0.057"}.get(name)
    assert [size in text for text in result.warnings] == [True] * (size is not None)


@pytest.mark.parametrize(
    "name", ["qe/si_us.save", "abinit/sic_ibzo_WFK.nc", "nwchem/nh2_spherical_janpa.molden"]
)
def test_restart_on_several_ranks(data, tmp_path, name):
    # Expected: a serial run that is not stopped.
    options = (data / name, tmp_path, "--accuracy", 1e-3)
    localize(*options, "--max-iterations", 1, status=3, ranks=3)
    value = localize(*options, ranks=2)["channels"][0]["value"]
    assert value == pytest.approx(quick(data / name).channel().value, rel=1e-7)


@pytest.mark.slow
def test_ethylene_from_every_code_and_normalization(data):
    assert quick(data / "qe/c2h4_gamma.save").channel().kinds == ETHYLENE
    for shells in ("spherical", "cartesian"):
        channels = [quick(path).channel() for path in data.glob(f"nwchem/c2h4_{shells}_*.molden")]
        # All-electron runs add the 1s of each carbon. The files differ only in their conventions.
        assert all(channel.kinds == ETHYLENE | {"core C": 2} for channel in channels)
        assert np.ptp([channel.value for channel in channels]) < 1e-6


@pytest.mark.parametrize("name, counts", [("nh2_spherical_janpa", [5, 4]), ("sih4_ecp_janpa", [4])])
def test_open_shells_and_core_potentials(data, name, counts):
    # Neutral NH2 has 5 + 4 electrons, and neutral silane 8 outside the core potential.
    result = quick(data / f"nwchem/{name}.molden")
    assert [channel.orbitals for channel in result.channels] == counts
    assert result.charges.sum() == pytest.approx(0, abs=2e-3)  # the cores are resolved


def test_the_joint_tag_for_spherical_shells(data, tmp_path):
    # The Molden format gives [5D7F], which PySCF writes, the same meaning as [5D].
    original = data / "nwchem/nh2_spherical_janpa.molden"
    before, after = original.read_text().split("[5D]")
    (tmp_path / "molden").write_text(f"{before}[5D7F]{after}")
    assert quick(tmp_path / "molden").charges == pytest.approx(quick(original).charges, abs=1e-10)


def test_hdf5_containers(data, tmp_path):
    # Expected: the orbitals of the full mesh, in the codes' other containers.
    with (
        netcdf_file(data / "abinit/sic_ibzo_WFK.nc", mmap=False) as old,
        h5py.File(tmp_path / "wfk", "w") as new,
    ):
        for name, variable in old.variables.items():
            new[name] = variable.data
    same_span(tmp_path / "wfk", data / "abinit/sic_fullo_WFK.nc")
    save = shutil.copytree(data / "qe/sic_ibz.save", tmp_path / "a.save")
    for path in list(save.glob("*.dat")):
        with FortranFile(path) as old, h5py.File(path.with_suffix(".hdf5"), "w") as new:
            new.attrs["xk"] = old.read_record("<i4", "(3,)<f8", "(2,)<i4", "<f8")[1]
            count, _ = old.read_ints()[3], old.read_reals()
            new["MillerIndices"] = old.read_ints().reshape(-1, 3)
            new["evc"] = [old.read_reals() for _ in range(count)]
        path.unlink()
    same_span(save, data / "qe/sic_full.save")


@pytest.mark.external
def test_real_vasp_files(vasp):
    # Four silicon atoms have eight bonds. Of the 25 k-points of a band path, four make a mesh.
    result = quick(vasp / "si4/WAVECAR")
    assert result.channel().kinds == {"sigma Si-Si": 8}
    assert "21 k-points" in result.warnings[0]
    # Four gallium atoms with three valence electrons each, in two spins
    assert [channel.orbitals for channel in quick(vasp / "ga4").channels] == [6, 6]


@pytest.mark.external
def test_real_vasp_spinors(vasp):
    """This H₂ is a triplet, along the (1, 1, 1) that is VASP's default for MAGMOM."""
    c_bsG = Wavecar(vasp / "small/WAVECAR.H2.ncl").read(0, 0, slice(0, 2)).coefficients
    spin_bv = np.einsum("bsG,vst,btG->bv", c_bsG.conj(), PAULI_VST, c_bsG).real
    assert spin_bv == pytest.approx(3**-0.5, abs=0.01)


@pytest.mark.external
def test_real_gamma_only_wavecar(vasp):
    full, half = (Wavecar(vasp / f"small/WAVECAR.H2_low_symm{end}") for end in ("", ".gamma"))
    a, b = (f.read(0, 0, slice(0, 1))[0][0, 0][np.lexsort(f.miller(0).T)] for f in (full, half))
    # Both files hold the same pseudo-orbital, so the overlap is its norm: the sum of |c|² over
    # the standard file, computed without this package.
    assert abs(np.vdot(a, b)) == pytest.approx(0.9969, abs=1e-3)


def test_a_band_path_is_refused(gpw, tmp_path):
    calc = GPAW(str(gpw("si_lcao_full")), txt=None)
    path = calc.atoms.cell.bandpath("LGXWK", npoints=16)
    calc.fixed_density(kpts=path.kpts, symmetry="off", txt=None).write(
        str(tmp_path / "a.gpw"), mode="all"
    )
    with pytest.raises(pmwf_mpi.InputError, match="band path"):
        quick(tmp_path / "a.gpw")


@pytest.mark.parametrize(
    "change, cause",
    [
        ("scale", "cell"),
        ("move", "electrons are not"),
        ("element", "`valence`"),
        ("remove", "`structure`"),
    ],
)
def test_a_structure_that_does_not_match(data, tmp_path, change, cause):
    wavecar = write_wavecar(data / "qe/sic_full.save", tmp_path)
    atoms = read(tmp_path / "POSCAR")
    if change == "scale":
        atoms.cell *= 1.02
    elif change == "move":
        atoms.translate([2.18, 0, 0])  # half the lattice constant, into the voids
    elif change == "element":
        atoms.numbers[0] += 1
    write(tmp_path / "POSCAR", atoms)
    if change == "remove":
        (tmp_path / "POSCAR").unlink()
    with pytest.raises(pmwf_mpi.InputError, match=cause):
        quick(wavecar)


def test_a_missing_k_point_file(data, tmp_path):
    (shutil.copytree(data / "qe/sic_ibz.save", tmp_path / "a.save") / "wfc3.dat").unlink()
    with pytest.raises(pmwf_mpi.InputError, match=r"wfc3\.dat"):
        quick(tmp_path / "a.save")


def untidy(text):
    text = re.sub(r"(\d\.\d+)(?=\s)", r"\1D+00", text).swapcase()
    title, rest = text.split("\n", 1)
    return (
        b"\xef\xbb\xbf"
        + f"{title}\n{rest.replace(chr(10), chr(10) * 2)}".replace("\n", "\r\n").encode()
    )


def test_untidy_text(data, tmp_path):
    # Expected: the results of the tidy files.
    folder = tmp_path / "mes données"
    clean = data / "nwchem/sih4_ecp_janpa.molden"
    wavecar = write_wavecar(data / "qe/si_spin.save", folder)
    expected = [quick(path).channel().value for path in (clean, wavecar)]
    (folder / "POSCAR").write_bytes(untidy((folder / "POSCAR").read_text()))
    (folder / "silane").write_bytes(untidy(clean.read_text()))
    assert [quick(path).channel().value for path in (folder / "silane", wavecar)] == pytest.approx(
        expected
    )

"""Exports, read back by the programs that they are for."""

import subprocess
import warnings

import ase.io
import dpdata
import iodata
import numpy as np
import pytest
from iodata.overlap import compute_overlap
from launch import pmwf, summary
from pengwann import io as pengwann_io
from pengwann.descriptors import DescriptorCalculator
from pengwann.occupations import get_occupation_matrix
from pyscf.tools import molden

import pmwf_mpi
from pmwf_mpi.readers import open_input

QUICK = {"accuracy": 1e-2, "max_iterations": 3}


def density(c_Mn, electrons_n):
    return c_Mn * electrons_n @ c_Mn.T


@pytest.mark.parametrize(
    "name, options",
    [("water_spherical", {}), ("water_cartesian", {"bands": "1:5"}), ("n2", {"atoms": "0"})],
)
def test_molden_in_pyscf_and_iodata(data, tmp_path, name, options):
    source = data / f"molden/{name}.molden"
    result = pmwf_mpi.localize(source, **QUICK, **options)
    (path,) = pmwf_mpi.write_molden(result, tmp_path / "out.molden")

    system, _, c_Mn, electrons_n, labels, _ = molden.load(str(path))
    _, _, before_Mn, before_n, _, _ = molden.load(str(source))
    assert c_Mn.T @ system.intor("int1e_ovlp") @ c_Mn == pytest.approx(
        np.eye(len(labels)), abs=1e-8
    )
    assert density(c_Mn, electrons_n) == pytest.approx(density(before_Mn, before_n), abs=1e-8)
    channel = result.channel()
    own = slice(channel.bands[0], channel.bands[0] + channel.orbitals)
    assert [label.lower() for label in labels[own]] == [
        x.lower().replace(" ", "_") for x in channel.labels
    ]
    centres = np.einsum("mn,vml,ln->nv", c_Mn[:, own], system.intor("int1e_r"), c_Mn[:, own])
    assert centres * ase.units.Bohr == pytest.approx(channel.centres, abs=2e-3)

    with warnings.catch_warnings(action="error", category=iodata.utils.LoadWarning):
        theirs = iodata.load_one(str(path))
    overlap_MM = compute_overlap(theirs.obasis, theirs.atcoords)
    c_Mn = theirs.mo.coeffs
    assert c_Mn.T @ overlap_MM @ c_Mn == pytest.approx(np.eye(c_Mn.shape[1]), abs=1e-8)


@pytest.mark.parametrize(
    "name", ["nwchem/nh2_spherical_janpa", "nwchem/sih4_ecp_janpa", "molden/norm_turbomole"]
)
def test_molden_keeps_spins_cores_and_other_conventions(data, tmp_path, name):
    """The file must give the density at any point that the input gives."""
    source = data / f"{name}.molden"
    pmwf_mpi.write_molden(pmwf_mpi.localize(source, **QUICK), tmp_path / "out.molden")
    points = np.random.default_rng(0).normal(size=(20, 3))
    densities = []
    for orbitals in map(open_input, (source, tmp_path / "out.molden")):
        local = orbitals.space.evaluate(np.zeros(3), points, np.dtype(float))
        for spin, (f_b,) in enumerate(orbitals.occupations):
            c_bM = orbitals.read(spin, 0, slice(len(f_b))).coefficients[:, 0]
            densities.append(f_b @ (c_bM[:, local.index] @ local.values) ** 2)
        densities.append(orbitals.valence)
    before, after = np.split(np.concatenate(densities), 2)
    assert after == pytest.approx(before, rel=1e-5)


@pytest.mark.parametrize("name", ["si_ibz.save", "shifted_ge.save"])
def test_wannier90_files_in_pengwann(data, tmp_path, name):
    """Each orbital of an insulator holds two electrons, and the bands are those of the .eig."""
    result = pmwf_mpi.localize(data / "qe" / name, **QUICK)
    pmwf_mpi.write_wannier90(result, tmp_path / "x")
    kpoints, energy_bk, u, h = pengwann_io.read("x", str(tmp_path))
    assert result.channel().eigenvalues == pytest.approx(energy_bk.T)
    h_kmn = sum(
        np.exp(2j * np.pi * kpoints @ cell)[:, None, None] * block for cell, block in h.items()
    )
    assert np.linalg.eigvalsh(h_kmn) == pytest.approx(energy_bk.T, abs=1e-6)

    occupations = get_occupation_matrix(energy_bk, energy_bk.max() + 0.1, 2)
    calculator = DescriptorCalculator.from_eigenvalues(
        energy_bk, 4, 2, (-20, 20), 1, 1, kpoints, u, h, occupations
    )
    c = calculator.get_coefficient_matrix(0, np.zeros(3, int))
    assert calculator.get_density_matrix_element(c.conj(), c) == pytest.approx(2)

    # The k-points are whole steps of mp_grid, in the cell of the .win.
    settings = (tmp_path / "x.win").read_text()
    steps = (kpoints - kpoints[0]) * np.array(settings.split("mp_grid =")[1].split()[:3], int)
    assert steps == pytest.approx(steps.round(), abs=1e-6)
    cell = np.array(settings.split("ang\n")[1].split()[:9], float).reshape(3, 3)
    cartesian = kpoints @ np.linalg.inv(cell).T
    assert cartesian == pytest.approx(result.kpoints @ result.atoms.cell.reciprocal(), abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["si_ibz.save", "shifted_ge.save", "graphene.save"])
def test_wannier90_finds_the_neighbours_of_our_mesh(data, tmp_path, name):
    bands = "0:3" if name == "graphene.save" else None
    result = pmwf_mpi.localize(data / "qe" / name, bands=bands, **QUICK)
    pmwf_mpi.write_wannier90(result, tmp_path / "x")
    subprocess.run(["wannier90.x", "-pp", "x"], cwd=tmp_path, check=True, timeout=60)

    def block(name):
        text = (tmp_path / "x.nnkp").read_text()
        return np.array(text.split(f"begin {name}")[1].split("end")[0].split(), float)

    found_kv = block("kpoints")[1:].reshape(-1, 3) @ block("recip_lattice").reshape(3, 3)
    expected_kv = 2 * np.pi * result.kpoints @ result.atoms.cell.reciprocal()
    assert found_kv == pytest.approx(expected_kv, abs=1e-5)
    assert block("nnkpts")[0] >= 6


def test_a_trajectory_goes_on_and_feeds_ase_and_deepmd(gpw, tmp_path):
    inputs = [gpw(name) for name in ("water_lcao", "water_pw", "water_fd")]
    out = tmp_path / "out"
    assert pmwf("trajectory", *inputs, "-o", out, "--time-limit", 0).returncode == 75
    assert pmwf("trajectory", *inputs[:2], "-o", out, ranks=2).returncode == 0
    (tmp_path / "list").write_text("".join(f"{path}\r\n" for path in inputs))
    done = pmwf("trajectory", "--list", tmp_path / "list", "-o", out)
    assert done.returncode == 0 and done.stdout.count("finished already") == 1
    assert summary(out / "frame-000002")["channels"][0]["resumed_from"] == 0
    assert pmwf("trajectory", *inputs, "-o", out, "--exponent", 3).returncode == 2
    assert pmwf("trajectory", inputs[0], inputs[2], "-o", out).returncode == 2

    pmwf(
        "export",
        out,
        "--xyz",
        tmp_path / "x.xyz",
        "--deepmd",
        tmp_path / "data",
        check=True,
        ranks=2,
    )
    results = [pmwf_mpi.load(folder) for folder in sorted(out.iterdir())]
    frames = ase.io.read(tmp_path / "x.xyz", ":")
    system = dpdata.System(str(tmp_path / "data"), fmt="deepmd/npy")
    shifts = np.load(tmp_path / "data/set.000/atomic_dipole.npy").reshape(3, 3, 3)
    assert system["atom_names"] == ["O", "H"] and system["atom_types"].tolist() == [0, 1, 1]
    for frame, result, positions, shift in zip(
        frames, results, system["coords"], shifts, strict=True
    ):
        assert list(frame.symbols) == list("OHHXXXX")
        assert frame.positions[3:] == pytest.approx(result.channel().centres, abs=1e-9)
        assert frame.positions == pytest.approx(frames[0].positions, abs=0.1)  # in one order
        # Deep Wannier's dipole: the ions, less eight electrons at the oxygen's centroid.
        dipole = [6, 1, 1] @ positions - 8 * (positions[0] + shift[0])
        assert dipole == pytest.approx(pmwf_mpi.dipoles(result).dipole, abs=1e-6)


def test_exports_spare_the_user_s_files_and_go_with_their_run(data, tmp_path):
    source = data / "qe/si_ibz.save"
    pmwf_mpi.localize(source, tmp_path, **QUICK)
    for name, write in (("a.xyz", pmwf_mpi.write_xyz), ("b.html", pmwf_mpi.write_report)):
        (tmp_path / name).write_text("mine")
        with pytest.raises(pmwf_mpi.InputError, match="left alone"):
            write(tmp_path, tmp_path / name)
    with pytest.raises(pmwf_mpi.InputError, match="`molden` needs a Gaussian basis"):
        pmwf_mpi.write_molden(tmp_path, tmp_path / "c.molden")
    written = pmwf_mpi.write_xyz(tmp_path, tmp_path / "x.xyz") + pmwf_mpi.write_wannier90(
        tmp_path, tmp_path / "x"
    )
    written += pmwf_mpi.write_report(
        tmp_path, tmp_path / "report.html", png=tmp_path / "gallery.png"
    )
    assert all(path.exists() for path in written)
    pmwf_mpi.localize(source, tmp_path, overwrite=True, **QUICK)
    assert not any(path.exists() for path in written) and (tmp_path / "a.xyz").exists()


@pytest.mark.parametrize("suffix", ["cube", "xsf"])
def test_volume_files_from_python(data, tmp_path, suffix):
    """ASE finds water's atoms in the file of each listed orbital."""
    result = pmwf_mpi.localize(data / "molden/water_spherical.molden", **QUICK)
    paths = getattr(pmwf_mpi, f"write_{suffix}")(result, tmp_path, [1, 3])
    assert [path.name for path in paths] == [f"orbital-s0-000{n}.{suffix}" for n in (1, 3)]
    for path in paths:
        assert sorted(ase.io.read(path).numbers) == [1, 1, 8]

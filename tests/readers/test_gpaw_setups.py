"""Setups and containers as pmwf reads them, against GPAW's and ASE's own objects."""

import gzip
from contextlib import contextmanager
from pathlib import Path

import gpaw
import gpaw_data
import numpy as np
import pytest
from ase import Atoms
from ase.io import ulm
from ase.units import Bohr
from gpaw.setup import Setups
from gpaw.xc import XC
from launch import python

from pmwf_mpi import InputError
from pmwf_mpi.crystal.harmonics import harmonic_norm
from pmwf_mpi.readers.gpaw.container import open_gpw
from pmwf_mpi.readers.gpaw.setup_files import read_setup, setup_folders
from pmwf_mpi.readers.gpaw.setups import load_setups

DATA = Path(gpaw_data.datapath())


def assert_as_gpaw(symbols, xc="PBE", kinds="paw", basis="dzp"):
    atoms = Atoms(symbols)
    ours = load_setups("a.gpw", atoms, {"xc": xc, "setups": kinds, "basis": basis}, lcao=True)
    natives = Setups(atoms.numbers, kinds, basis, XC(xc))
    assert ours.electrons == natives.nvalence
    for native, place, valence in zip(natives, ours.projectors.kinds, ours.valence_a, strict=True):
        assert valence == native.Z - native.Nc
        assert ours.projectors.degrees[place] == list(native.l_j)
        assert ours.projectors.overlaps[place] == pytest.approx(native.dO_ii, abs=1e-12, rel=1e-12)

        species, splines = ours.species[place], native.basis_functions_J
        assert species.degrees == [spline.l for spline in splines]
        # On the z axis only m = 0 remains. These radii are entries of the table.
        z_p = species.cutoff * np.sqrt(np.arange(0, 8192, 37) / 8192)
        values_Mp = np.empty((species.size, len(z_p)))
        species.evaluate(0 * z_p, 0 * z_p, z_p, z_p**2, values_Mp)
        first = 0
        for spline in splines:
            radial_p = spline.map(z_p / Bohr) * (z_p / Bohr) ** spline.l / Bohr**1.5
            expected_p = harmonic_norm(spline.l) * radial_p
            assert values_Mp[first + spline.l] == pytest.approx(expected_p, abs=1e-10)
            first += 2 * spline.l + 1


@pytest.mark.parametrize(
    "symbol, xc, kind, basis",
    [
        ("H", "LDA", "paw", "sz(dzp)"),
        ("Si", "PBE", "paw", "szp(dzp)"),
        ("O", "revPBE", "paw", "dz(dzp)"),
        ("Ni", "PBE", ":d,6.0", "dzp"),
        ("Ni", "RPBE", "10:d,4.0", "szp(dzp)"),
        ("Mg", "PBE", "2", "dzp"),
        ("Bi", "PBE", "paw", "dzp"),
    ],
)
def test_usual_setups_come_from_their_files(symbol, xc, kind, basis):
    assert read_setup(setup_folders(), xc, symbol, kind, basis) is not None
    assert_as_gpaw(symbol, xc, kind, basis)


@pytest.mark.parametrize(
    "symbol, kind, basis", [("Ce", "paw", "dzp"), ("C", "paw", {}), ("C", "hgh", {})]
)
def test_other_setups_come_from_gpaw(symbol, kind, basis):
    assert read_setup(setup_folders(), "LDA", symbol, kind, basis or None) is None
    assert_as_gpaw(symbol, "LDA", kind, basis)


def test_choices_by_index_symbol_and_default():
    basis = {"default": "sz(dzp)", "O": "dzp", 3: "szp(dzp)"}
    assert_as_gpaw("HMgO2Mg", kinds={4: "2"}, basis=basis)


@pytest.mark.slow
def test_every_installed_setup():
    names = [path.name.removesuffix(".PBE.gz") for path in DATA.glob("*.PBE.gz")]
    assert len(names) > 100
    for name in names:
        symbol, _, kind = name.partition(".")
        assert_as_gpaw(symbol, kinds=kind or "paw")


@contextmanager
def searched_first(folder):
    gpaw.setup_paths.insert(0, str(folder))
    try:
        yield
    finally:
        gpaw.setup_paths.pop(0)


def test_the_first_folder_of_gpaw_counts(tmp_path):
    text = gzip.decompress((DATA / "Mg.2.PBE.gz").read_bytes())
    (tmp_path / "Mg.PBE").write_bytes(text)
    with searched_first(tmp_path):
        assert read_setup(setup_folders(), "PBE", "Mg", "paw", False).n_electrons == 2
    assert read_setup(setup_folders(), "PBE", "Mg", "paw", False).n_electrons == 10


@pytest.mark.parametrize("name", ["H.LDA", "H.LDA.gz", "H.dzp.basis"])
@pytest.mark.parametrize("part", [0, 0.5])
def test_a_setup_that_is_cut_short(tmp_path, name, part):
    content = (DATA / f"{name.removesuffix('.gz')}.gz").read_bytes()
    if not name.endswith(".gz"):
        content = gzip.decompress(content)
    (tmp_path / name).write_bytes(content[: int(part * len(content))])
    with searched_first(tmp_path), pytest.raises(InputError, match="whole copies"):
        load_setups("a.gpw", Atoms("H"), {"basis": "dzp"}, lcao=True)


def test_the_container_as_ase_writes_it(tmp_path):
    small = {"real": np.eye(2), "complex": np.array([1j, 2]), "flags": np.array([True, False])}
    large = np.arange(6).reshape(2, 3) * (1 + 1j)
    with ulm.open(tmp_path / "a.gpw", "w", tag="GPAW") as file:
        file.write(version=7, small=small, cell=Atoms(cell=[1, 2, 3]).cell)
        file.child("inner").write(large=large, name="x")
    table = open_gpw(tmp_path / "a.gpw")
    assert (table.version, table.inner.name, table.get("absent", 3)) == (7, "x", 3)
    assert np.array_equal(table.as_dict()["inner"]["large"], large)
    assert np.array_equal(table.cell, np.diag([1, 2, 3]))
    for name, array in small.items():
        assert table.small[name].dtype == array.dtype
        assert np.array_equal(table.small[name], array)


def test_a_run_does_without_the_slow_imports(gpw, tmp_path):
    arguments = ("-X", "importtime", "-m", "pmwf_mpi", "localize", gpw("chain"), "-o", tmp_path)
    lines = python(*arguments, check=True).stderr.splitlines()
    packages = {".".join(line.split("|")[-1].strip().split(".")[:2]) for line in lines}
    assert "scipy.linalg" in packages
    slow = {"ase.io", "gpaw.setup", "scipy.optimize", "scipy.integrate", "scipy.interpolate"}
    assert not packages & slow
    assert not packages & {"mpi4py.MPI", "numpy.f2py"}

"""Molden files against IOData's reading of its own test data, and against PySCF's integrals."""

import warnings
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from ase.units import Bohr, Debye
from iodata import load_one
from iodata.basis import MolecularBasis, Shell
from iodata.overlap import compute_overlap
from pyscf import gto, scf
from pyscf.tools import molden
from scipy.stats import ortho_group

import pmwf_mpi
from pmwf_mpi.readers import open_input

pytestmark = pytest.mark.filterwarnings("ignore::pmwf_mpi.PmwfWarning")

IODATA = sorted(Path(str(files("iodata.test.data"))).glob("*.molden*"))
# CFOUR's files of one shell on a proton hold no electron.
OCCUPIED = [path for path in IODATA if "only_" not in path.name]
# Both electrons of each orbital, which CFOUR writes as Occup=1
PAIRS = {"h2o_ccpvdz_cfour.molden": 2}


def on_the_quadrature(orbitals, functions):
    """⟨φ|g⟩ as [spin, band, g], for functions(points in bohr) in atomic units."""
    space = orbitals.space
    grid = space.quadrature
    overlaps = 0
    for number, centre in enumerate(grid.tiles().centres):
        index = grid.tile(number)
        points = grid.positions(index)
        local = space.evaluate(centre, points - centre, np.dtype(float))
        part = np.zeros((space.numbers_per_band, len(index)))
        part[local.index] = local.values * grid.volumes(index)
        overlaps = overlaps + part @ functions(points / Bohr) / Bohr**1.5
    spins = range(orbitals.n_spins)
    return np.array([orbitals.read(s, 0, slice(None)).coefficients[:, 0] @ overlaps for s in spins])


def case(path):
    """IOData needs up to half a minute for a file of quadruple zeta."""
    marks = []
    if "qz" in path.name:
        marks.append(pytest.mark.external)
    return pytest.param(path, id=path.name, marks=marks)


@pytest.mark.parametrize("path", [case(path) for path in OCCUPIED])
@pytest.mark.slow
def test_files_of_other_programs(path):
    # Expected: IOData's orbitals, seen through its overlaps with Gaussians at random places.
    with warnings.catch_warnings(action="ignore"):
        other = load_one(str(path), fmt="molden")
    sites = other.atcoords[-1] + np.random.default_rng(0).normal(size=(6, 3))
    shells = [Shell(site, [0], ["c"], [1.0], [[1.0]]) for site in range(len(sites))]
    probes = MolecularBasis(shells, other.obasis.conventions, "L2")
    seen = other.mo.coeffs.T @ compute_overlap(other.obasis, other.atcoords, probes, sites)
    occupations = other.mo.occs * PAIRS.get(path.name, 1)

    def gaussians(points):
        return (2 / np.pi) ** 0.75 * np.exp(-((points[:, None] - sites) ** 2).sum(axis=2))

    orbitals = open_input(path)
    found = on_the_quadrature(orbitals, gaussians)
    electrons = orbitals.occupations[:, 0] * 2 / orbitals.n_spins
    density = np.einsum("sb,sbi,sbj->ij", electrons, found, found)
    assert density == pytest.approx(seen.T * occupations @ seen, abs=2e-4)
    assert orbitals.valence == pytest.approx(other.atcorenums)
    assert orbitals.atoms.positions == pytest.approx(other.atcoords * Bohr)


@pytest.mark.parametrize("path", [path for path in OCCUPIED if "qz" in path.name])
def test_large_bases_are_orthonormal_and_neutral(path):
    orbitals = open_input(path)
    assert not orbitals.notes  # which any mending would leave
    assert orbitals.occupations.sum() * 2 / orbitals.n_spins == orbitals.atoms.numbers.sum()


def test_files_without_electrons_are_refused():
    assert len(OCCUPIED) >= 20
    for path in set(IODATA) - set(OCCUPIED):
        with pytest.raises(pmwf_mpi.InputError, match="no occupied orbital"):
            open_input(path)


def hydride(element, length, method, **settings):
    """Off the axes and the origin, so that no component vanishes by symmetry."""
    start = np.array([0.1, -0.2, 0.3])
    atoms = [(element, start), ("H", start + length * np.array([0.48, 0.6, 0.64]))]
    return method(gto.M(atom=atoms, verbose=0, **settings)).run()


@pytest.mark.parametrize(
    "element, length, method, settings",
    [
        ("O", 0.97, scf.RHF, {"basis": "aug-cc-pvdz", "charge": -1}),
        ("N", 1.04, scf.ROHF, {"basis": "6-31g*", "spin": 2, "cart": True}),
        ("Ca", 2.0, scf.UHF, {"basis": "3-21g", "spin": 1}),
        ("Xe", 1.6, scf.RHF, {"basis": "3-21g", "charge": 1}),
        ("Ag", 1.62, scf.RHF, {"basis": "def2-svp", "ecp": {"Ag": "def2-svp"}}),
    ],
)
@pytest.mark.slow
def test_moments_are_those_of_pyscf(tmp_path, element, length, method, settings):
    run = hydride(element, length, method, **settings)
    path = tmp_path / "run.molden"
    molden.from_scf(run, str(path))
    assert not open_input(path).notes  # an ion is no cause for a warning

    result = pmwf_mpi.localize(path)
    dipole = pmwf_mpi.dipoles(result).dipole / Debye
    assert dipole == pytest.approx(run.dip_moment(verbose=0), abs=0.005)

    alpha = np.reshape(run.mo_coeff, (-1, run.mol.nao, run.mol.nao))[0]
    channel = result.channel(0)
    orbitals = alpha[:, : channel.orbitals] @ channel.W[0].real
    centres = np.einsum("Mn,vMN,Nn->nv", orbitals, run.mol.intor("int1e_r"), orbitals)
    squares = np.einsum("Mn,MN,Nn->n", orbitals, run.mol.intor("int1e_r2"), orbitals)
    spreads = (squares - (centres**2).sum(axis=1)) * Bohr**2
    assert channel.spreads == pytest.approx(spreads, rel=0.01)


@pytest.mark.parametrize("mixed", [False, True])
@pytest.mark.slow
def test_cores_without_energies(tmp_path, mixed):
    # Expected: chlorine's 1s, 2s and 2p, whatever the order or mixture of the occupied orbitals.
    run = hydride("Cl", 1.27, scf.RHF, basis="6-31g")
    occupied = run.mo_coeff[:, 8::-1]
    if mixed:
        occupied = occupied @ ortho_group.rvs(9, random_state=0)
    path = tmp_path / "run.molden"
    molden.from_mo(run.mol, str(path), occupied, occ=np.full(9, 2.0))
    for frozen in (False, True):
        kinds = pmwf_mpi.localize(path, frozen_core=frozen).channel().kinds
        assert kinds == {"core Cl": 5, "lone pair Cl": 3, "sigma Cl-H": 1}


def test_coefficients_of_three_digits(tmp_path):
    run = hydride("F", 0.92, scf.RHF, basis="cc-pvdz")
    expected = run.dip_moment(verbose=0)
    run.mo_coeff = np.char.mod("%.2e", run.mo_coeff).astype(float)
    path = tmp_path / "run.molden"
    molden.from_scf(run, str(path))
    result = pmwf_mpi.localize(path)
    assert any("only 3 digits" in warning for warning in result.warnings)
    assert pmwf_mpi.dipoles(result).dipole / Debye == pytest.approx(expected, abs=0.02)

"""GPAW runs whose electrons or setups are not the usual ones. Each takes a second or two."""

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk, molecule
from gpaw import GPAW, setup_paths
from gpaw.atom.generator import Generator
from gpaw.extensions.jellium import Jellium as JelliumExtension
from gpaw.jellium import Jellium
from gpaw.setup_data import SetupData
from launch import localize

import pmwf_mpi
from pmwf_mpi.readers import open_input
from pmwf_mpi.readers.gpaw.functionals import setup_name

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]

ROUGH = {
    "mode": {"name": "pw", "ecut": 200},
    "convergence": {"density": 1e-2, "energy": 1, "eigenstates": 1e-3},
    "txt": None,
}


def run(atoms, **settings):
    atoms.calc = GPAW(**ROUGH | settings)
    atoms.get_potential_energy()
    return atoms.calc


def saved(calc, folder):
    calc.write(str(folder / "a.gpw"), mode="all")
    return folder / "a.gpw"


def quick(source, **options):
    return pmwf_mpi.localize(source, accuracy=1e-3, **options)


def hydrogen():
    return molecule("H2", vacuum=1.5, pbc=True)


def test_a_metal_at_a_fixed_density(tmp_path):
    calc = run(bulk("Cu", a=3.6), kpts=(2, 2, 2))
    calc = calc.fixed_density(nbands=9, kpts={"size": (3, 3, 3), "gamma": True}, txt=None)
    result = quick(saved(calc, tmp_path), bands="0:1")
    assert result.channel().orbitals == 1
    assert any("not 11" in text and "Fermi level" in text for text in result.warnings)


def test_a_core_hole(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    generator = Generator("O", corehole=(1, 0, 1.0), txt=None, nofiles=True)
    generator.run(core="[He]", rcut=[1.3, 1.13, 1.17], name="hole", write_xml=True)
    setup_paths.insert(0, str(tmp_path))
    try:
        path = saved(run(molecule("H2O", vacuum=2), setups={"O": "hole"}), tmp_path)
        result = quick(path, charge=1)
    finally:
        setup_paths.remove(str(tmp_path))
    # Water that has lost a 1s electron keeps its four valence pairs.
    assert result.channel().orbitals == 4
    assert result.charges.sum() == pytest.approx(1, abs=0.01)
    with pytest.raises(pmwf_mpi.InputError, match="GPAW_SETUP_PATH"):
        quick(path)


@pytest.mark.parametrize("legacy", [True, False])
def test_jellium(tmp_path, legacy):
    settings = {"extensions": [JelliumExtension(1.0)]}
    if legacy:
        settings = {"background_charge": Jellium(1.0), "legacy_gpaw": True}
    calc = run(Atoms("H", cell=[3, 3, 3], pbc=True), **settings)
    result = quick(saved(calc, tmp_path))
    # The background's electron makes a hydride ion.
    assert result.charges == pytest.approx([-1], abs=0.01)
    assert any("background charge of +1" in text for text in result.warnings)
    assert not any("Fermi level" in text for text in result.warnings)


@pytest.mark.parametrize(
    "xc, name",
    [
        # What get_setup_name() returns in a GPAW that has libxc and libvdwxc
        ("GLLBSC", "GLLBSC"),
        ({"name": "vdW-DF"}, "revPBE"),
        ("vdW-DF2", "revPBE"),
        ({"name": "vdW-DF2", "backend": "libvdwxc"}, "PBE"),
        ("BEEF-vdW", "PBE"),
        ("TB09", "LDA"),
        ("PBEsol", "PBEsol"),
        ("RPBE:stencil=1", "RPBE"),
        ("HSE06", "PBE"),
        ("MGGA_X_R2SCAN+MGGA_C_R2SCAN", "PBE"),
        ("LDA-PZ-SIC", "LDA"),
    ],
)
def test_the_setups_of_a_functional(xc, name):
    assert setup_name(xc) == name


@pytest.mark.parametrize("xc", ["vdW-DF", "GLLBSC", "PBEsol"])
def test_a_functional_that_needs_libxc(tmp_path, xc):
    """GPAW cannot run these here, so a revPBE run gets their name, which is as long."""
    path = saved(run(molecule("H2O", vacuum=2), xc="revPBE"), tmp_path)
    expected = quick(path).channel().value
    path.write_bytes(path.read_bytes().replace(b'"revPBE"', f'"{xc}"'.encode()))
    if xc == "vdW-DF":  # which takes revPBE's setups
        assert quick(path).channel().value == pytest.approx(expected, abs=1e-10)
    elif xc == "GLLBSC":
        overlaps = open_input(path).projectors.overlaps
        data = SetupData.find_and_read_path("O", "GLLBSC")
        weights_g = data.rgd.r_g**2 * data.rgd.dr_g
        norm_difference = weights_g @ (data.phi_jg[0] ** 2 - data.phit_jg[0] ** 2)
        assert overlaps[0][0, 0] == pytest.approx(norm_difference, abs=1e-6)
    else:  # gpaw-data has none for PBEsol
        with pytest.raises(pmwf_mpi.InputError, match="PBEsol setups"):
            quick(path)


def test_hydrogen_without_a_dataset(tmp_path):
    result = quick(saved(run(hydrogen(), setups="ae", legacy_gpaw=True), tmp_path))
    assert result.channel().kinds == {"sigma H-H": 1}


def test_a_gpaw_with_no_choice_of_mpi(tmp_path, monkeypatch):
    """Version 25.7 lacks the variable, which is looked at under a launcher."""
    path = saved(run(hydrogen(), setups="hgh"), tmp_path)
    monkeypatch.setenv("PMI_SIZE", "1")
    monkeypatch.delattr("gpaw.GPAW_MPI_BACKEND")
    assert list(open_input(path).valence) == [1, 1]


def test_setups_that_gpaw_must_build_on_two_ranks(tmp_path):
    """PW91 takes GPAW to name its setups, and HGH to make them."""
    path = saved(run(hydrogen(), setups="hgh", xc="PW91"), tmp_path)
    (channel,) = localize(path, tmp_path / "out", ranks=2)["channels"]
    # One orbital that is half on each atom
    assert channel["value"] == pytest.approx(0.5, abs=0.02)


def test_options_against_a_file_and_a_calculator(tmp_path):
    calc = run(hydrogen())
    path = saved(calc, tmp_path)
    calc.atoms.write(tmp_path / "POSCAR")
    for source in (path, calc):
        result = quick(source, structure=tmp_path / "POSCAR", valence="H=2", charge=0)
        assert any("--structure is ignored" in text for text in result.warnings)
        assert any("--valence is ignored" in text for text in result.warnings)
        assert np.array_equal(result.valence, [1, 1])
        with pytest.raises(pmwf_mpi.InputError, match="contradicts"):
            quick(source, charge=1)
    # As an export reopens it
    assert not open_input(path, result.atoms, {"H": 1}, 0).notes

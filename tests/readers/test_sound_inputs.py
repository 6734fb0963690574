"""Sound files of ABINIT and Quantum ESPRESSO that are easily misread, and refusals' causes."""

import gzip
import shutil

import h5py
import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from ase.io import write
from ase.units import Bohr

import pmwf_mpi
from pmwf_mpi.readers import open_input

pytestmark = pytest.mark.filterwarnings("ignore")

# In bohr: acell and rprim at the end of ABINIT's main output for si_relaxed.abi, multiplied
RELAXED_CELL = [
    [-0.07210025, 5.27432504, 5.27432504],
    [5.24166771, -0.0358381, 5.23806289],
    [5.24166771, 5.23806289, -0.0358381],
]
# In bohr: the final acell of si_expanded.abi, which starts from 10
EXPANDED_LATTICE = 10.5935

# The heads of pseudopotentials, in versions 2 and 1 of the UPF format
OXYGEN_UPF = '<UPF version="2.0.1">\n<PP_HEADER\n element="O "\n z_valence="6.0E+000"/>\n'
HYDROGEN_UPF = "<PP_HEADER>\n  H    Element\n    1.00000000000      Z valence\n"


def quick(path, **options):
    return pmwf_mpi.localize(path, accuracy=1e-3, **options)


def refusal(path, **options):
    with pytest.raises(pmwf_mpi.InputError) as caught:
        quick(path, **options)
    return str(caught.value).replace(str(path), "")


@pytest.fixture
def relaxed(data, tmp_path):
    """The WFK file of a relaxation, with nothing beside it."""
    return shutil.copyfile(data / "abinit/si_relaxedo_WFK", tmp_path / "ro_WFK")


@pytest.fixture
def water(data, tmp_path):
    """Its species are labelled Os and Ho."""
    return shutil.copytree(data / "qe/h2o_labels.save", tmp_path / "x.save")


def replace_in_xml(folder, old, new):
    xml = folder / "data-file-schema.xml"
    xml.write_text(xml.read_text().replace(old, new))


@pytest.mark.parametrize(
    "sample, name", [("si_relaxedo_HIST.nc", "ro_HIST.nc"), ("si_relaxed_end.txt", "r.abo")]
)
def test_the_relaxed_cell_comes_from_a_file_beside(data, relaxed, sample, name):
    shutil.copy(data / "abinit" / sample, relaxed.with_name(name))
    orbitals = open_input(relaxed)
    assert orbitals.cell / Bohr == pytest.approx(np.array(RELAXED_CELL), abs=1e-7)
    assert not orbitals.notes


def test_the_cell_of_another_run_is_not_taken(data, tmp_path):
    wfk = shutil.copyfile(data / "abinit/si_expandedo_WFK.nc", tmp_path / "ro_WFK.nc")
    other = shutil.copyfile(data / "abinit/si_relaxedo_HIST.nc", tmp_path / "ro_HIST.nc")
    orbitals = open_input(wfk)
    assert orbitals.cell.max() / Bohr == pytest.approx(10 / 2)
    assert "dilatmx is 1.1" in orbitals.notes[0]
    assert "same run" in refusal(wfk, structure=other)


@pytest.mark.parametrize("name", ["POSCAR", "final.cif"])
def test_the_relaxed_cell_comes_from_structure(data, tmp_path, name):
    """A CIF has no orientation, so the cell is turned back."""
    wfk = data / "abinit/si_expandedo_WFK.nc"
    atoms = bulk("Si", a=EXPANDED_LATTICE * Bohr)
    write(tmp_path / name, atoms)
    result = quick(wfk, structure=tmp_path / name)
    assert result.atoms.cell.array == pytest.approx(atoms.cell.array, abs=1e-4)
    assert result.channel().kinds == {"sigma Si-Si": 4}
    assert not any("dilatmx" in text for text in result.warnings)
    # As an export reopens it
    reopened = open_input(wfk, result.atoms, {"Si": 4})
    assert reopened.cell == pytest.approx(result.atoms.cell.array, abs=1e-12)
    assert not reopened.notes

    atoms.positions[1] += 0.3
    write(tmp_path / name, atoms)
    assert "final structure" in refusal(wfk, structure=tmp_path / name)


def test_each_spin_has_its_own_bands(data):
    wfk = data / "abinit/o2_nbando_WFK.nc"
    # Triplet O₂ has 7 + 5 valence electrons. The values are those of the same run with nband 7 7.
    channels = pmwf_mpi.localize(wfk).channels
    assert [channel.orbitals for channel in channels] == [7, 5]
    assert [channel.value for channel in channels] == pytest.approx([5.535, 3.303], abs=1e-3)
    assert "only 5 bands for spin 1" in refusal(wfk, bands="0:7")


def test_elements_come_from_the_names_of_absent_upf_files(water):
    result = quick(water)
    assert result.channel().kinds == {"lone pair O": 2, "sigma H-O": 2}
    assert any("Os is taken as O" in text for text in result.warnings)


def test_elements_come_from_the_upf_files(water):
    replace_in_xml(water, "O.blyp-mt.UPF", "N.UPF")
    replace_in_xml(water, '"Ho"', '"Q1"')
    (water / "N.UPF").write_text(OXYGEN_UPF)
    (water / "H.blyp-vbc.UPF").write_text(HYDROGEN_UPF)
    orbitals = open_input(water)
    assert list(orbitals.atoms.symbols) == ["O", "H", "H"]
    assert list(orbitals.valence) == [6, 1, 1]
    assert not orbitals.notes
    assert "replaces the 6" in open_input(water, valence={"O": 8}).notes[0]


def test_elements_that_nothing_tells(water, tmp_path):
    atoms = open_input(water).atoms
    replace_in_xml(water, "H.blyp-vbc.UPF", "mine.UPF")
    replace_in_xml(water, '"Ho"', '"Q1"')
    assert "species Q1" in refusal(water)
    write(tmp_path / "water.extxyz", atoms[::-1])
    orbitals = open_input(water, tmp_path / "water.extxyz")
    assert list(orbitals.atoms.symbols) == ["O", "H", "H"]


def test_an_outdir(water, tmp_path):
    assert open_input(tmp_path).path == water
    assert open_input(water / "wfc1.hdf5").path == water
    shutil.copytree(water, tmp_path / "y.save")
    assert "x.save, y.save" in refusal(tmp_path)


def test_sound_files_are_not_called_damaged(data, water, tmp_path):
    wfk = data / "abinit/sic_ibzo_WFK.nc"
    (tmp_path / "WFK.gz").write_bytes(gzip.compress(wfk.read_bytes()))
    write(tmp_path / "a.traj", Atoms("H"))
    mixed = shutil.copytree(data / "qe/sic_ibz.save", tmp_path / "mixed.save")
    shutil.copy(mixed / "wfc1.dat", mixed / "wfc2.dat")
    (water / "wfc1.hdf5").unlink()
    future = shutil.copytree(data / "qe/sic_ibz.save", tmp_path / "future.save")
    replace_in_xml(future, "nelec>", "n_electrons>")
    causes = {
        tmp_path / "WFK.gz": "Unpack",
        tmp_path / "a.traj": "no orbitals",
        data / "abinit/sic_ibz.abi": "not in a format",
        data / "abinit/si_relaxedo_HIST.nc": "prtwf",
        mixed: "share a prefix",
        water: "disk_io",
        future: "<nelec> is missing",
    }
    for path, cause in causes.items():
        message = refusal(path)
        assert cause in message
        assert "damaged" not in message


@pytest.mark.parametrize("name", ["data-file-schema.xml", "wfc1.hdf5"])
def test_a_truncated_file_is_called_damaged(water, name):
    whole = (water / name).read_bytes()
    (water / name).write_bytes(whole[: len(whole) // 2])
    assert "damaged" in refusal(water)


def test_a_nan_is_called_damage(water):
    with h5py.File(water / "wfc1.hdf5", "r+") as file:
        file["evc"][1, 4] = np.nan
    assert "damaged: band 1" in refusal(water)


@pytest.mark.parametrize("name", ["abinit/sic_ibzo_WFK.nc", "qe/sic_ibz.save"])
def test_options_against_a_file(data, name):
    path = data / name
    plain = open_input(path)
    assert open_input(path, plain.atoms, {"Si": 4, "C": 4}, 0).notes == plain.notes
    assert any("names Fe" in text for text in open_input(path, valence={"Fe": 8}).notes)
    assert any("--valence" in text for text in quick(path, valence="Si=12,C=4").warnings)
    assert "`charge` 1 contradicts" in refusal(path, charge=1)


def test_options_against_supplied_orbitals(tmp_path):
    atoms = Atoms("He", [(2, 2, 2)], cell=[4, 4, 4], pbc=True)
    x = np.arange(16) / 4 - 2
    gaussian = np.exp(-(x[:, None, None] ** 2 + x[:, None] ** 2 + x**2)) * (2 / np.pi) ** (3 / 4)

    def supplied(scale=1, occupation=1):
        return pmwf_mpi.grid_orbitals(
            atoms,
            lambda spin, k, bands: scale * gaussian[None],
            eigenvalues=[[[-20]]],
            occupations=[[[occupation]]],
            valence=[2],
        )

    orbitals = supplied()
    write(tmp_path / "POSCAR", atoms)
    warnings = " ".join(quick(orbitals, structure=tmp_path / "POSCAR", valence="He=1").warnings)
    assert "--structure is ignored" in warnings
    assert "--valence is ignored" in warnings
    assert "--datasets is ignored" in " ".join(quick(orbitals, datasets=tmp_path).warnings)
    assert not orbitals.notes
    assert "contradicts" in refusal(orbitals, charge=-1)
    assert "Å^-3/2" in refusal(supplied(scale=Bohr**-1.5))
    with pytest.raises(pmwf_mpi.InputError, match="from 0 to 1"):
        supplied(occupation=2)

"""Real runs whose k-points, symmetry or VASP structure need care."""

import os
from pathlib import Path

import numpy as np
import pytest
from ase.io import read, write
from write_wavecar import write_wavecar

import pmwf_mpi
from pmwf_mpi.orbitals.bands import band_warnings, choose_bands
from pmwf_mpi.readers import open_input
from pmwf_mpi.readers.vasp.wavecar import Wavecar


def warnings_of(path, **options):
    orbitals = open_input(path, **options)
    texts = list(orbitals.notes)
    for bands in choose_bands(orbitals, None, None):
        texts += band_warnings(orbitals, bands, by_occupation=True)
    return " ".join(texts)


def change_header(wavecar, place, change):
    """Change numbers of the second record: the cutoff is number 2, and the cell follows."""
    numbers = np.memmap(wavecar, "<f8", "r+")
    header = numbers[int(numbers[0]) // 8 :]
    header[place] = change(header[place])
    numbers.flush()


@pytest.fixture
def silicon(data, tmp_path):
    return write_wavecar(data / "qe/si_ibz.save", tmp_path)


def test_a_path_from_gamma_to_x_is_refused(data, tmp_path):
    save = data / "qe/band_path.save"
    for path in (save, write_wavecar(save, tmp_path)):
        with pytest.raises(pmwf_mpi.InputError, match="band path"):
            open_input(path)
    (tmp_path / "KPOINTS").write_text("VASP made these\n0\nGamma\n")
    assert len(open_input(tmp_path).mesh) == 20


def test_kpoints_with_four_digits(data):
    # Diamond's four bonds are equivalent.
    channel = pmwf_mpi.localize(data / "qe/four_digits.save").channel()
    assert channel.kinds == {"sigma Si-Si": 4}
    assert np.ptp(channel.spreads) < 2e-3


def test_a_dirac_point_between_mesh_points(data):
    # Graphene's bands touch at K, which a 4×4 mesh misses. The others are insulators.
    assert "may close between" in warnings_of(data / "qe/graphene.save")
    for name in ("bn2", "si_spin", "si_ibz", "sic_ibz", "afm_full"):
        assert "may close" not in warnings_of(data / f"qe/{name}.save")


def test_a_mesh_without_the_crystals_symmetry(data):
    assert "lacks the crystal's symmetry" in warnings_of(data / "qe/shifted_ge.save")
    assert warnings_of(data / "qe/si_ibz.save") == ""


@pytest.mark.parametrize("code", ["espresso", "vasp"])
def test_an_antiferromagnet_reduced_with_spin_flips(data, tmp_path, code):
    # Expected: pw.x without symmetry. As in MnF2, a screw axis relates the two spins.
    path = data / "qe/afm_flip.save"
    if code == "vasp":
        path = write_wavecar(path, tmp_path)
    ours = open_input(path)
    full = open_input(data / "qe/afm_full.save")
    assert np.ptp(full.eigenvalues, axis=0).max() > 0.01  # so a missed flip would show
    assert ours.eigenvalues == pytest.approx(full.eigenvalues, abs=1e-3)
    for spin, k in np.ndindex(2, 9):
        a, b = (
            o.read(spin, k, slice(0, 3)).coefficients[:, 0, np.lexsort(o.space.miller(k).T)]
            for o in (ours, full)
        )
        assert np.linalg.svd(a.conj() @ b.T)[1] == pytest.approx(1, abs=1e-6)


def test_a_relaxed_cell(data, tmp_path):
    # Expected: the same orbitals with the final cell in the header. A cell that is smaller by
    # some factor lists the same plane waves if the cutoff is larger by its square.
    silicon = write_wavecar(data / "qe/si_us.save", tmp_path)
    expected = pmwf_mpi.localize(silicon).channel()
    poscar = silicon.with_name("POSCAR")
    contcar = silicon.with_name("CONTCAR")
    atoms = read(poscar)
    write(contcar, atoms)
    atoms.set_cell(atoms.cell / 1.03, scale_atoms=True)
    write(poscar, atoms)
    change_header(silicon, slice(3, 12), lambda cell: cell / 1.03)
    change_header(silicon, 2, lambda cutoff: cutoff * 1.03**2)

    silicon.with_name("INCAR").write_text("NSW = 20; ISIF = 3")
    found = pmwf_mpi.localize(silicon).channel()
    assert found.value == pytest.approx(expected.value, rel=1e-4)
    assert found.spreads == pytest.approx(expected.spreads, rel=1e-4)
    assert "3.00%" in warnings_of(silicon, structure=contcar)

    silicon.with_name("INCAR").write_text("ISIF = 2  # ISIF = 3")
    assert open_input(silicon).cell == pytest.approx(atoms.cell.array)
    with pytest.raises(pmwf_mpi.InputError, match="does not match"):
        open_input(silicon, contcar)


def test_atoms_that_are_all_shifted(data, tmp_path):
    wavecar = write_wavecar(data / "qe/sic_full.save", tmp_path)
    assert warnings_of(wavecar) == ""
    atoms = read(tmp_path / "POSCAR")
    atoms.translate([0.5, 0, 0])
    write(tmp_path / "POSCAR", atoms)
    assert "structure may not match" in warnings_of(wavecar)


@pytest.mark.external
def test_shifted_atoms_of_a_real_wavecar(tmp_path):
    folder = Path(os.environ["PMWF_VASP_SAMPLES"]) / "si4"
    assert "not match" not in warnings_of(folder)
    atoms = read(folder / "POSCAR")
    atoms.translate([0.7, 0, 0])
    write(tmp_path / "POSCAR", atoms)
    assert "structure may not match" in warnings_of(folder, structure=tmp_path / "POSCAR")


def test_an_electride(data):
    # Sodium under pressure, written as a WAVECAR from ABINIT's orbitals. Expected: their WFK.
    result = pmwf_mpi.localize(data / "vasp/electride")
    assert result.channel().orbitals == 2
    assert result.channel().value == pytest.approx(0.18058, abs=2e-5)
    assert not any("match" in text for text in result.warnings)


def test_a_plane_wave_on_the_edge_of_the_sphere(data, tmp_path):
    # The highest stored wave is put just outside our sphere, as VASP's own constant may do.
    wavecar = write_wavecar(data / "qe/si_ibz.save", tmp_path)
    file = Wavecar(wavecar)
    millers = [file.miller(k) for k in range(8)]
    waves = np.vstack([miller + k for miller, k in zip(millers, file.kpoints_kc, strict=True)])
    highest = np.linalg.norm(2 * np.pi * waves @ np.linalg.inv(file.cell_cv).T, axis=1).max()
    change_header(wavecar, 2, lambda cutoff: cutoff * (highest / file.cutoff) ** 2 * (1 - 3e-8))
    for k, miller in enumerate(millers):
        assert np.array_equal(Wavecar(wavecar).miller(k), miller)


@pytest.mark.parametrize("distance", [2e-4, 2e-3])
def test_a_structure_that_is_nearly_symmetric(silicon, distance):
    atoms = read(silicon.with_name("POSCAR"))
    atoms.positions[1] += distance * np.array([0.8, 0.6, 0])
    write(silicon.with_name("POSCAR"), atoms)
    assert str(open_input(silicon).mesh) == "4×4×4"


@pytest.mark.parametrize("name", ["a.cif", "CONTCAR.cif", "a.extxyz", "a.xyz", "a.traj", "a.txt"])
def test_other_structure_files(silicon, name):
    atoms = read(silicon.with_name("POSCAR"))
    path = silicon.with_name(name)
    kind = path.suffix[1:]
    write(path, atoms, format={"txt": "vasp", "xyz": "extxyz"}.get(kind, kind))
    orbitals = open_input(silicon, path)
    turns = orbitals.atoms.get_scaled_positions() - atoms.get_scaled_positions()
    assert turns == pytest.approx(turns.round(), abs=1e-5)
    assert orbitals.cell == pytest.approx(atoms.cell.array)
    assert not orbitals.notes


@pytest.mark.parametrize("labels", ["Si1 Si2", "Si_sv/1a2b SI ! two sites"])
def test_labels_of_elements(silicon, labels):
    lines = silicon.with_name("POSCAR").read_text().split("\n")
    lines[5:7] = [labels, "1 1"]
    silicon.with_name("POSCAR").write_text("\n".join(lines))
    assert list(open_input(silicon).atoms.symbols) == ["Si", "Si"]


def test_the_charge_of_a_cell(silicon):
    # Two phosphorus atoms have ten valence electrons, and the file has eight.
    poscar = silicon.with_name("POSCAR")
    poscar.write_text(poscar.read_text().replace("Si", "P"))
    with pytest.raises(pmwf_mpi.InputError, match="--charge"):
        open_input(silicon)
    orbitals = open_input(silicon, charge=2)
    assert list(orbitals.valence) == [5, 5]
    assert not orbitals.notes
    with pytest.raises(pmwf_mpi.InputError, match="--charge 1 contradicts"):
        open_input(silicon, valence={"P": 5}, charge=1)

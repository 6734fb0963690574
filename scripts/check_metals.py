"""The figures on entangled bands in docs/validation.md.

python scripts/check_metals.py FOLDER gpaw [NAME...]         against GPAW's direct bands
python scripts/check_metals.py FOLDER wannier90 [NAME...]    beside Wannier90, on runs of pw.x

The second needs pw.x, pw2wannier90.x and version 4 of wannier90.x on the PATH; conda-forge's `qe`
brings version 3, so give `wannier90` an environment of its own. Inputs are made in FOLDER.
"""

import re
import subprocess
import sys
import time
from pathlib import Path
from xml.etree import ElementTree

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))

import numpy as np
from ase.io import write
from ase.units import Hartree
from launch import localize
from metals import METALS, PATH_POINTS, band_distance, ensure_metal, eta_2
from projectors import UPF_FOLDER

import pmwf_mpi

# The dataset, the cut-offs in Ry, the mesh and the number of orbitals.
ESPRESSO = {
    "cu": ("Cu.pbe-kjpaw.UPF", (35, 200), (8, 8, 8), 9),
    "si": ("Si.pbe-rrkj.UPF", (16, 64), (8, 8, 8), 8),
    "graphene": ("C.pbe-rrkjus.UPF", (28, 170), (12, 12, 1), 8),
}


def timed(source, folder, name):
    began = time.perf_counter()
    options = ("--shells", "auto") * (name == "si")
    localize(source, folder, "--overwrite", *options, timeout=3600)
    return pmwf_mpi.load(folder), time.perf_counter() - began


def against_gpaw(folder, name):
    source = ensure_metal(folder, name)
    result, seconds = timed(source, folder / f"{name}_out", name)
    for channel in result.channels:
        true, estimate = (
            1000 * eta_2(result, source, channel.spin),
            1000 * channel.interpolation_error,
        )
        print(
            f"{name} spin {channel.spin}: mesh {result.mesh}, {channel.orbitals} orbitals, "
            f"eta {true:.1f} meV, estimate {estimate:.1f}, {channel.iterations} iterations, "
            f"{seconds:.0f} s"
        )


def execute(folder, program, *arguments):
    """Its seconds."""
    began = time.perf_counter()
    with (folder / f"{program}.out").open("w") as output:
        subprocess.run([program, *arguments], cwd=folder, stdout=output, check=True)
    return time.perf_counter() - began


def run_pw(folder, name, calculation, kpoints):
    """The energies, and the Fermi level if the run gives one."""
    dataset, (waves, density), _, _ = ESPRESSO[name]
    atoms = METALS[name].atoms
    settings = {"calculation": calculation, "outdir": ".", "pseudo_dir": str(UPF_FOLDER)}
    settings |= {"ecutwfc": waves, "ecutrho": density, "occupations": "smearing"}
    settings |= {"smearing": "fd", "degauss": 0.007, "conv_thr": 1e-7}
    if calculation != "scf":
        settings |= {"nbnd": METALS[name].bands + 4, "nosym": True, "noinv": True}
        settings |= {"diago_full_acc": True, "diago_thr_init": 1e-6}
    datasets = {atoms[0].symbol: dataset}
    write(
        folder / "in",
        atoms,
        "espresso-in",
        input_data=settings,
        pseudopotentials=datasets,
        kpts=kpoints,
    )
    execute(folder, "pw.x", "-in", "in")
    bands = ElementTree.parse(folder / "pwscf.save/data-file-schema.xml").find(
        "output/band_structure"
    )
    energy_kb = np.array([item.text.split() for item in bands.iter("eigenvalues")], float)
    return energy_kb * Hartree, float(bands.findtext("fermi_energy") or "nan") * Hartree


def block(name, rows):
    lines = "\n".join(" ".join(map(str, row)) for row in rows)
    return f"begin {name}\n{lines}\nend {name}\n"


def run_wannier90(folder, name, mesh_kc, path_kc, zero):
    """Its bands on the path, and its seconds; with the thresholds of Qiao, Pizzi and Marzari."""
    atoms = METALS[name].atoms
    _, _, size, n_orbitals = ESPRESSO[name]
    sites = [(symbol, *place) for symbol, place in zip(atoms.symbols, atoms.positions, strict=True)]
    (folder / "w.win").write_text(
        f"num_wann {n_orbitals}\nnum_bands {METALS[name].bands + 4}\nauto_projections true\n"
        f"dis_froz_proj true\ndis_proj_min 0.01\ndis_proj_max 0.95\ndis_froz_max {zero + 2}\n"
        "dis_num_iter 1000\ndis_conv_tol 1e-7\nnum_iter 1000\nconv_tol 1e-7\nconv_window 3\n"
        f"write_hr true\nmp_grid {size[0]} {size[1]} {size[2]}\n"
        + block("unit_cell_cart", atoms.cell.array)
        + block("atoms_cart", sites)
        + block("kpoints", mesh_kc)
    )
    (folder / "p2w").write_text(
        "&inputpp\noutdir='.', prefix='pwscf', seedname='w', atom_proj=.true.\n/\n"
    )
    seconds = execute(folder, "wannier90.x", "-pp", "w")
    seconds += execute(folder, "pw2wannier90.x", "-in", "p2w")
    seconds += execute(folder, "wannier90.x", "w")
    return wannier90_bands(folder, path_kc), seconds


def wannier90_bands(folder, path_kc):
    """From _hr.dat, with the replicas of _wsvec.dat."""
    words = (folder / "w_hr.dat").read_text().split("\n", 1)[1].split()
    n_orbitals, n_cells = int(words[0]), int(words[1])
    degeneracy_x = np.repeat(np.array(words[2 : 2 + n_cells], int), n_orbitals**2)
    rows = np.array(words[2 + n_cells :], float).reshape(-1, 7)
    keys = map(tuple, rows[:, :5].astype(int).tolist())
    hoppings = dict(zip(keys, (rows[:, 5] + 1j * rows[:, 6]) / degeneracy_x, strict=True))

    numbers = iter(
        map(int, re.split("\n", (folder / "w_wsvec.dat").read_text(), maxsplit=1)[1].split())
    )
    h_kmn = np.zeros((len(path_kc), n_orbitals, n_orbitals), complex)
    for _ in hoppings:
        key = tuple(next(numbers) for _ in range(5))
        shifts = np.array([next(numbers) for _ in range(3 * next(numbers))]).reshape(-1, 3)
        phase_k = np.exp(2j * np.pi * path_kc @ (shifts + key[:3]).T).mean(axis=1)
        h_kmn[:, key[3] - 1, key[4] - 1] += hoppings[key] * phase_k
    return np.linalg.eigvalsh(h_kmn)


def beside_wannier90(folder, name):
    folder = folder / f"{name}_espresso"
    folder.mkdir(parents=True, exist_ok=True)
    atoms, size = METALS[name].atoms, ESPRESSO[name][2]
    path = atoms.cell.bandpath(METALS[name].path, npoints=PATH_POINTS, pbc=atoms.pbc)
    mesh_kc = np.indices(size).reshape(3, -1).T / size
    run_pw(folder, name, "scf", size)
    direct_kb, _ = run_pw(folder, name, "bands", path)
    energy_kb, zero = run_pw(folder, name, "nscf", np.c_[mesh_kc, np.ones(len(mesh_kc))])
    if name == "si":
        zero = energy_kb[:, 4].min()

    theirs_kb, their_seconds = run_wannier90(folder, name, mesh_kc, path.kpts, zero)
    result, seconds = timed(folder / "pwscf.save", folder / "out", name)
    ours_kb = pmwf_mpi.hamiltonian(result).bands(path.kpts)
    ours, theirs = (
        1000 * band_distance(e_kb, direct_kb, zero + 2) for e_kb in (ours_kb, theirs_kb)
    )
    print(
        f"{name}: eta {ours:.1f} meV in {seconds:.1f} s;",
        f"Wannier90 {theirs:.1f} meV in {their_seconds:.1f} s",
    )


if __name__ == "__main__":
    data, peer, *names = sys.argv[1:]
    check, known = {"gpaw": (against_gpaw, METALS), "wannier90": (beside_wannier90, ESPRESSO)}[peer]
    for system in names or [name for name in known if not name.endswith("_small")]:
        check(Path(data), system)
        sys.stdout.flush()

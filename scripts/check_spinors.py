"""The figures on spinors in docs/validation.md.

python scripts/check_spinors.py FOLDER gpaw [NAME...]        --spin-orbit against GPAW's own
python scripts/check_spinors.py FOLDER espresso [NAME...]    fully relativistic runs of pw.x

The second needs pw.x on the PATH. Inputs are made in FOLDER.
"""

import sys
import time
from pathlib import Path
from xml.etree import ElementTree

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/support"))

import numpy as np
from ase.units import Hartree
from espresso import run_pw
from launch import localize
from metals import METALS, PATH_POINTS, band_distance, coupled_path, ensure_metal
from projectors import UPF_FOLDER

import pmwf_mpi

# The dataset, the cut-offs in Ry, and the number of spinor bands.
ESPRESSO = {
    "pt": ("Pt.rel-pbe-n-rrkjus.UPF", (26, 220), 36),
    "fe": ("Fe.rel-pbe-spn-rrkjus_psl.0.2.1.UPF", (36, 290), 44),
}
INSULATORS = ("gaas", "bi")


def compare(source, folder, path_kc, direct_kb, *options):
    began = time.perf_counter()
    localize(source, folder, "--overwrite", *options, timeout=3600)
    seconds = time.perf_counter() - began
    result = pmwf_mpi.load(folder)
    channel = result.channel()
    ours_kb = pmwf_mpi.hamiltonian(result).bands(path_kc)
    eta = band_distance(ours_kb, direct_kb, channel.frozen_window[1])
    print(
        f"{folder.name}: mesh {result.mesh}, {channel.orbitals} orbitals,",
        f"eta {1000 * eta:.1f} meV,",
        f"estimate {1000 * channel.interpolation_error:.1f}, {channel.iterations} iterations,",
        f"moment {result.moment_vectors[0].round(3)}, {seconds:.0f} s",
    )


def against_gpaw(folder, name):
    source = ensure_metal(folder, name)
    options = ("--spin-orbit",) + ("--shells", "auto") * (name in INSULATORS)
    compare(source, folder / f"{name}_coupled", *coupled_path(source), *options)


def run_espresso(folder, name):
    """The k-points of the path and their energies. The mesh's orbitals stay in the folder."""
    dataset, (waves, density), n_bands = ESPRESSO[name]
    metal = METALS[name]
    atoms = metal.atoms.copy()
    settings = {"ecutwfc": waves, "ecutrho": density, "noncolin": True, "lspinorb": True}
    settings |= {"occupations": "smearing", "smearing": "fd", "degauss": 0.007, "conv_thr": 1e-6}
    atoms.set_initial_magnetic_moments(0.2 * np.sign(atoms.get_initial_magnetic_moments()))
    files = {atoms[0].symbol: UPF_FOLDER / dataset}
    path = atoms.cell.bandpath(metal.path, npoints=PATH_POINTS)
    run_pw(folder, atoms, files, (8, 8, 8), **settings)
    settings |= {"nbnd": n_bands, "diago_full_acc": True, "diago_thr_init": 1e-6}
    energies = folder / "path.npy"
    if not energies.exists():
        run_pw(folder, atoms, files, path, "bands", calculation="bands", **settings)
        tree = ElementTree.parse(folder / "pwscf.save/data-file-schema.xml")
        rows = [item.text.split() for item in tree.iter("eigenvalues")]
        np.save(energies, np.array(rows, float) * Hartree)
    run_pw(folder, atoms, files, metal.size(), "nscf", calculation="nscf", **settings)
    return path.kpts, np.load(energies)


def against_espresso(folder, name):
    run = folder / f"{name}_relativistic"
    compare(run / "pwscf.save", folder / f"{name}_spinors", *run_espresso(run, name))


if __name__ == "__main__":
    data, peer, *names = sys.argv[1:]
    checks = {"gpaw": (against_gpaw, ["pt", "fe", *INSULATORS])}
    checks["espresso"] = (against_espresso, ESPRESSO)
    check, known = checks[peer]
    for system in names or known:
        check(Path(data), system)
        sys.stdout.flush()

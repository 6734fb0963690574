"""Systems with entangled bands, their direct bands on a path, and the distance between bands.

python tests/support/metals.py FOLDER NAME...    writes NAME.gpw and NAME_path.npz, unless there
"""

import sys
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111, graphene
from scipy.special import expit

SPACING = 0.2  # 1/Å
PATH_POINTS = 30


def sheet():
    atoms = graphene(a=2.46, vacuum=5.0)
    atoms.pbc = (1, 1, 0)
    return atoms


def vanadate():
    sites = [(0, 0, 0), (0.5, 0.5, 0.5), (0, 0.5, 0.5), (0.5, 0, 0.5), (0.5, 0.5, 0)]
    return Atoms("SrVO3", scaled_positions=sites, cell=[3.84] * 3, pbc=True)


def diboride():
    cell = [3.086, 3.086, 3.524, 90, 90, 120]
    sites = [(0, 0, 0), (1 / 3, 2 / 3, 0.5), (2 / 3, 1 / 3, 0.5)]
    return Atoms("MgB2", scaled_positions=sites, cell=cell, pbc=True)


def iron():
    atoms = bulk("Fe", a=2.87)
    atoms.set_initial_magnetic_moments([2.3])
    return atoms


def covered_copper():
    """Three layers of Cu(111), with CO on top of each atom of the first."""
    slab = fcc111("Cu", (1, 1, 3), a=3.61)
    add_adsorbate(slab, Atoms("CO", [[0, 0, 0], [0, 0, 1.15]]), 1.85, "ontop")
    slab.center(vacuum=4.5, axis=2)
    slab.info.clear()
    return slab


def bismuth_bilayer():
    """The buckled (111) bilayer, a quantum spin Hall insulator."""
    sites = [(1 / 3, 2 / 3, 0), (2 / 3, 1 / 3, 1.73)]
    atoms = Atoms("Bi2", scaled_positions=sites, cell=[4.33, 4.33, 1, 90, 90, 120], pbc=(1, 1, 0))
    atoms.center(vacuum=4.5, axis=2)
    return atoms


@dataclass
class Metal:
    atoms: Atoms
    cutoff: float
    bands: int
    path: str | None = None
    mesh: tuple | None = None
    settings: dict = field(default_factory=dict)

    def size(self):
        lengths = 2 * np.pi * self.atoms.cell.reciprocal().lengths()
        return self.mesh or tuple(
            np.where(self.atoms.pbc, np.ceil(lengths / SPACING), 1).astype(int)
        )


METALS = {
    "cu": Metal(bulk("Cu", a=3.61), 400, 20, "GXWLGK"),
    "al": Metal(bulk("Al", a=4.05), 200, 14, "GXWLGK"),
    "si": Metal(bulk("Si"), 200, 20, "GXWLGK"),
    "graphene": Metal(sheet(), 350, 30, "GMKG"),
    "srvo3": Metal(vanadate(), 400, 44, "GXMGR"),
    "fe": Metal(iron(), 400, 20, "GHNGPH"),
    "na": Metal(bulk("Na"), 250, 14, "GHNGPH"),
    "w": Metal(bulk("W"), 300, 22, "GHNGPH"),
    "mgb2": Metal(diboride(), 350, 30, "GMKGAL"),
    "tin": Metal(bulk("TiN", "rocksalt", a=4.24), 400, 28, "GXWLGK"),
    "co_cu111": Metal(covered_copper(), 350, 70, "GMKG"),
    # No default was chosen with these.
    "mg": Metal(bulk("Mg"), 250, 20, "GMKGA", settings={"setups": {"Mg": "2"}}),
    "pd": Metal(bulk("Pd"), 350, 24, "GXWLGK"),
    "pb": Metal(bulk("Pb"), 250, 20, "GXWLGK"),
    "ca": Metal(bulk("Ca"), 250, 24, "GXWLGK"),
    # For --spin-orbit.
    "pt": Metal(bulk("Pt", a=3.92), 350, 22, "GXWLGK"),
    "gaas": Metal(bulk("GaAs", "zincblende", a=5.65), 250, 20, "GXWLGK"),
    "bi": Metal(bismuth_bilayer(), 200, 30, "GMKG"),
    # Small enough for the tests.
    "al_small": Metal(bulk("Al", a=4.05), 130, 10, "GXWLGK", (6, 6, 6)),
    "graphene_small": Metal(sheet(), 250, 26, "GMKG", (9, 9, 1)),
    "fe_small": Metal(iron(), 280, 16, "GHNGPH", (4, 4, 4)),
    "gaas_small": Metal(bulk("GaAs", "zincblende", a=5.65), 200, 16, "GXWLGK", (3, 3, 3)),
    "bi_small": Metal(bismuth_bilayer(), 130, 24, "GMKG", (6, 6, 1)),
    "na_small": Metal(bulk("Na"), 200, 12, "GHNGPH", (5, 5, 5)),
}


def ensure_metal(folder, name):
    """The path of the orbitals on the mesh. The bands on the path lie beside it."""
    target = Path(folder) / f"{name}.gpw"
    if target.exists():
        return target
    from gpaw import GPAW

    metal = METALS[name]
    atoms = metal.atoms.copy()
    target.parent.mkdir(parents=True, exist_ok=True)
    coarse = np.minimum(metal.size(), 8)  # the density need not be converged, only shared
    atoms.calc = GPAW(
        mode={"name": "pw", "ecut": metal.cutoff},
        xc="PBE",
        kpts={"size": coarse, "gamma": True},
        occupations={"name": "fermi-dirac", "width": 0.1},
        convergence={"density": 1e-3, "energy": 1e-2, "eigenstates": 1e-4},
        txt=None,
        **metal.settings,
    )
    atoms.get_potential_energy()
    more = {"nbands": metal.bands + 4, "convergence": {"bands": metal.bands, "eigenstates": 1e-5}}
    mesh = atoms.calc.fixed_density(
        kpts={"size": metal.size(), "gamma": True}, update_fermi_level=True, txt=None, **more
    )
    kpoints = atoms.cell.bandpath(metal.path, npoints=PATH_POINTS, pbc=atoms.pbc).kpts
    n_low = int((mesh.get_eigenvalues() < mesh.get_fermi_level() + 6).sum()) + 4
    more = {"nbands": n_low + 4, "convergence": {"bands": n_low, "eigenstates": 1e-6}}
    direct = atoms.calc.fixed_density(kpts=kpoints, symmetry="off", txt=None, **more)
    spins = range(direct.get_number_of_spins())
    energies = [[direct.get_eigenvalues(k, s)[:n_low] for k in range(len(kpoints))] for s in spins]
    fermi = mesh.get_fermi_level()
    np.savez(target.with_name(f"{name}_path"), kpoints=kpoints, energies=energies, fermi=fermi)
    direct.write(str(target.with_name(f"{name}_path.gpw")))
    mesh.write(str(target.with_suffix(".part.gpw")), mode="all")
    return target.with_suffix(".part.gpw").rename(target)


def coupled_path(source):
    """The k-points of the path, and GPAW's bands there with spin-orbit coupling."""
    target = source.with_name(f"{source.stem}_coupled.npz")
    if not target.exists():
        from gpaw import GPAW
        from gpaw.spinorbit import soc_eigenstates

        kpoints = np.load(source.with_name(f"{source.stem}_path.npz"))["kpoints"]
        direct = GPAW(source, txt=None).fixed_density(kpts=kpoints, symmetry="off", txt=None)
        energies = soc_eigenstates(direct, zora=True).eigenvalues()
        np.savez(target, kpoints=kpoints, energies=energies)
    found = np.load(target)
    return found["kpoints"], found["energies"]


def band_distance(ours_kb, direct_kb, top):
    """η in eV, for bands up to `top`: Vitale et al., npj Comput. Mater. 6, 66 (2020)."""
    count = min(ours_kb.shape[1], direct_kb.shape[1])
    ours_kb, direct_kb = ours_kb[:, :count], direct_kb[:, :count]
    weight_kb = np.sqrt(expit((top - ours_kb) / 0.1) * expit((top - direct_kb) / 0.1))
    return np.sqrt((weight_kb * (ours_kb - direct_kb) ** 2).sum() / weight_kb.sum())


def eta_2(result, source, spin=0):
    """Against the direct bands, from the Fermi level or from the bottom of the conduction band."""
    import pmwf_mpi

    direct = np.load(source.with_name(f"{source.stem}_path.npz"))
    direct_kb, zero = direct["energies"][spin], direct["fermi"]
    if np.ptp((direct_kb < zero).sum(axis=1)) == 0:
        zero = direct_kb[direct_kb > zero].min()
    ours_kb = pmwf_mpi.hamiltonian(result, spin).bands(direct["kpoints"])
    return band_distance(ours_kb, direct_kb[:, result.channel(spin).bands[0] :], zero + 2)


if __name__ == "__main__":
    for system in sys.argv[2:]:
        print(ensure_metal(Path(sys.argv[1]), system), flush=True)

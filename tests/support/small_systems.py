"""Inputs that take GPAW a few seconds each."""

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from systems import (
    LOOSE,
    SMEARED,
    boxed,
    chain,
    lcao,
    nickel_oxide,
    pw,
    shaken,
    silicon,
)


def water():
    atoms = molecule("H2O")
    atoms.euler_rotate(20, 30, 40)
    return boxed(atoms, 3.0)


def carbide():
    """No symmetry is left, and one atom is outside the cell."""
    atoms = bulk("SiC", "zincblende", a=4.36)
    atoms.positions += [[0.05, 0.02, -0.03], [0.0, 0.06, 0.1]]
    atoms.positions[1] += atoms.cell[0] - 2 * atoms.cell[2]
    return atoms


def tilted(name, across=False):
    atoms = molecule(name)
    atoms.euler_rotate(*((70, 50, 10) if across else (20, 30, 40)))
    boxed(atoms, 3.0)
    if across:  # around the corner of a periodic box
        atoms.pbc = True
        atoms.translate(atoms.cell.lengths() / 2)
        atoms.wrap()
    return atoms


def adsorbed():
    """Ethylene lying 2.6 Å above a lithium of a LiH sheet, and tilted against it."""
    sites = np.array([[0, 0, 0], [1, 1, 0], [1, 0, 0], [0, 1, 0]]) * 1.9
    sheet = Atoms("Li2H2", sites, cell=[3.8, 3.8, 1], pbc=[1, 1, 0]).repeat((2, 2, 1))
    ethylene = molecule("C2H4")
    ethylene.rotate(80, "y")
    ethylene.translate([0, 0, 2.6])
    return boxed(sheet + ethylene, 3.0)


def triple_bonds():
    return chain("C2", [[0, 0, 0], [1.21, 0, 0]], 2.58, 2, 3.0)


def radical():
    return boxed(molecule("NH2"), 3.4)


def hydrogen():
    return boxed(Atoms("H", magmoms=[1]), 2.6)


def wire():
    positions = [[0, 0, 0], [0.8, 0.1, 0]]
    return boxed(Atoms("H2", positions, cell=[2.4, 1, 1], pbc=[1, 0, 0]), 2.6)


def nitrogen_row():
    """N₂ molecules in a row, each of them across the cell's face."""
    atoms = Atoms("N2", [[-0.4, 0, 0], [0.5, 0.6, 0.2]], cell=[4.2, 1, 1], pbc=[1, 0, 0])
    boxed(atoms, 2.8).wrap()
    return atoms


def polar_oxide():
    atoms = bulk("MgO", "rocksalt", a=4.21)
    atoms.positions[0, 2] += 0.1
    return atoms


def polar_sheet(tilt):
    """HF molecules that stand side by side. `tilt` leans the axis across the vacuum."""
    atoms = Atoms("FH", [[0, 0, 3.4], [0, 0, 4.33]], cell=[3, 3, 7.5], pbc=True)
    atoms.cell[2, 0] = tilt
    return atoms


TIGHT = {"convergence": {"density": 1e-6, "eigenstates": 1e-10}}
GRID = {"gpts": (12, 12, 12)}
SHIFTED = {"kpts": (np.array([[0, 0, 0], [0.5, 0, 0]]) + np.array([0.11, 0.2, 0.0])).tolist()}
CARBIDE_LCAO = {"mode": "lcao", "basis": "sz(dzp)"} | GRID | TIGHT

SMALL = {
    "water_fd": (water, {"mode": "fd", "h": 0.2}),
    "water_pw": (water, pw(450)),
    "benzene_fd": (
        lambda: boxed(molecule("C6H6"), 7.0),
        {"mode": "fd", "h": 0.2, "xc": "LDA", "nbands": 15}
        | {"convergence": {"density": 1e-1, "eigenstates": 1e-1, "energy": 1e-1}},
    ),
    "water_lcao": (water, lcao("dzp", 0.2)),
    "water_legacy_fd": (water, {"mode": "fd", "h": 0.2, "legacy_gpaw": True}),
    "water_legacy_pw": (water, pw(450, legacy_gpaw=True)),
    "water_legacy_lcao": (water, lcao("dzp", 0.2, legacy_gpaw=True)),
    "water_empty": (water, lcao("sz(dzp)", 0.25, nbands=6)),
    "sic_pw": (carbide, pw(250, 3, 2, 1) | TIGHT),
    "sic_fd": (carbide, {"mode": "fd", "kpts": (2, 2, 1)} | GRID | TIGHT),
    "sic_lcao": (carbide, CARBIDE_LCAO | {"kpts": {"size": (3, 2, 1), "gamma": True}}),
    "sic_twisted": (carbide, CARBIDE_LCAO | SHIFTED),
    "sic_supercell": (lambda: carbide().repeat((3, 2, 1)), CARBIDE_LCAO | {"gpts": (36, 24, 12)}),
    "si_tied": (lambda: bulk("Si"), CARBIDE_LCAO | {"kpts": {"size": (2, 2, 2), "gamma": True}}),
    "water_roomy": (lambda: boxed(water(), 4.5), lcao("dzp", 0.2)),
    "ethylene_tilted": (lambda: tilted("C2H4"), pw(300)),
    "ethylene_across": (lambda: tilted("C2H4", across=True), lcao("dzp", 0.22)),
    "acetylene": (lambda: tilted("C2H2"), lcao("szp(dzp)", 0.22)),
    "adsorbed": (adsorbed, lcao("szp(dzp)", 0.25) | LOOSE),
    "triple_bonds": (triple_bonds, lcao("szp(dzp)", 0.22, 3, 1, 1) | LOOSE),
    "radical": (radical, lcao("sz(dzp)", 0.25)),
    "hydrogen": (hydrogen, pw(200)),
    "wire": (wire, {"mode": "fd", "h": 0.25, "kpts": (4, 1, 1)}),
    "si96": (lambda: silicon(1).repeat((3, 2, 2)), lcao("sz(dzp)", 0.34) | LOOSE),
    # With 24 points along a cube, every other point takes a Bragg peak for a constant.
    "si96_fine": (lambda: silicon(1).repeat((3, 2, 2)), lcao("sz(dzp)", 0.226) | LOOSE),
    "smeared": (water, lcao("sz(dzp)", 0.25, occupations={"name": "fermi-dirac", "width": 0.4})),
    "nitrogen_row": (nitrogen_row, lcao("szp(dzp)", 0.22, 3, 1, 1)),
    "nitrogen_twisted": (
        nitrogen_row,
        lcao("szp(dzp)", 0.22) | {"kpts": [[0.11, 0, 0], [0.61, 0, 0]]},
    ),
    "sheet_upright": (lambda: polar_sheet(0), pw(400, 2, 2, 1)),
    "sheet_leaning": (lambda: polar_sheet(0.9), pw(400, 2, 2, 1)),
    "polar_oxide": (polar_oxide, pw(300, 3, 3, 3, setups={"Mg": "2"})),
    "zinc": (lambda: Atoms("Zn", [[3.5] * 3], cell=[7] * 3, pbc=True), pw(350, nbands=6) | LOOSE),
    "zinc_crowded": (
        lambda: Atoms("Zn", [[1.8] * 3], cell=[3.6] * 3, pbc=True),
        pw(400, nbands=6),
    ),
    "fluoride": (lambda: bulk("KF", "rocksalt", a=5.35), lcao("sz(dzp)", 0.2, 2, 2, 2)),
    "nickel_oxide": (nickel_oxide, lcao("sz(dzp)", 0.2, 2, 2, 2, setups={"Ni": ":d,6.0"}) | LOOSE),
    "metal": (lambda: bulk("Al"), pw(150, 3, 3, 3) | SMEARED | LOOSE),
    "al16": (
        lambda: shaken(bulk("Al", cubic=True), (2, 2, 1)),
        lcao("szp(dzp)", 0.3, nbands=110)
        | LOOSE
        | {"occupations": {"name": "fermi-dirac", "width": 0.1}},
    ),
    "si_conduction": (lambda: bulk("Si"), lcao("szp(dzp)", 0.25, 4, 4, 4, nbands=18, symmetry={})),
    "excited": (
        lambda: boxed(molecule("H2"), 2.5),
        lcao("sz(dzp)", 0.25, nbands=2, occupations={"name": "fixed", "numbers": [[0, 1]]}),
    ),
    "si_cold": (
        lambda: bulk("Si"),
        lcao("szp(dzp)", 0.3, 3, 3, 3, occupations={"name": "marzari-vanderbilt", "width": 0.2}),
    ),
    "oxygen": (
        lambda: boxed(Atoms("O2", [[0, 0, 0], [0, 0, 1.2]]), 2.5),
        lcao("sz(dzp)", 0.25) | SMEARED,
    ),
}

# One radical as a collinear run, and as a non-collinear one whose moment is along TILTED.
TILTED = np.array([2, -1, 2]) / 3
AMINO = pw(250, xc="LDA", convergence={"density": 1e-7, "eigenstates": 1e-12})
for name, more in {"amino": {}, "amino_tilted": {"magmoms": np.outer([1, 0, 0], TILTED)}}.items():
    SMALL[name] = (lambda: boxed(molecule("NH2"), 2.2), AMINO | more)

for mode in ("fd", "pw", "lcao"):
    full = {"mode": {"name": "pw", "ecut": 200} if mode == "pw" else mode, "basis": "szp(dzp)"}
    full |= GRID | {"kpts": (3, 3, 3), "convergence": {"density": 1e-5}}
    full |= {"gpts": (16, 16, 16)} if mode == "pw" else {}
    reduced = full | {"symmetry": {"symmorphic": False}}
    SMALL[f"si_{mode}_full"] = (lambda: bulk("Si"), full)
    SMALL[f"si_{mode}_reduced"] = (lambda: bulk("Si"), reduced)
    SMALL[f"si_{mode}_reduced_legacy"] = (lambda: bulk("Si"), reduced | {"legacy_gpaw": True})

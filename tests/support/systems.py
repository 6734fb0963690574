"""Structures and GPAW settings for the tests, the benchmarks and the validation.

python tests/support/systems.py FOLDER NAME...    writes FOLDER/NAME.gpw, unless it is there
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from ase import Atoms
from ase.build import bulk, molecule
from ase.neighborlist import neighbor_list
from ase.spacegroup import crystal

Settings = dict[str, Any]


def boxed(atoms: Atoms, vacuum: float) -> Atoms:
    """Pad every direction that is not periodic."""
    atoms.center(vacuum=vacuum, axis=tuple(np.flatnonzero(~atoms.pbc)))
    return atoms


def chain(symbols: str, positions: Any, period: float, repeat: int, vacuum: float) -> Atoms:
    atoms = Atoms(symbols, positions, cell=[period, 1, 1], pbc=[True, False, False])
    atoms.translate([0.3, 0, 0])
    atoms = boxed(atoms.repeat((repeat, 1, 1)), vacuum)
    atoms.wrap()
    return atoms


def polyacetylene(vacuum: float = 7.0) -> Atoms:
    """cis-[C8H8], bonds of 1.375, 1.435 and 1.094 Å."""
    step = 1.435 * np.exp(1j * np.radians(53.5))
    arm = 1.094 * np.exp(1j * np.radians(63.5))
    carbon = np.cumsum([0, 1.375, step, 1.375])
    hydrogen = carbon + np.array([-arm, arm.conjugate(), -arm.conjugate(), arm])
    xy = np.concatenate([carbon, hydrogen])
    return chain("C4H4", np.c_[xy.real, xy.imag, np.zeros(8)], 2 * (1.375 + step.real), 2, vacuum)


def carbyne(triple: float = 1.265, period: float = 2.565, repeat: int = 1) -> Atoms:
    return chain("C2", [[0, 0, 0], [triple, 0, 0]], period, 4 * repeat, 7.0)


def relaxed_carbyne(repeat: int) -> Atoms:
    """The minimum of PBE (plane waves, 600 eV) on the paper's mesh of three k-points for C8."""
    return carbyne(1.247, 2.573, repeat)


def polyethylene() -> Atoms:
    half = np.array([[0, 0.425, 0], [0, 1.088, 0.880], [0, 1.088, -0.880]])
    return chain("CH2CH2", [*half, *(half * [1, -1, 1] + [1.28, 0, 0])], 2.56, 4, 7.0)


def hydrogenated(carbons: Atoms) -> Atoms:
    """Add a hydrogen to every carbon that has two neighbours."""
    first, vector = neighbor_list("iD", carbons, 1.6)
    outward = np.zeros((len(carbons), 3))
    np.add.at(outward, first, -vector / np.linalg.norm(vector, axis=1, keepdims=True))
    edge = np.bincount(first) == 2
    unit = outward[edge] / np.linalg.norm(outward[edge], axis=1, keepdims=True)
    return carbons + Atoms(f"H{edge.sum()}", carbons.positions[edge] + 1.09 * unit)


def flake(rings: int) -> Atoms:
    """Coronene (2) or supercoronene (3), with all C-C bonds 1.415 Å."""
    turn = np.exp(1j * np.pi / 3)
    span = range(1 - rings, rings)
    centres = np.array([i + j * turn for i in span for j in span if abs(i + j) < rings])
    corners = (np.sqrt(3) * centres[:, None] + turn ** (np.arange(6) + 0.5)).ravel()
    xy = 1.415 * np.unique(corners.round(8))
    return boxed(hydrogenated(Atoms(f"C{len(xy)}", np.c_[xy.real, xy.imag, 0 * xy.real])), 7.0)


def ribbon(width: int, periods: int) -> Atoms:
    """Armchair ribbon of 2·width dimer lines; its edge bonds are 3.5 % short, as when relaxed."""
    bond, positions = 1.425, []
    for line in range(2 * width):
        half = bond / 2 * (0.965 if line in (0, 2 * width - 1) else 1)
        middle = 1.5 * bond * (line % 2) + bond / 2
        positions += [[middle + x, line * bond * np.sqrt(3) / 2, 0] for x in (-half, half)]
    unit = hydrogenated(Atoms(f"C{4 * width}", positions, cell=[3 * bond, 0, 0], pbc=[1, 0, 0]))
    return chain(str(unit.symbols), unit.positions, 3 * bond, periods, 7.0)


def sheet(symbols: str, a: float) -> Atoms:
    """32 honeycomb sites in a rectangular cell."""
    sites = [[0, 0, 0], [0, 1 / 3, 0], [0.5, 0.5, 0], [0.5, 5 / 6, 0]]
    unit = Atoms(symbols * 2, scaled_positions=sites, cell=[a, a * np.sqrt(3), 1], pbc=[1, 1, 0])
    return boxed(unit.repeat((4, 2, 1)), 7.0)


def hexagonal_bn() -> Atoms:
    cell = [[2.513, 0, 0], [-2.513 / 2, 2.513 * np.sqrt(0.75), 0], [0, 0, 10]]
    sites = np.array([[2, 4, 3], [4, 2, 3]]) / 6
    return Atoms("BN", scaled_positions=sites, cell=cell, pbc=[1, 1, 0])


def benzene_crystal() -> Atoms:
    """Phase I (Pbca), four molecules."""
    sites = [
        [-0.0569, 0.1387, -0.0054],
        [-0.1335, 0.0460, 0.1264],
        [-0.0774, -0.0925, 0.1295],
        [-0.0976, 0.2477, -0.0177],
        [-0.2409, 0.0794, 0.2218],
        [-0.1371, -0.1631, 0.2312],
    ]
    return crystal("C3H3", sites, spacegroup=61, cellpar=[7.44, 9.55, 6.92, 90, 90, 90])


def shaken(unit: Atoms, repeat: int) -> Atoms:
    atoms = unit.repeat(repeat)
    atoms.rattle(0.03, seed=1)
    return atoms


def silicon(repeat: int) -> Atoms:
    return shaken(bulk("Si", cubic=True), repeat)


def water_box() -> Atoms:
    """64 randomly turned molecules at 1 g/cm³, with no two hydrogens closer than 1.7 Å."""
    rng = np.random.default_rng(0)
    box = Atoms(cell=[12.42] * 3, pbc=True)
    for site in np.ndindex(4, 4, 4):
        while True:
            water = molecule("H2O")
            water.euler_rotate(*rng.uniform(0, 360, 3))
            water.translate(3.105 * np.array(site) + rng.normal(0.5, 0.1, 3) - water.positions[0])
            first, second = neighbor_list("ij", box + water, 1.7)
            if np.all(first // 3 == second // 3):
                box += water
                break
    return box


def vacancy(repeat: int = 2) -> Atoms:
    """Silicon less one atom, with four parallel spins, which leaves a gap in both channels."""
    atoms = silicon(repeat)
    near = atoms.get_distances(0, range(len(atoms)), mic=True) < 2.6
    atoms.set_initial_magnetic_moments(near.astype(float))
    return atoms[1:]


def nickel_oxide() -> Atoms:
    """Type-II antiferromagnet."""
    cell = 4.19 * (np.eye(3) + 1) / 2
    sites = np.outer([0, 0.5, 0.25, 0.75], [1, 1, 1])
    return Atoms("Ni2O2", scaled_positions=sites, cell=cell, pbc=True, magmoms=[2, -2, 0, 0])


def lcao(basis: str, h: float, *size: int, **more: Any) -> Settings:
    return {"mode": "lcao", "basis": basis, "h": h} | mesh(*size) | more


def pw(ecut: float, *size: int, **more: Any) -> Settings:
    return {"mode": {"name": "pw", "ecut": ecut}} | mesh(*size) | more


def mesh(*size: int) -> Settings:
    return {"kpts": {"size": size, "gamma": True}} if size else {}


LOOSE = {"convergence": {"density": 1e-3}}
SMEARED = {"occupations": {"name": "fermi-dirac", "width": 0.02}}
MINIMAL = lcao("sz(dzp)", 0.28) | LOOSE
FIXED_MOMENT = {"occupations": {"name": "fermi-dirac", "width": 0.0, "fixmagmom": True}}
CHAIN = lcao("dzp", 0.18, 3, 1, 1)
RIBBON = lcao("dzp", 0.2, 3, 1, 1) | LOOSE

SYSTEMS: dict[str, tuple[Callable[[], Atoms], Settings]] = {
    "ethylene": (lambda: boxed(molecule("C2H4"), 3.5), pw(300)),
    "chain": (lambda: polyacetylene(3.5), lcao("dzp", 0.24, 3, 1, 1)),
    "benzene": (lambda: boxed(molecule("C6H6"), 7.0), {"mode": "fd", "h": 0.18}),
    "polyacetylene": (polyacetylene, CHAIN),
    "carbyne": (carbyne, CHAIN),
    "bn32": (lambda: sheet("BN", 2.513), lcao("dzp", 0.2, 3, 3, 1)),
    "bn2": (hexagonal_bn, lcao("dzp", 0.22, 9, 9, 1)),
    "si2_k4": (lambda: bulk("Si"), pw(360, 4, 4, 4)),
    "si2_k6": (lambda: bulk("Si"), lcao("dzp", 0.25, 6, 6, 6)),
    "si64": (lambda: silicon(2), lcao("szp(dzp)", 0.25)),
    "mgo64": (
        lambda: shaken(bulk("MgO", "rocksalt", a=4.21, cubic=True), 2),
        MINIMAL | {"h": 0.22, "setups": {"Mg": "2"}},
    ),
    "si216": (lambda: silicon(3), MINIMAL),
    "si1000": (lambda: silicon(5), MINIMAL | {"nbands": 2020}),
    # Benchmarks
    "si64_sz": (lambda: silicon(2), MINIMAL),
    "si512": (lambda: silicon(4), MINIMAL | {"nbands": 1040}),
    "si216_pw": (
        lambda: silicon(3),
        pw(150, nbands=440, convergence={"density": 1e-2, "eigenstates": 1e-3, "energy": 1e-2}),
    ),
    "si8_k5": (lambda: silicon(1), lcao("sz(dzp)", 0.28, 5, 5, 5) | LOOSE),
    "si8_k8": (lambda: silicon(1), lcao("sz(dzp)", 0.28, 8, 8, 8) | LOOSE),
    "si8_k10": (lambda: silicon(1), lcao("sz(dzp)", 0.28, 10, 10, 10) | LOOSE),
    "si8_pw5": (lambda: silicon(1), pw(250, 5, 5, 5) | LOOSE),
    "si8_k3": (lambda: silicon(1), pw(250, 3, 3, 3) | LOOSE),
    "si8_pw": (lambda: silicon(1), pw(300, 4, 4, 4) | LOOSE),
    **{f"si2_pw{n}": (lambda: bulk("Si"), pw(200, n, n, n)) for n in (4, 6, 8)},
    "water64": (water_box, lcao("szp(dzp)", 0.2) | LOOSE),
    "water64_k2": (water_box, lcao("szp(dzp)", 0.2, 2, 2, 2) | LOOSE),
    "water64_sz_k2": (water_box, lcao("sz(dzp)", 0.2, 2, 2, 2) | LOOSE),
    "vacancy": (vacancy, MINIMAL | FIXED_MOMENT),
    "vacancy512": (lambda: vacancy(4), MINIMAL | FIXED_MOMENT | {"nbands": 1040, "xc": "LDA"}),
    "al256": (
        lambda: shaken(bulk("Al", cubic=True), 4),
        lcao("szp(dzp)", 0.34, xc="LDA", nbands=1300, convergence={"density": 1e-2, "energy": 1e-2})
        | {"occupations": {"name": "fermi-dirac", "width": 0.2}},
    ),
    "nio": (nickel_oxide, pw(400, 3, 3, 3, setups={"Ni": ":d,6.0"}) | LOOSE | SMEARED),
    # The paper
    "coronene": (lambda: flake(2), lcao("dzp", 0.2) | LOOSE),
    "supercoronene": (lambda: flake(3), lcao("dzp", 0.2) | LOOSE),
    "ac24": (lambda: ribbon(2, 2), RIBBON),
    "ac33": (lambda: ribbon(3, 2), RIBBON),
    "ac43": (lambda: ribbon(4, 2), RIBBON),
    "benzene_crystal": (benzene_crystal, lcao("dzp", 0.2, 3, 3, 3) | LOOSE),
    "polyethylene": (polyethylene, RIBBON),
    "graphene": (lambda: sheet("CC", 2.467), lcao("dzp", 0.2, 3, 3, 1) | LOOSE | SMEARED),
    **{f"carbyne{n}": (lambda n=n: relaxed_carbyne(n), CHAIN | LOOSE) for n in (1, 2, 3, 4)},
    "polyacetylene_fd": (polyacetylene, {"mode": "fd", "h": 0.18} | mesh(3, 1, 1) | LOOSE),
    "polyacetylene_pw": (polyacetylene, pw(360, 3, 1, 1) | LOOSE),
}


def run_gpaw(path: Path, atoms: Atoms, settings: Settings) -> Path:
    """Write the PBE orbitals of `atoms` to `path`, unless that file exists."""
    if not path.exists():
        from gpaw import GPAW

        path.parent.mkdir(parents=True, exist_ok=True)
        base = {"xc": "PBE", "symmetry": "off", "occupations": {"name": "fermi-dirac", "width": 0}}
        atoms.calc = GPAW(txt=str(path.with_suffix(".txt")), **(base | settings))
        atoms.get_potential_energy()
        partial = path.with_suffix(".part.gpw")
        atoms.calc.write(str(partial), mode="all")
        partial.rename(path)
    return path


def ensure(folder: Path, name: str) -> Path:
    build, settings = SYSTEMS[name]
    return run_gpaw(folder / f"{name}.gpw", build(), settings)


if __name__ == "__main__":
    for system in sys.argv[2:]:
        print(ensure(Path(sys.argv[1]), system), flush=True)

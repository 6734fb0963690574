"""Write a plane-wave PBE run of GPAW as a WAVECAR, a POSCAR, an INCAR and a POTCAR.

VASP's own POTCARs are licensed. These have their sections and number formats, and hold GPAW's
free setups. The tables that pmwf does not read are zeros.
"""

from functools import cache
from itertools import groupby

import numpy as np
from ase import Atoms
from ase.io import ulm, write
from ase.units import Bohr
from scipy.integrate import simpson
from scipy.interpolate import CubicSpline
from scipy.special import spherical_jn
from write_wavecar import write_records

from pmwf_mpi.readers import open_input

# In 1/Å and Å: the tables' range and the grid's step are about those of a real POTCAR.
G_MAX = 13.6060271177683
GRID = 5e-5 * np.exp(0.032 * np.arange(353))
UNREAD_ON_GRID = (
    "aepotential",
    "core charge-density",
    "kinetic energy-density",
    "pspotential",
    "core charge-density (pseudized)",
)


def table(values, digits=8):
    """Fortran's 5E16.8 or 5E20.12, whose mantissas start with 0."""
    words = []
    for value in np.ravel(values):
        mantissa, exponent = f"{abs(value):.{digits - 1}E}".split("E")
        sign = "-" * bool(value < 0)
        word = f"{sign}0.{mantissa.replace('.', '')}E{int(exponent) + bool(value):+03d}"
        words.append(word.rjust(digits + 8))
    return "\n".join("".join(words[start : start + 5]) for start in range(0, len(words), 5))


def parameters(symbol, valence, label=None):
    title = f"PAW_PBE {label or symbol} 01Jan2000"
    return f"""  {title}
   {valence:.14f}
 parameters from PSCTR are:
   VRHFIN ={symbol}: s p
   LEXCH  = PE

   TITEL  = {title}
   LULTRA =        F    use ultrasoft PP ?
   POMASS =    1.000; ZVAL   = {valence:8.3f}    mass and valenz
   LPAW   =        T    paw PP

   Description
     l       E           TYP  RCUT    TYP  RCUT
     0      0.0000000     23  1.000
END of PSCTR-controll parameters
"""


def projector(spline):
    """The tables of one projector, in reciprocal and in real space."""
    r = np.linspace(0, spline.get_cutoff(), 2001)
    p_r = spline.map(r) * r**spline.l
    bessel_qr = spherical_jn(spline.l, np.outer(np.arange(100) * G_MAX / 100, r * Bohr))
    f_q = 4 * np.pi * simpson(bessel_qr * p_r * r**2, x=r) * Bohr**1.5
    real_r = p_r[:-1:20] / Bohr**1.5
    return [" Reciprocal Space Part", table(f_q), " Real Space Part", table(real_r)]


def on_grid(data, wave_g):
    r_g = data.rgd.r_g
    return CubicSpline(r_g, wave_g * r_g)(GRID / Bohr) / np.sqrt(Bohr)


@cache
def potential(symbol, xc="PBE", label=None):
    """The text of one entry."""
    from gpaw.setup import create_setup

    setup = create_setup(symbol, xc)
    data = setup.data
    unread = table(np.zeros(1000))
    lines = [" local part", "   68.0301355888413     ", unread]
    lines += [" gradient corrections used for XC", "           5"]
    lines += [" core charge-density (partial)", unread, " atomic pseudo charge-density", unread]
    lines += [f"   {G_MAX}      T"]

    # Projectors of one l stand together, and the highest l may come first.
    order = sorted(range(len(data.l_j)), key=lambda j: -data.l_j[j])
    for degree, group in groupby(order, lambda j: data.l_j[j]):
        splines = [setup.pt_j[j] for j in group]
        radius = splines[0].get_cutoff() * Bohr
        lines += [" Non local Part", f"{degree:12d}{len(splines):12d}   {radius:.14f}     "]
        lines += ["   0.00000000000000     " * len(splines) ** 2]
        for spline in splines:
            lines += projector(spline)

    square = table(np.zeros(len(order) ** 2), 12)
    lines += [" PAW radial sets", f"{len(GRID):12d}   {max(data.rcut_j) * Bohr:.14f}", "(5E20.12)"]
    lines += [" augmentation charges (non sperical)", square, " uccopancies in atom", square]
    lines += [" grid", table(GRID, 12)]
    for heading in UNREAD_ON_GRID:
        lines += [f" {heading}", table(0 * GRID, 12)]
    for j in order:
        lines += [" pseudo wavefunction", table(on_grid(data, data.phit_jg[j]), 12)]
        lines += [" ae wavefunction", table(on_grid(data, data.phi_jg[j]), 12)]
    return parameters(symbol, setup.Nv, label) + "\n".join([*lines, " End of Dataset", ""])


def write_vasp_run(gpw, folder, gamma_only=False):
    """Only the k-points that GPAW stores are written. Returns the WAVECAR."""
    orbitals = open_input(gpw)
    with ulm.open(gpw) as file:
        stored_kc = file.wave_functions.kpts.ibzkpts
        settings = file.parameters.asdict()
    n_bands = orbitals.eigenvalues.shape[2]
    records = []
    for spin in range(orbitals.n_spins):
        for k in orbitals.mesh.find(stored_kc):
            miller_Gc = orbitals.space.miller(k)
            order_G = np.lexsort((miller_Gc % 1000).T)
            factor_G = np.ones(len(miller_Gc))
            if gamma_only:
                order_G = order_G[miller_Gc[order_G] @ [10**6, 10**3, 1] >= 0]
                factor_G[miller_Gc.any(axis=1)] = np.sqrt(2)
            energies_b = orbitals.eigenvalues[spin, k]
            bands_bx = np.c_[energies_b, 0 * energies_b, orbitals.occupations[spin, k]]
            records.append(np.r_[len(order_G), orbitals.mesh.kpoints[k], bands_bx.ravel()])
            for first in range(0, n_bands, 32):
                c_bG = orbitals.read(spin, k, slice(first, min(first + 32, n_bands))).coefficients[
                    :, 0
                ]
                records += list((c_bG * factor_G)[:, order_G].astype("<c8"))

    folder.mkdir(parents=True, exist_ok=True)
    atoms = Atoms(orbitals.atoms.numbers, orbitals.atoms.positions, cell=orbitals.cell, pbc=True)
    write(folder / "POSCAR", atoms, parallel=False)
    (folder / "INCAR").write_text("LREAL = .FALSE.\n")
    entries = [potential(symbol) for symbol, _ in groupby(atoms.symbols)]
    (folder / "POTCAR").write_text("".join(entries))
    cutoff = settings["mode"]["ecut"]
    return write_records(folder, records, orbitals.n_spins, len(stored_kc), cutoff, orbitals.cell)

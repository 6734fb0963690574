"""Start GPAW's Perdew-Zunger self-interaction correction from localized orbitals."""

from ase.build import molecule
from ase.units import Hartree
from gpaw import GPAW
from gpaw.directmin.etdm_lcao import LCAOETDM

import pmwf_mpi

atoms = molecule("CH4", vacuum=2.5)
plain = GPAW(
    mode="lcao", basis="sz(dzp)", nbands="nao", h=0.25, symmetry="off", txt=None, legacy_gpaw=True
)
atoms.calc = plain
atoms.get_potential_energy()
result = pmwf_mpi.localize(plain)

for start in ("canonical", "localized"):
    solver = LCAOETDM(
        functional={"name": "PZ-SIC", "scaling_factor": (0.5, 0.5)},
        need_init_orbs=False,
        need_localization=False,
    )
    corrected = plain.new(
        eigensolver=solver,
        occupations={"name": "fixed-uniform"},
        mixer={"backend": "no-mixing"},
        txt=None,
    )
    corrected.initialize(atoms)
    corrected.set_positions(atoms)
    for before, after in zip(plain.wfs.kpt_u, corrected.wfs.kpt_u, strict=True):
        after.C_nM = before.C_nM.copy()
        after.f_n = before.f_n.copy()
        after.eps_n = before.eps_n.copy()
        if start == "localized":
            channel = result.channel(before.s)
            bands = slice(*channel.bands)
            after.C_nM[bands] = channel.W[0].T @ before.C_nM[bands]
        corrected.wfs.atomic_correction.calculate_projections(corrected.wfs, after)

    # Any change of the system would discard the orbitals just set.
    steps = corrected.icalculate(atoms, system_changes=[])
    totals = [step.ham.e_total_extrapolated for step in steps]
    energies = [total * Hartree for total in totals if total is not None]
    print(f"{start} {energies[0]:.4f} eV at first, {energies[-1]:.4f} after {len(energies)} steps")

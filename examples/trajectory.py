"""Follow the orbitals of a water molecule through ten steps of molecular dynamics."""

import numpy as np
from ase.build import molecule
from ase.md.verlet import VelocityVerlet
from ase.units import fs
from gpaw import GPAW

import pmwf_mpi

atoms = molecule("H2O", vacuum=2.8)
atoms.set_momenta(0.3 * np.random.default_rng(0).standard_normal((3, 3)))
atoms.calc = GPAW(mode="lcao", basis="sz(dzp)", h=0.25, symmetry="off", txt=None)
results, cold = [], []


def follow():
    results.append(pmwf_mpi.localize(atoms.calc, guess=results[-1] if results else "scdm"))
    cold.append(pmwf_mpi.localize(atoms.calc))  # only to compare the iterations


dynamics = VelocityVerlet(atoms, 0.5 * fs)
dynamics.attach(follow)
dynamics.run(10)
for name, runs in (("warm", results), ("cold", cold)):
    print(name, [result.channel().iterations for result in runs[1:]])

"""Write the Γ-point supercell of an LCAO calculation on a full, Γ-centred k-mesh.

python scripts/tile.py IN.gpw OUT.gpw

The supercell's value is exactly N_k times the small cell's. OUT holds only what pmwf reads.
"""

import sys
from pathlib import Path

import numpy as np
from ase.io import ulm
from ase.io.trajectory import read_atoms, write_atoms
from scipy.linalg import sqrtm


def tile(source: Path, target: Path) -> None:
    with ulm.open(source) as small:
        waves, atoms = small.wave_functions, read_atoms(small.atoms)
        kpoints, count = waves.kpts.bzkpts, int((waves.occupations[0, 0] > 0.5).sum())
        size = np.array([len(np.unique(axis.round(6))) for axis in kpoints.T])
        cells = np.indices(size).reshape(3, -1).T
        atoms.set_scaled_positions(atoms.get_scaled_positions() % 1)
        tables = {name: waves.get(name)[0, :, :count] for name in ("coefficients", "projections")}
        energies, parameters = waves.eigenvalues[0, :, :count], small.parameters.asdict()
        grid = size * small.density.proxy("density").shape[1:]
    sums = kpoints[:, None] + kpoints
    partners = abs(sums - sums.round()).sum(axis=2).argmin(axis=1)

    def real_orbitals(name: str, k: int) -> np.ndarray:
        """√2 Re and √2 Im for a pair ±k; where k = -k, the square root of c* = M c makes c real."""
        first = min(k, partners[k])
        phases = np.exp(2j * np.pi * cells @ kpoints[first]) / np.sqrt(len(cells))
        bloch = (tables[name][first][:, None] * phases[:, None]).reshape(count, -1)
        if partners[k] != k:
            return np.sqrt(2) * (bloch.real if k == first else bloch.imag)
        c = tables["coefficients"][k]
        return (sqrtm(c.conj() @ np.linalg.pinv(c) * np.exp(0.1j)) * np.exp(-0.05j) @ bloch).real

    with ulm.open(target, "w", tag="gpaw") as large:
        large.write(version=7)
        write_atoms(large.child("atoms"), atoms.repeat(size))
        large.child("parameters").write(**{k: v for k, v in parameters.items() if k != "kpts"})
        large.child("density").write(density=np.zeros((1, *grid), np.float32))
        out, gamma = large.child("wave_functions"), np.zeros((1, 3))
        out.write(
            eigenvalues=energies.reshape(1, 1, -1), occupations=np.ones((1, 1, energies.size))
        )
        out.child("kpts").write(
            bzkpts=gamma, ibzkpts=gamma, rotations=np.eye(3)[None], translations=gamma
        )
        for name, table in tables.items():
            out.add_array(name, (1, 1, energies.size, table.shape[2] * len(cells)), np.float32)
            for k in range(len(kpoints)):
                out.fill(real_orbitals(name, k).astype(np.float32))


if __name__ == "__main__":
    tile(Path(sys.argv[1]), Path(sys.argv[2]))

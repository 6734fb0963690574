"""PAW and ultrasoft projections the slow way, and where Debian's datasets are."""

from pathlib import Path

import numpy as np
from scipy.special import sph_harm_y


def debian_folder(name):
    """Where scripts/install.sh has unpacked it, or else where apt installs it."""
    unpacked = Path(__file__).parents[2] / ".venv/datasets/usr/share" / name
    if unpacked.is_dir():
        return unpacked
    return Path("/usr/share") / name


UPF_FOLDER = debian_folder("espresso/pseudo")
ABINIT_FOLDER = debian_folder("abinit/psp")


def dense_overlap(orbitals, spin, k):
    """⟨ψ|S|ψ'⟩ of all bands, from every projector on every plane wave, in complex harmonics."""
    c_bG = orbitals.read(spin, k, slice(0, orbitals.eigenvalues.shape[2])).coefficients[:, 0]
    reciprocal_cv = 2 * np.pi * np.linalg.inv(orbitals.cell).T
    q_Gv = (orbitals.space.miller(k) + orbitals.mesh.kpoints[k]) @ reciprocal_cv
    polar_G = np.arctan2(np.hypot(q_Gv[:, 0], q_Gv[:, 1]), q_Gv[:, 2])
    azimuth_G = np.arctan2(q_Gv[:, 1], q_Gv[:, 0])
    overlap_bb = c_bG.conj() @ c_bG.T
    for kind, position_v in zip(orbitals.datasets.kinds, orbitals.atoms.positions, strict=True):
        dataset = orbitals.datasets.members[kind]
        if not dataset.degrees:
            continue
        radial_jG = dataset.form_factors(np.linalg.norm(q_Gv, axis=1))
        bra_iG = [
            1j**degree * radial_G * sph_harm_y(degree, m, polar_G, azimuth_G).conj()
            for degree, radial_G in zip(dataset.degrees, radial_jG, strict=True)
            for m in range(-degree, degree + 1)
        ]
        phase_G = np.exp(1j * q_Gv @ position_v) / np.sqrt(orbitals.atoms.get_volume())
        p_bi = c_bG @ (bra_iG * phase_G).T
        overlap_bb = overlap_bb + p_bi.conj() @ dataset.overlap_ii @ p_bi.T
    return overlap_bb


def overlap_error(orbitals):
    """The largest |S - 1| over the spins and the whole mesh."""
    n_spins, n_kpoints, n_bands = orbitals.eigenvalues.shape
    return max(
        abs(dense_overlap(orbitals, spin, k) - np.eye(n_bands)).max()
        for spin, k in np.ndindex(n_spins, n_kpoints)
    )

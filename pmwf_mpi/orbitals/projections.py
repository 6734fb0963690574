"""The projections P = ⟨p|ψ̃⟩ of plane-wave orbitals on their datasets' projectors."""

import numpy as np
from ase import Atoms

from pmwf_mpi.common.arrays import (
    Array,
    as_real,
    batches,
    bloch_phase,
    number_type,
    product,
    ranges,
)
from pmwf_mpi.crystal.harmonics import harmonic_norm, solid_harmonics
from pmwf_mpi.crystal.spin import onto_total_momentum
from pmwf_mpi.orbitals.bloch import Projectors
from pmwf_mpi.orbitals.datasets import Dataset, Datasets

# The projectors of this many atoms make a matrix product of full speed.
ATOMS_PER_PRODUCT = 32
TINY = 1e-30


def projectors_of(datasets: Datasets) -> Projectors:
    members = datasets.members
    return Projectors(
        kinds=datasets.kinds,
        overlaps=[member.overlap_ii for member in members],
        degrees=[member.degrees for member in members],
        augmentations=[member.augmentation for member in members],
    )


def add_projections(
    p_bi: Array,
    c_bG: Array,
    miller_Gc: Array,
    kpoint_c: Array,
    atoms: Atoms,
    datasets: Datasets,
    chosen: slice,
) -> None:
    """P += Σ_G c(G) i^l Y_lm(q̂) f_j(q) exp(iq·R_A) / √V, with q = k + G, over these waves.

    `p_bi` has the projectors of the `chosen` atoms, and gets the real part if it is real.
    Kresse and Joubert, Phys. Rev. B 59, 1758 (1999).
    """
    if not len(miller_Gc):
        return
    dtype = number_type(p_bi.dtype, real=False)
    starts_a = projectors_of(datasets).starts
    starts_a = starts_a - starts_a[chosen.start]
    waves_Gv = 2 * np.pi * (miller_Gc + kpoint_c) @ atoms.cell.reciprocal().array
    reduced_ac = atoms.get_scaled_positions(wrap=False)
    real = p_bi.dtype.kind != "c"
    if real:
        c_bG = as_real(c_bG.conj())
    for kind, dataset in enumerate(datasets.members):
        if not dataset.degrees:
            continue
        centred_iG = (_at_origin(dataset, waves_Gv) / np.sqrt(atoms.cell.volume)).astype(dtype)
        members = chosen.start + np.flatnonzero(datasets.kinds[chosen] == kind)
        for batch in batches(0, len(members), ATOMS_PER_PRODUCT):
            some = members[batch]
            phase_aG = _phases(reduced_ac[some], miller_Gc, kpoint_c, dtype)
            projector_iG = (phase_aG[:, None] * centred_iG).reshape(-1, len(miller_Gc))
            if real:
                projector_iG = as_real(projector_iG)
            p_bi[:, ranges(starts_a[some], starts_a[some + 1])] += product(c_bG, projector_iG.T)


def keep_total_momenta(p_bsi: Array, datasets: Datasets, chosen: slice) -> None:
    """P ← Π_j P in place, for the `chosen` atoms whose projectors each belong to one j = l ± ½.

    Their overlap is Σ q P† Π_j P: Dal Corso and Mosca Conte, Phys. Rev. B 71, 115106 (2005). Since
    Π_j is a projector, that is Σ q (Π_j P)† (Π_j P), which has the scalar form in each component.
    """
    starts_a = projectors_of(datasets).starts
    starts_a = starts_a[chosen] - starts_a[chosen.start]
    for kind, dataset in enumerate(datasets.members):
        first_a = starts_a[datasets.kinds[chosen] == kind]
        for degree, total in zip(dataset.degrees, dataset.totals, strict=False):
            columns_am = first_a[:, None] + np.arange(2 * degree + 1)
            projector_smtn = onto_total_momentum(degree, total)
            part_btan = p_bsi[:, :, columns_am]
            p_bsi[:, :, columns_am] = np.einsum("smtn,btan->bsam", projector_smtn, part_btan)
            first_a = first_a + 2 * degree + 1


def _at_origin(dataset: Dataset, waves_Gv: Array) -> Array:
    """i^l Y_lm(q̂) f_j(q), as [i, G]."""
    length_G = np.linalg.norm(waves_Gv, axis=1)
    harmonics = solid_harmonics(max(dataset.degrees), *(waves_Gv.T / np.maximum(length_G, TINY)))
    rows = []
    for degree, radial_G in zip(dataset.degrees, dataset.form_factors(length_G), strict=True):
        radial_G = 1j**degree * harmonic_norm(degree) * radial_G
        rows += [radial_G * harmonic_G for harmonic_G in harmonics[degree]]
    return np.array(rows)


def _phases(reduced_ac: Array, miller_Gc: Array, kpoint_c: Array, dtype: np.dtype) -> Array:
    """exp(i(k + G)·R_A), as a product of three small tables."""
    phase_aG = np.ones((len(reduced_ac), len(miller_Gc)), dtype)
    for reduced_a, miller_G, k in zip(reduced_ac.T, miller_Gc.T, kpoint_c, strict=True):
        lowest = miller_G.min()
        table_ax = bloch_phase(np.outer(reduced_a, np.arange(lowest, miller_G.max() + 1) + k))
        phase_aG *= table_ax.astype(dtype).take(miller_G - lowest, axis=1)
    return phase_aG

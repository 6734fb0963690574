"""How far interpolated bands are from the true ones, estimated without knowing those."""

import numpy as np
from ase import Atoms
from ase.geometry import minkowski_reduce
from scipy.special import expit

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.crystal.mesh import Mesh
from pmwf_mpi.properties.hamiltonian import Hamiltonian

# eV; the width of the window's edges in the distance between bands.
SMEARING = 0.1
N_TRIAL_KPOINTS = 100
# The hoppings that the mesh cannot hold are about as large as those beyond this part of its reach.
OUTER_PART = 0.85
TINY = 1e-300


def band_distance(first_kb: Array, second_kb: Array, window: tuple[float, float]) -> float:
    """η = √(Σ w Δ² / Σ w), where w² is the product of both energies' Fermi weights in the window.

    Vitale, Pizzi, Marrazzo, Yates, Marzari and Mostofi, npj Comput. Mater. 6, 66 (2020).
    """
    both_xkb = np.array([first_kb, second_kb])
    inside_xkb = expit((window[1] - both_xkb) / SMEARING) * expit((both_xkb - window[0]) / SMEARING)
    weight_kb = np.sqrt(inside_xkb.prod(axis=0))
    return float(
        np.sqrt((weight_kb * (first_kb - second_kb) ** 2).sum() / (weight_kb.sum() + TINY))
    )


def estimated_error(
    model: Hamiltonian, centres_nv: Array, atoms: Atoms, mesh: Mesh, window: tuple[float, float]
) -> float:
    """The distance between the model's bands with and without its longest hoppings."""
    cell_cv = atoms.cell.array
    sampled_c = abs(mesh.supercell).sum(axis=1) > 1
    supercell_cv = np.array(minkowski_reduce(mesh.supercell @ cell_cv, sampled_c)[0])[sampled_c]
    # The faces of the supercell's Wigner-Seitz cell are half way to its near neighbours.
    steps_gx = np.indices([3] * len(supercell_cv)).reshape(len(supercell_cv), -1).T - 1
    neighbour_gv = steps_gx[steps_gx.any(axis=1)] @ supercell_cv

    hopping_Rv = model.cells @ cell_cv
    far_Rmn = np.zeros(model.matrices.shape, bool)
    for neighbour_v in neighbour_gv:
        normal_v = 2 * neighbour_v / (neighbour_v @ neighbour_v)
        place_n = centres_nv @ normal_v
        far_Rmn |= (hopping_Rv @ normal_v)[:, None, None] + place_n - place_n[:, None] > OUTER_PART

    near = Hamiltonian(model.cells, model.matrices * ~far_Rmn)
    kpoints_kc = np.random.default_rng(0).random((N_TRIAL_KPOINTS, 3)) * sampled_c
    return band_distance(model.bands(kpoints_kc), near.bands(kpoints_kc), window)

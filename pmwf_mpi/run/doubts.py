"""Warnings of options that do not suit the input."""

import numpy as np
from ase.geometry import minkowski_reduce

from pmwf_mpi.orbitals.bloch import BlochOrbitals
from pmwf_mpi.orbitals.shells import D_ELECTRONS, FULL_D_SHELL, core_counts
from pmwf_mpi.problem.options import Options, idle_options, is_default

# Å; `pm-resta` misleads in a shorter cell with k-points, or in a smaller box without.
RESTA_SHORTEST_CELL = 5
RESTA_SMALLEST_BOX = 17


def option_warnings(orbitals: BlochOrbitals, options: Options) -> list[str]:
    warnings = idle_options(options)
    absent = sorted(options.gamma.keys() - {"*", *orbitals.atoms.symbols})
    if absent:
        warnings.append(f"--gamma names {', '.join(absent)}, which the input does not contain.")
    if orbitals.n_components == 1 and not is_default(options, "spin_axis"):
        warnings.append("--spin-axis has no effect on scalar orbitals, without --spin-orbit.")
    if orbitals.n_components == 2 and not orbitals.mesh.time_reversal:
        warnings.append(
            "the mesh lacks -k for some k, so the spinors have no Kramers partners, and their "
            "spins may not follow --spin-axis. Use a Monkhorst-Pack mesh."
        )
    if options.objective == "pm-resta":
        warnings += _resta_warnings(orbitals)
    if options.weight == "hirshfeld":
        warnings += _semicore_warnings(orbitals)
    return warnings


def _semicore_warnings(orbitals: BlochOrbitals) -> list[str]:
    """With all electrons there is no dataset, and so nothing that could have been otherwise."""
    numbers_a = orbitals.atoms.numbers
    if np.allclose(numbers_a, orbitals.valence) and not orbitals.projectors.starts[-1]:
        return []
    with_core_a = core_counts(numbers_a, orbitals.valence, 0) > 0
    # Their d shell is labelled as valence, but some datasets freeze it.
    with_core_a |= np.isin(numbers_a, FULL_D_SHELL) & (orbitals.valence > D_ELECTRONS)
    if not with_core_a.any():
        return []
    elements = ", ".join(sorted(set(orbitals.atoms.symbols[with_core_a])))
    return [
        f"the hirshfeld weight counts the semicore electrons of {elements}, so the charges depend "
        "on the dataset. Those of --weight hirshfeld-gpaw and wigner-seitz do not."
    ]


def _resta_warnings(orbitals: BlochOrbitals) -> list[str]:
    pbc = orbitals.atoms.pbc
    reduced_cv, _ = minkowski_reduce(orbitals.cell, pbc)
    shortest_period = np.linalg.norm(reduced_cv, axis=1)[pbc].min(initial=np.inf)
    shortest_edge = np.linalg.norm(orbitals.cell, axis=1).min()
    if len(orbitals.mesh) > 1 and shortest_period < RESTA_SHORTEST_CELL:
        return [
            "pm-resta adds up all images of an atom, so in a cell this small it favours "
            "moving charge onto one sublattice. Use --objective pm."
        ]
    if len(orbitals.mesh) == 1 and shortest_edge < RESTA_SMALLEST_BOX:
        return [
            f"pm-resta can mix σ with π orbitals in a box under {RESTA_SMALLEST_BOX} Å, because "
            "its phase factor breaks mirror symmetry. Compare with --objective pm."
        ]
    return []

"""Making orbitals orthonormal where the file lacks their PAW or ultrasoft terms."""

from dataclasses import replace

import numpy as np

from ..arrays import Array, dagger, product
from ..errors import InputError
from ..parallel.grid import ProcessGrid
from .bands import BandSet
from .orbitals import Bands, Orbitals
from .stream import each_batch, own_batches


def orthonormalized(orbitals: Orbitals, sets: list[BandSet], grid: ProcessGrid) -> Orbitals:
    """Apply S^(-1/2) at each k to the bands in `sets`, one for each spin and starting at 0.

    This keeps the symmetry, and is an approximation only inside the augmentation spheres.
    """
    roots, worst = [], 0.0
    for bands in sets:
        values, vectors = np.linalg.eigh(_overlaps(orbitals, bands, grid))
        values, vectors = grid.along_atoms.broadcast((values, vectors))
        if grid.world.largest(-values.min(initial=1)) > -0.05:
            raise InputError(f"{orbitals.name} is damaged: its orbitals are not independent.")
        worst = max(worst, grid.world.largest(abs(values - 1).max(initial=0)))
        roots.append(grid.along_k.join(vectors / np.sqrt(values)[:, None] @ dagger(vectors)))

    def read(spin: int, k: int, wanted: slice) -> Bands:
        parts = (
            product(roots[spin][k, rows, wanted].T, c)
            for rows, c, _ in each_batch(orbitals, sets[spin], k)
        )
        return Bands(sum(parts, np.zeros(1)), np.zeros((wanted.stop - wanted.start, 0)))

    note = (
        "the file lacks the PAW or ultrasoft on-site terms, so its orbitals were orthonormalized. "
        f"The eigenvalues of their overlap were up to {worst:.3f} from 1."
    )
    return replace(
        orbitals, read=read, orthonormal=True, notes=orbitals.notes + [note] * (worst > 1e-5)
    )


def _overlaps(orbitals: Orbitals, bands: BandSet, grid: ProcessGrid) -> Array:
    s = np.zeros((len(grid.kpoints), len(bands), len(bands)), complex)
    for q, k in enumerate(grid.kpoints):
        for rows in own_batches(orbitals, bands, grid.along_atoms):
            bra = orbitals.read(bands.spin, k, rows).coefficients.conj().astype(complex)
            for columns, ket, _ in each_batch(orbitals, bands, k):
                s[q, rows, columns] = product(bra, ket.T)
    return grid.along_atoms.reduce(s.real.copy() if orbitals.real else s)

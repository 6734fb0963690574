"""PAW and ultrasoft datasets, in one form for every code."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.orbitals.augmentation import Augmentation, between_projectors

# The digest takes the overlaps to this many decimals, so it does not depend on the file's form.
DIGEST_DECIMALS = 5


@dataclass
class Dataset:
    """The projectors p_j(r) Y_lm of one species; radial function j has l = `degrees[j]`.

    `form_factors(q)` is f_j(q) = 4π ∫ p_j(r) j_l(qr) r² dr as [j, q], with r in Å and q in 1/Å.
    `overlap_jj` is ΔS, which joins only functions of equal l and m. In a fully relativistic
    dataset, each radial function has one of the total angular momenta l ± ½, its `totals`.
    """

    path: Path
    symbol: str
    valence: float
    degrees: list[int]
    form_factors: Callable[[Array], Array]
    overlap_jj: Array
    augmentation: Augmentation
    totals: tuple[float, ...] = ()

    @property
    def overlap_ii(self) -> Array:
        return between_projectors(self.degrees, self.overlap_jj)


@dataclass
class Datasets:
    """Atom a has `members[kinds[a]]`; a norm-conserving member has no projectors.

    `approximate` says that the run may have applied its projectors in real space, so that its
    bands are only nearly orthonormal with the exact ones.
    """

    members: list[Dataset]
    kinds: Array
    approximate: bool = False

    @property
    def digest(self) -> str:
        rounded = [member.overlap_jj.round(DIGEST_DECIMALS) + 0.0 for member in self.members]
        return hashlib.sha256(b"".join(overlap.tobytes() for overlap in rounded)).hexdigest()

"""From a random sketch of an atom's sample matrix X_A to its block.

This is the randomized range finder of Halko, Martinsson and Tropp, SIAM Rev. 53, 217 (2011):
χ is an orthonormal basis of X_A Ω, and is cut down with the eigenvectors of χᵀ X_A X_A† χ.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pmwf_mpi.charges.block import AtomOperators, Block
from pmwf_mpi.charges.point_sums import overlaps, precise_gram, weighted_grams
from pmwf_mpi.charges.shapes import shape_functions
from pmwf_mpi.charges.weights import Samples
from pmwf_mpi.common import compiled
from pmwf_mpi.common.arrays import (
    Array,
    as_real,
    merged,
    precise_product,
    product,
    split,
    with_precision,
)
from pmwf_mpi.crystal.lattice import Stencil
from pmwf_mpi.crystal.spin import PAULI_VST
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.grid import ProcessGrid
from pmwf_mpi.problem.numerics import Numerics
from pmwf_mpi.problem.sizes import Sizes

# The sketch is wide enough if its last eigenvalue is this far below the accuracy.
DECAY = 0.02
# Pivots within this many roundings of the largest are noise.
NOISE_ROUNDINGS = 4
# SCDM points lie where the weight has at least this part of its largest value.
INNER_WEIGHT = 0.3
# An atom offers two points for each orbital's worth of charge, and a few more. The odd number
# keeps whole and half charges away from the rounding edge.
SCDM_POINTS_PER_CHARGE = 2
SPARE_SCDM_POINTS = 2.37
# A fixed ripple of this size settles ties between equivalent points alike on every process grid.
RIPPLE = 1e-3
# An atom with less spin density than this is not magnetic.
LEAST_MAGNETISM = 0.01
TINY = 1e-30

# Multiplies χ by a matrix [w, r].
Combine = Callable[[Array], Array]


@dataclass
class Compressor:
    """Keeps the eigenvalues of X†X / N_k above the accuracy, averaged over the components.

    One k-group does the small algebra, because all must agree on each sign and degenerate pair.
    Rows p count an atom's points and then its PAW rows, and columns w those of the sketch.
    """

    stencil: Stencil
    numerics: Numerics
    processes: ProcessGrid
    n_components: int

    @collective
    def orthonormal_basis(self, sketch_pw: Array) -> Array:
        """χ, a basis of the sketch's range without its noise; by pivoted Cholesky QR.

        Its weak columns are small differences. In single precision, a last bit of the sketch, which
        may depend on the ranks, would move an atom's part of the value by 1e-6.
        """
        double_pw = sketch_pw.astype(float, copy=False)
        transform_ww = self.orthonormalizer(product(double_pw.T, double_pw))
        return product(double_pw, transform_ww).astype(sketch_pw.dtype, copy=False)

    @collective
    def orthonormalizer(self, gram_ww: Array) -> Array:
        """What makes χ of a sketch with these overlaps."""
        along_k = self.processes.along_k
        transform_ww = np.empty(0)
        if along_k.is_root:
            noise = (
                NOISE_ROUNDINGS * np.finfo(self.numerics.precision).eps * gram_ww.diagonal().max()
            )
            gram_ww.flat[:: len(gram_ww) + 1] += TINY
            triangle_ww, pivots, n_kept, _ = lapack.dpstrf(gram_ww, tol=noise)
            inverse_ww, _ = lapack.dtrtri(np.triu(triangle_ww[:n_kept, :n_kept]))
            transform_ww = np.zeros((len(gram_ww), n_kept))
            transform_ww[pivots[:n_kept] - 1] = inverse_ww
        return along_k.broadcast(transform_ww)

    @collective
    def compress(
        self, samples: Samples, sign_i: Array, chi: Combine, b_wqb: Array, width: int
    ) -> Block | None:
        """The block from B = χᵀX; None if the spectrum has not decayed within `width`.

        The columns b count each component of each band.
        """
        along_k = self.processes.along_k
        flat_wx = as_real(b_wqb).reshape(len(b_wqb), -1)
        gram_ww = precise_product(flat_wx, flat_wx.T, self.numerics.k_sum_precision)
        gram_ww = along_k.allreduce(gram_ww.astype(float))
        gram_ww = gram_ww / (len(self.processes.mesh) * self.n_components)
        accuracy = self._accuracy(b_wqb)
        found = None
        if along_k.is_root:
            value_w, vectors_ww = np.linalg.eigh(gram_ww)
            if len(value_w) < width or value_w[0] < self.numerics.accuracy * DECAY:
                kept = value_w >= min(accuracy, value_w[-1])
                found = self._operators(samples, sign_i, chi, value_w[kept], vectors_ww[:, kept])
        found = along_k.broadcast(found)
        if found is None:
            return None
        operators, rotation_wr = found
        rotation_rw = with_precision(rotation_wr.T, flat_wx.dtype)
        factor_rx = product(rotation_rw, b_wqb.reshape(len(b_wqb), -1))
        factor_rqb = factor_rx.reshape(len(factor_rx), *b_wqb.shape[1:])
        factor_qsrb = split(factor_rqb, 2, self.n_components).transpose(1, 2, 0, 3)
        return Block(operators, merged(np.ascontiguousarray(factor_qsrb), 1))

    @collective
    def _accuracy(self, b_wqb: Array) -> float:
        if self.n_components == 2:
            spin_vww = self.processes.along_k.allreduce(_spin_densities(b_wqb))
            if np.linalg.norm(spin_vww) > LEAST_MAGNETISM * len(self.processes.mesh):
                return self.numerics.magnet_accuracy
        return self.numerics.accuracy

    def _operators(
        self, samples: Samples, sign_i: Array, chi: Combine, value_r: Array, vectors_wr: Array
    ) -> tuple[AtomOperators, Array]:
        """The operators in the basis that makes C_0 diagonal, and that basis in terms of χ."""
        dtype = self.numerics.precision
        n_points = len(samples.index_p)
        kept_rp = np.ascontiguousarray(chi(vectors_wr.astype(dtype)).T, dtype)
        paw_ri = kept_rp[:, n_points:].astype(float)
        on_site_rr = paw_ri * sign_i @ paw_ri.T
        # Rounding leaves χᵀχ = 1 + δ, which makes B†B too large by δ; 1 - δ takes that back.
        unsigned_rr = 2 * np.eye(len(value_r)) - precise_gram(kept_rp)
        metric_r, turn_rr = np.linalg.eigh(unsigned_rr - paw_ri @ paw_ri.T + on_site_rr)
        chi_rp = product(turn_rr.T.astype(dtype), kept_rp[:, :n_points])

        # χᵀ exp(-iG·(r - R_A)) χ over the points, and then the PAW term
        phases_zrr = weighted_grams(self.stencil.waves(samples.offsets_pv, dtype), chi_rp)
        phases_zrr[::2] += turn_rr.T @ on_site_rr @ turn_rr

        root_p = np.sqrt(samples.weight_p * samples.volume_p).astype(dtype)
        inner = np.flatnonzero(samples.weight_p >= INNER_WEIGHT * samples.weight_p.max(initial=0))
        values_rp = chi_rp.take(inner, axis=1) / root_p[inner]
        scdm_pr = _scdm_points(values_rp, turn_rr.T * np.sqrt(abs(value_r)))

        shapes_fp = shape_functions(samples.offsets_pv, root_p)
        shapes_fr = overlaps(shapes_fp, chi_rp)
        gram_ff = overlaps(shapes_fp, shapes_fp)
        operators = AtomOperators(metric_r, phases_zrr, scdm_pr, shapes_fr, gram_ff)
        return operators, vectors_wr @ turn_rr


def _spin_densities(b_wqb: Array) -> Array:
    """Re Σ B† σ_v B over the bands and k-points, as [v, w, w']. Time reversal makes it vanish."""
    flat_yx = merged(merged(split(b_wqb, 2, 2).swapaxes(1, 2), 2))
    gram_wswt = product(flat_yx.conj(), flat_yx.T).reshape(len(b_wqb), 2, len(b_wqb), 2)
    return np.einsum("vst,wsxt->vwx", PAULI_VST, gram_wswt).real


def _scdm_points(values_rp: Array, root_density_rr: Array) -> Array:
    """The values at the points that pivoted Cholesky picks from the atom's density matrix."""
    columns_rp = root_density_rr.T @ values_rp
    charge = (root_density_rr**2).sum()
    n_wanted = min(int(SCDM_POINTS_PER_CHARGE * charge + SPARE_SCDM_POINTS), *columns_rp.shape)
    if not n_wanted:
        return np.zeros((1, len(values_rp)))
    ripple_p = 1 + RIPPLE * np.sin(np.arange(columns_rp.shape[1], dtype=values_rp.dtype))
    return values_rp.T[_pivots(columns_rp, ripple_p, n_wanted)].astype(float)


def _pivots(columns_rp: Array, ripple_p: Array, count: int) -> list[int]:
    if compiled.kernels is not None:
        return compiled.kernels.pivots(columns_rp, ripple_p, count, TINY)
    residual_p = np.einsum("rp,rp->p", columns_rp, columns_rp)
    basis_xr = np.zeros((count, len(columns_rp)))
    chosen = []
    for basis_r in basis_xr:
        chosen.append((residual_p * ripple_p).argmax())
        pivot_r = columns_rp[:, chosen[-1]]
        pivot_r = pivot_r - basis_xr @ pivot_r @ basis_xr
        basis_r[:] = pivot_r / np.sqrt(pivot_r @ pivot_r + TINY)
        residual_p -= (basis_r @ columns_rp) ** 2
    return chosen


def compression_bytes(sizes: Sizes) -> float:
    """One atom's χ times each part of each phase, and a few plain copies of it."""
    n_copies = 2 * len(sizes.orbitals.stencil.weights) + 3
    return n_copies * sizes.block_rank * sizes.n_samples * sizes.real_bytes

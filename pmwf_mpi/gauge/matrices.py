"""Orthonormalizing matrices A[own k, own n, x], whose `n_rows` a k-group shares."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from numpy.typing import DTypeLike

from pmwf_mpi.common.arrays import Array, as_real, with_precision
from pmwf_mpi.gauge.spectrum import eigenvalue_range
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.grid import ProcessGrid
from pmwf_mpi.parallel.products import FEW_ROWS, gram, hermitian_product, multiply, multiply_half

# Below this many rows, an SVD on one rank beats the iteration.
ITERATED = 128
# The loss of orthonormality that one step may cause, by the bits of a real number.
ROUNDING = {32: 4e-6, 64: 1e-14}
# Below this defect, one more Newton-Schulz step gains nothing over rounding.
NEGLIGIBLE_DEFECT = 1e-5
# Below this one, a step leaves under 1e-10, and single precision has all its correction's digits.
SINGLE_CORRECTION = 1e-5
MOST_POLISHING_STEPS = 100
# Polishing takes over once the eigenvalues of A A† are this close to 1.
POLISHABLE = 0.04
MOST_QUINTIC_STEPS = 40
# A step is fitted to singular values down to this part of the largest, and over at least the
# next part of it. Smaller ones still grow sixfold.
LEAST_FITTED = 0.05
NARROWEST_FIT = 0.02
REMEZ_STEPS = 4
# Eigenvalues within this ratio take one polynomial of degree 8 to orthonormality within 4e-6.
OCTIC_RATIO = 2.7


def rounding(dtype: np.dtype) -> float:
    return ROUNDING[np.finfo(dtype).bits]


def add_to_diagonal(rows_qnm: Array, rows: slice, amount: Array | float) -> None:
    rows_qnm[:, np.arange(rows_qnm.shape[1]), np.arange(rows.start, rows.stop)] += amount


@collective
def defect(
    processes: ProcessGrid, u_qnx: Array, n_rows: int, precision: DTypeLike | None = None
) -> Array:
    """U U† - 1."""
    defect_qnm = gram(processes, u_qnx, n_rows, precision)
    add_to_diagonal(defect_qnm, processes.own_rows(n_rows), -1)
    return defect_qnm


@collective
def newton_schulz(processes: ProcessGrid, u_qnx: Array, defect_qnm: Array) -> Array:
    """U ← (1 - δ/2) U, which takes a defect δ to 3δ²/4. Uses up `defect_qnm`.

    Björck and Bowie, SIAM J. Numer. Anal. 8, 358 (1971).
    """
    defect_qnm /= -2
    add_to_diagonal(defect_qnm, processes.own_rows(defect_qnm.shape[2]), 1)
    return multiply(processes, defect_qnm, u_qnx)


@collective
def _quadratic(processes: ProcessGrid, h_qnm: Array, coefficients: Sequence[float]) -> Array:
    """a + bH + cH², for a Hermitian H. Uses it up."""
    a, b, c = coefficients
    n_rows = h_qnm.shape[2]
    square_qnm = gram(processes, h_qnm, n_rows)
    square_qnm *= c
    h_qnm *= b
    h_qnm += square_qnm
    add_to_diagonal(h_qnm, processes.own_rows(n_rows), a)
    return h_qnm


@collective
def polish(
    processes: ProcessGrid, u_qnx: Array, n_rows: int, precision: DTypeLike | None = None
) -> Array:
    """The polar factor of a matrix with singular values in (0, √3), maybe in a higher precision."""
    return _polished(processes, u_qnx, defect(processes, u_qnx, n_rows, precision))


@collective
def _polished(processes: ProcessGrid, u_qnx: Array, defect_qnm: Array) -> Array:
    """A last step may be U ← (1 - δ/2 + 3δ²/8) U, which leaves 5δ³/8 for less work than two.

    A U in a lower precision than δ may end with U ← (1 - T) U, where T + T† = δ. That is half a
    product, and turns U by no more than its rounding did.
    """
    n_rows = defect_qnm.shape[2]
    is_rounded = u_qnx.dtype != defect_qnm.dtype
    u_qnx = with_precision(u_qnx, defect_qnm.dtype)
    for _ in range(MOST_POLISHING_STEPS):
        square_qn = np.einsum("qnm,qnm->qn", as_real(defect_qnm), as_real(defect_qnm))
        size = np.sqrt(processes.world.allmax(square_qn.max(initial=0)))
        allowed = 4 * rounding(u_qnx.dtype)
        if size <= NEGLIGIBLE_DEFECT:
            allowed *= 100

        if size < SINGLE_CORRECTION and n_rows >= FEW_ROWS:
            defect_qnm = with_precision(defect_qnm, np.float32)
            single_qnx = with_precision(u_qnx, np.float32)
            if is_rounded:
                return u_qnx - multiply_half(processes, defect_qnm, single_qnx)
            defect_qnm /= 2
            return u_qnx - multiply(processes, defect_qnm, single_qnx)
        if 5 / 8 * size**3 < allowed <= size**2:
            return multiply(processes, _quadratic(processes, defect_qnm, (1, -1 / 2, 3 / 8)), u_qnx)
        u_qnx = newton_schulz(processes, u_qnx, defect_qnm)
        if size**2 < allowed:
            break
        defect_qnm = defect(processes, u_qnx, n_rows)
    return u_qnx


@collective
def polar(processes: ProcessGrid, a_qnx: Array, n_rows: int) -> Array:
    """S^(-1/2) A with S = A A†: the orthonormal rows nearest to those of A.

    Each step A ← (a + bS + cS²) A takes the singular values as close to 1 as it can.
    """
    comm = processes.along_atoms
    if n_rows < ITERATED:
        left_qnm, _, right_qmx = np.linalg.svd(comm.allgather(a_qnx, axis=1), full_matrices=False)
        return comm.broadcast(left_qnm @ right_qmx)[:, processes.own_rows(n_rows)]

    for _ in range(MOST_QUINTIC_STEPS):
        s_qnm = gram(processes, a_qnx, n_rows)
        low, high = eigenvalue_range(processes, s_qnm)
        if max(1 - low, high - 1) < POLISHABLE:
            add_to_diagonal(s_qnm, processes.own_rows(n_rows), -1)
            return _polished(processes, a_qnx, s_qnm)
        if low * OCTIC_RATIO > high and np.finfo(a_qnx.dtype).bits == 32:
            return multiply(processes, _inverse_root(processes, s_qnm, low, high), a_qnx)
        least = np.clip(low / high, LEAST_FITTED**2, (1 - NARROWEST_FIT) ** 2) ** (1 / 2)
        coefficients = _best_quintic(least)
        s_qnm /= high
        scaled = [coefficient / high ** (1 / 2) for coefficient in coefficients]
        a_qnx = multiply(processes, _quadratic(processes, s_qnm, scaled), a_qnx)
        del s_qnm
    return polish(processes, a_qnx, n_rows)


@collective
def _inverse_root(processes: ProcessGrid, s_qnm: Array, low: float, high: float) -> Array:
    """S^(-1/2) as a polynomial p of degree 8 in X = (S - middle) / radius. Uses up S.

    With Q = (X² + αX)² + βX² + γX + ε, p / p_8 = (Q + D)(Q - D) + C for two quadratics D and C.
    That takes three products: Sastre, Linear Algebra Appl. 539, 229 (2018).
    """
    n_rows = s_qnm.shape[2]
    rows = processes.own_rows(n_rows)
    middle = (high + low) / 2
    # A narrow range would make the last coefficient vanish.
    radius = middle * (OCTIC_RATIO - 1) / (OCTIC_RATIO + 1)
    factor, alpha, rest_of_q, d, c = _octic_factors(radius / middle)
    x_qnm = s_qnm
    add_to_diagonal(x_qnm, rows, -middle)
    x_qnm /= radius
    square_qnm = gram(processes, x_qnm, n_rows)

    def quadratic(polynomial: Polynomial) -> Array:
        constant, linear, square = polynomial.coef[:3].tolist()
        terms_qnm = square * square_qnm
        terms_qnm += linear * x_qnm
        add_to_diagonal(terms_qnm, rows, constant)
        return terms_qnm

    left_qnm = gram(processes, quadratic(Polynomial([0, alpha, 1])), n_rows)
    right_qnm = quadratic(rest_of_q - d)
    right_qnm += left_qnm
    left_qnm += quadratic(rest_of_q + d)
    root_qnm = hermitian_product(processes, left_qnm, right_qnm, n_rows)
    del left_qnm, right_qnm
    root_qnm += quadratic(c)
    root_qnm *= factor / middle ** (1 / 2)
    return root_qnm


def _octic_factors(width: float) -> tuple[float, float, Polynomial, Polynomial, Polynomial]:
    """p_8, α, βX² + γX + ε, D and C, for (1 + width · x)^(-1/2) on [-1, 1]."""
    p = Chebyshev.interpolate(lambda x: (1 + width * x) ** (-1 / 2), 8).convert(kind=Polynomial)
    factor = float(p.coef[8])
    p /= factor
    q = Polynomial.basis(4)
    for power in (3, 2, 1, 0):
        q.coef[power] = (p.coef[4 + power] - (q**2).coef[4 + power]) / 2
    q += 1 / 2  # so that D can start with x²
    d = Polynomial([0, (q**2 - p).coef[3] / 2, 1])
    alpha = float(q.coef[3]) / 2
    return factor, alpha, q - Polynomial([0, alpha, 1]) ** 2, d, p - q**2 + d**2


def _best_quintic(least: float) -> list[float]:
    """The a, b, c with which a s + b s³ + c s⁵ strays least from 1 on [least, 1].

    By Remez's exchange: the error alternates in sign at both ends and at the two extrema between.
    """
    s_x = np.linspace(least, 1, 4)
    for _ in range(REMEZ_STEPS):
        terms_xx = np.c_[s_x, s_x**3, s_x**5, [1, -1, 1, -1]]
        a, b, c, _ = np.linalg.solve(terms_xx, np.ones(4)).tolist()
        s_x[1:3] = np.sqrt(np.sort(np.roots([5 * c, 3 * b, a])))
    return [a, b, c]

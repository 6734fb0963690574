"""Orthonormalizing matrices A[own k, own n, x], whose `n_rows` a k-group shares."""

import numpy as np

from pmwf_mpi.common.arrays import Array, as_real, with_precision
from pmwf_mpi.parallel.comm import collective
from pmwf_mpi.parallel.grid import ProcessGrid
from pmwf_mpi.parallel.products import FEW_ROWS, gram, multiply

# Below this many rows, an SVD on one rank beats the iteration.
ITERATED = 128
# The loss of orthonormality that one step may cause, by the bits of a real number.
ROUNDING = {32: 4e-6, 64: 1e-14}
# Below this defect, one more Newton-Schulz step gains nothing over rounding.
NEGLIGIBLE_DEFECT = 1e-5
# Below this one, the step's correction is so small that single precision has all its digits.
SINGLE_CORRECTION = 1e-5
MOST_POLISHING_STEPS = 100
# The power iteration approaches the norm from below; this many steps come within the margin.
NORM_STEPS = 12
NORM_MARGIN = 1.1
# The stretched steps take singular values from FIRST_LOW up to LAST_LOW; plain ones do the rest.
FIRST_LOW = 0.2
LAST_LOW = 0.95
TINY = 1e-30


def rounding(dtype: np.dtype) -> float:
    return ROUNDING[np.finfo(dtype).bits]


def add_to_diagonal(rows_qnm: Array, rows: slice, amount: Array | float) -> None:
    rows_qnm[:, np.arange(rows_qnm.shape[1]), np.arange(rows.start, rows.stop)] += amount


@collective
def defect(processes: ProcessGrid, u_qnx: Array, n_rows: int) -> Array:
    """U U† - 1."""
    defect_qnm = gram(processes, u_qnx, n_rows)
    add_to_diagonal(defect_qnm, processes.own_rows(n_rows), -1)
    return defect_qnm


@collective
def newton_schulz(
    processes: ProcessGrid, u_qnx: Array, defect_qnm: Array, stretch: float = 1.0
) -> Array:
    """U ← (3 - s² U U†) s U / 2, which takes a defect δ to 3δ²/4 when s = 1. Uses up `defect_qnm`.

    Björck and Bowie, SIAM J. Numer. Anal. 8, 358 (1971).
    """
    defect_qnm *= -(stretch**3) / 2
    rows = processes.own_rows(defect_qnm.shape[2])
    add_to_diagonal(defect_qnm, rows, stretch * (3 - stretch**2) / 2)
    return multiply(processes, defect_qnm, u_qnx)


@collective
def _second_order(processes: ProcessGrid, u_qnx: Array, defect_qnm: Array) -> Array:
    """U ← (1 - δ/2 + 3δ²/8) U, which leaves the defect 5δ³/8, for less work than two steps."""
    n_rows = defect_qnm.shape[2]
    series_qnm = gram(processes, defect_qnm, n_rows)
    series_qnm *= 3 / 4
    series_qnm -= defect_qnm
    series_qnm /= 2
    add_to_diagonal(series_qnm, processes.own_rows(n_rows), 1)
    return multiply(processes, series_qnm, u_qnx)


@collective
def polish(processes: ProcessGrid, u_qnx: Array, n_rows: int) -> Array:
    """The polar factor of a matrix with singular values in (0, √3)."""
    for _ in range(MOST_POLISHING_STEPS):
        defect_qnm = defect(processes, u_qnx, n_rows)
        square_qn = np.einsum("qnm,qnm->qn", as_real(defect_qnm), as_real(defect_qnm))
        size = np.sqrt(processes.world.allmax(square_qn.max(initial=0)))
        allowed = 4 * rounding(u_qnx.dtype)
        if size <= NEGLIGIBLE_DEFECT:
            allowed *= 100

        if size < SINGLE_CORRECTION and n_rows >= FEW_ROWS:
            defect_qnm = with_precision(defect_qnm, np.float32)
            defect_qnm /= 2
            u_qnx = u_qnx - multiply(processes, defect_qnm, with_precision(u_qnx, np.float32))
        elif 5 / 8 * size**3 < allowed <= size**2:
            return _second_order(processes, u_qnx, defect_qnm)
        else:
            u_qnx = newton_schulz(processes, u_qnx, defect_qnm)
        if size**2 < allowed:
            break
    return u_qnx


@collective
def polar(processes: ProcessGrid, a_qnx: Array, n_rows: int) -> Array:
    """(A A†)^(-1/2) A: the orthonormal rows nearest to those of A.

    Each stretch s = √(3 / (1 + l + l²)) maps singular values in [l, 1] onto the narrowest
    interval that a Newton-Schulz step can reach.
    """
    comm = processes.along_atoms
    if n_rows < ITERATED:
        left_qnm, _, right_qmx = np.linalg.svd(comm.allgather(a_qnx, axis=1), full_matrices=False)
        return comm.broadcast(left_qnm @ right_qmx)[:, processes.own_rows(n_rows)]

    u_qnx = a_qnx / (NORM_MARGIN * spectral_norm(processes, a_qnx, NORM_STEPS))
    low = FIRST_LOW
    while low < LAST_LOW:
        stretch = (3 / (1 + low + low**2)) ** (1 / 2)
        u_qnx = newton_schulz(processes, u_qnx, defect(processes, u_qnx, n_rows), stretch)
        low = stretch * low * (3 - (stretch * low) ** 2) / 2
    return polish(processes, u_qnx, n_rows)


@collective
def spectral_norm(processes: ProcessGrid, a_qnx: Array, n_steps: int) -> float:
    """The largest singular value at any k, from below, by power iteration."""
    irregular_x = np.cos(np.arange(a_qnx.shape[2], dtype=float) ** 2).astype(a_qnx.dtype)
    v_q1x = np.tile(irregular_x, (len(a_qnx), 1, 1))
    for _ in range(n_steps):
        v_q1x /= np.maximum(np.linalg.norm(v_q1x, axis=2, keepdims=True), TINY)
        image_q1n = (v_q1x.conj() @ a_qnx.swapaxes(1, 2)).conj()
        v_q1x = processes.along_atoms.allreduce(image_q1n @ a_qnx)
    largest = processes.world.allmax(np.linalg.norm(v_q1x, axis=2).max(initial=0))
    return largest ** (1 / 2)

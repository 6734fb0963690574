"""The lowest eigenpair of minus the Hessian."""

from collections.abc import Callable

import numpy as np

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.gauge.tangents import Tangents
from pmwf_mpi.parallel.comm import collective

# The step of the central difference, in radians.
DIFFERENCE_STEP = 1e-4
MOST_ITERATIONS = 200
# The residual is small enough below either of these parts: of the scale, or of the eigenvalue.
ABSOLUTE_RESIDUAL = 2e-5
RELATIVE_RESIDUAL = 0.02
# Search directions with less squared norm than this are linearly dependent.
DEPENDENT = 1e-8
# A start with less squared norm than this means that there is nothing to turn.
NO_FREEDOM = 1e-20
TINY = 1e-30


@collective
def lowest_mode(
    tangents: Tangents,
    gradient_at: Callable[[Array, float], Array],
    preconditioner_Rnm: Array,
    scale: float,
) -> tuple[float, Array]:
    """By LOBPCG with one vector: Knyazev, SIAM J. Sci. Comput. 23, 517 (2001).

    H x = (G(-εx) - G(εx)) / 2ε, where `gradient_at(x, ε)` is G(εx). SciPy's solvers do not take
    vectors that are spread over ranks.
    """
    _, rows, columns = tangents.own
    free_Rnm = np.ones(preconditioner_Rnm.shape)
    free_Rnm[0] = np.c_[rows] != np.r_[columns]  # an orbital's own phase changes nothing

    def allowed(x_Rnm: Array) -> Array:
        x_qnm = tangents.processes.to_kpoints(x_Rnm * free_Rnm, axis=2)
        return tangents.antisymmetrize(x_qnm) / 2

    def hessian_times(x_Rnm: Array) -> Array:
        change_Rnm = gradient_at(x_Rnm, -DIFFERENCE_STEP) - gradient_at(x_Rnm, DIFFERENCE_STEP)
        return change_Rnm * free_Rnm / (2 * DIFFERENCE_STEP)

    def norm(x_Rnm: Array) -> float:
        return tangents.inner(x_Rnm, x_Rnm) ** (1 / 2)

    start_Rnm = allowed(_noise(tangents) * preconditioner_Rnm**2)
    if tangents.inner(start_Rnm, start_Rnm) < NO_FREEDOM:
        return 0.0, start_Rnm
    vectors = [start_Rnm / norm(start_Rnm)]
    images = [hessian_times(vectors[0])]
    value = tangents.inner(vectors[0], images[0])
    for _ in range(MOST_ITERATIONS):
        residual_Rnm = images[0] - value * vectors[0]
        if norm(residual_Rnm) < max(ABSOLUTE_RESIDUAL * scale, RELATIVE_RESIDUAL * abs(value)):
            break
        search_Rnm = allowed(residual_Rnm * preconditioner_Rnm)
        vectors.append(search_Rnm / norm(search_Rnm))
        images.append(hessian_times(vectors[-1]))
        value, mixtures = _rayleigh_ritz(tangents, vectors, images)
        vectors = list(np.tensordot(mixtures, vectors, axes=1))
        images = list(np.tensordot(mixtures, images, axes=1))
    return value, vectors[0]


def _noise(tangents: Tangents) -> Array:
    """This rank's part of a random array that is the same on any process grid."""
    _, rows, columns = tangents.own
    n_cells = len(tangents.processes.mesh)
    noise_Rnm = np.empty((n_cells, rows.stop - rows.start, columns.stop - columns.start), complex)
    for place, n in enumerate(range(rows.start, rows.stop)):
        row_Rx = np.random.default_rng(n).standard_normal((n_cells, 2 * tangents.n_orbitals))
        noise_Rnm[:, place] = row_Rx.view(complex)[:, columns]
    if tangents.real:
        return noise_Rnm.real
    return noise_Rnm


@collective
def _rayleigh_ritz(
    tangents: Tangents, vectors: list[Array], images: list[Array]
) -> tuple[float, Array]:
    """The lowest value in the span, and two mixtures of the vectors: its mode, and the change."""
    overlaps = np.array([[tangents.inner(a, b) for a in vectors] for b in vectors])
    hessian = np.array([[tangents.inner(a, b) for a in vectors] for b in images])
    sizes, axes = np.linalg.eigh(overlaps)
    independent = sizes > DEPENDENT
    basis = axes[:, independent] / np.sqrt(sizes[independent])
    values, modes = np.linalg.eigh(basis.T @ (hessian + hessian.T) @ basis / 2)
    mode = tangents.processes.world.broadcast(basis @ modes[:, 0])
    change = np.r_[0, mode[1:]] / max(float(np.linalg.norm(mode[1:])), TINY)
    return float(values[0]), np.array([mode, change])

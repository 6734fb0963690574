"""The algebra of spin ½. The axes s and t run over the components, up and down along z."""

from functools import cache

import numpy as np
from scipy.linalg import logm
from scipy.spatial.transform import Rotation

from pmwf_mpi.common.arrays import Array
from pmwf_mpi.crystal.harmonics import harmonic_rotation

PAULI_VST = np.array([[[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
# Time reversal is this matrix, iσ_y, after complex conjugation.
REVERSAL_ST = np.array([[0.0, 1.0], [-1.0, 0.0]])
Z_AXIS = (0.0, 0.0, 1.0)

# Radians; so small that l times it stays below π, where the logarithm would jump.
SMALL_TURN = 0.25


def spinor_rotation(rotation_vv: Array) -> Array:
    """exp(-iθ n·σ / 2) for a turn by θ about n. Inversion leaves a spin alone."""
    proper_vv = rotation_vv * np.sign(np.linalg.det(rotation_vv))
    *sine_v, cosine = Rotation.from_matrix(proper_vv).as_quat()
    return cosine * np.eye(2) - 1j * np.tensordot(sine_v, PAULI_VST, axes=1)


def turn_from_z(axis_v: Array) -> Array:
    """The rotation that takes z to an axis: by θ about y, and then by φ about z."""
    x, y, z = axis_v
    return Rotation.from_euler("yz", [np.arctan2(np.hypot(x, y), z), np.arctan2(y, x)]).as_matrix()


def spin_frame(axis_v: Array) -> Array:
    """The spinors that point along an axis and against it, as columns."""
    return spinor_rotation(turn_from_z(axis_v))


@cache
def onto_total_momentum(degree: int, total: float) -> Array:
    """The projector on j = l ± ½ among real harmonics times spin, as [s, m, t, m'].

    It is (j + ½ ± L·σ) / (2l + 1), since L·σ is l for j = l + ½, and -l - 1 for j = l - ½.
    """
    size = 2 * degree + 1
    turns_vvv = Rotation.from_rotvec(SMALL_TURN * np.eye(3)).as_matrix()
    l_vmm = [1j / SMALL_TURN * logm(harmonic_rotation(degree, turn_vv)) for turn_vv in turns_vvv]
    coupling_xx = sum(map(np.kron, PAULI_VST, l_vmm))
    projector_xx = (total + 1 / 2) * np.eye(2 * size) + np.sign(total - degree) * coupling_xx
    return projector_xx.reshape(2, size, 2, size) / size

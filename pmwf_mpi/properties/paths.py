"""Finding given k-points on a path through the zone."""

import numpy as np

from pmwf_mpi.common.arrays import Array

# 1/Å. Input files round their k-points, and a point this near to the path is on it.
ON_PATH = 5e-3


def places_on_path(points_xv: Array, path_kv: Array, distance_k: Array) -> tuple[Array, Array]:
    """The points that lie on the path, once for each time that it passes, and its length there."""
    step_kv = np.diff(path_kv, axis=0)
    step_k = np.diff(distance_k)
    walked = np.flatnonzero(step_k > 0)  # a jump has no length
    offset_xkv = points_xv[:, None] - path_kv[walked]
    part_xk = np.einsum("xkv,kv->xk", offset_xkv, step_kv[walked]) / step_k[walked] ** 2
    part_xk = part_xk.clip(0, 1)
    miss_xk = np.linalg.norm(offset_xkv - part_xk[:, :, None] * step_kv[walked], axis=2)

    x, k = np.nonzero(miss_xk < ON_PATH)
    distance_y = distance_k[walked[k]] + part_xk[x, k] * step_k[walked[k]]
    new_y = (np.diff(x, prepend=-1) > 0) | (np.diff(distance_y, prepend=0) > 2 * ON_PATH)
    return x[new_y], distance_y[new_y]

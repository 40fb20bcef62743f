"""Moment-tensor imaging: the signed stack, with a tensor solved for at every node.

Baker, Granat and Clayton (2005) propose it as the elastic form of their reconstruction. With ``G``
the radiation patterns and ``u(t)`` the records moved back by the travel times, both over each
row's error, the stack is ``b = Gᵀu`` and the tensor is ``m = (GᵀG)⁻¹b``. The energy that it
explains, ``b·m``, is ``|Qᵀu|²`` for orthonormal patterns ``Q``, and that is what a back end sums.
"""

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import FloatArray
from gpuloc.core.beams import Beams
from gpuloc.source.gather import PERIOD, Gather
from gpuloc.source.radiation import RayPaths

SEARCH_PERIODS = 3
"""How far either side of the origin time the stack is formed."""
_DAMPING = 1e-3
"""Of the trace of GᵀG: a tensor that the stations hardly sense is not fitted to their noise."""
_PATHS_AT_ONCE = 30_000


def orthonormal(patterns: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Return Q = G L⁻ᵀ for patterns G (..., rows, tensors) with GᵀG = L Lᵀ, and L⁻ᵀ.

    The second turns beams Qᵀu into the tensor.
    """
    normal = (patterns.swapaxes(-1, -2) @ patterns).astype(float)
    trace = np.trace(normal, axis1=-2, axis2=-1)[..., None, None]
    damping = np.where(trace > 0, _DAMPING * trace, 1) * np.eye(patterns.shape[-1])
    to_tensor = np.linalg.inv(np.linalg.cholesky(normal + damping)).swapaxes(-1, -2)
    return patterns @ to_tensor.astype(patterns.dtype), to_tensor


def tensor_image(
    gather: Gather, paths: RayPaths, arrivals_s: FloatArray, points_m: FloatArray, basis: FloatArray
) -> FloatArray:
    """Return, at each point, the share of the arrivals' energy that a source there explains.

    That is its greatest sum over one period. A record of either sign adds, as long as the tensor
    predicts that sign.
    """
    weights, length = 1 / gather.variance(0.5), 2 * SEARCH_PERIODS * PERIOD
    is_sensed = paths.axes.any(axis=2)  # A row is a channel of a station-phase.
    ray_of_row = np.nonzero(is_sensed)[0]
    scales = np.sqrt(weights)[ray_of_row, None]
    traces = (scales * gather.values[is_sensed]).astype(np.float32)
    block, image = max(1, _PATHS_AT_ONCE // len(weights)), []
    for points in np.split(points_m, range(block, len(points_m), block)):
        late = (paths.times.at(points) - arrivals_s) / gather.step_s
        late -= late.mean(axis=1, keepdims=True)  # the origin time follows the node
        starts = np.rint(late + gather.middle - length // 2).clip(0, traces.shape[1] - length)
        patterns = orthonormal(scales * paths.patterns(points, basis)[:, is_sensed])[0]
        beams = Beams(
            traces,
            np.ascontiguousarray(starts[:, ray_of_row], np.uint16),
            np.ascontiguousarray(patterns, np.float32),
            cell_starts=np.arange(len(points) + 1, dtype=np.int32),
            n_origins=length,
        )
        running = host_backend().beam_energies(beams).cumsum(axis=1, dtype=float)
        image.append(np.max(running[:, PERIOD:] - running[:, :-PERIOD], axis=1))
    return np.concatenate(image) / (weights @ gather.energy)

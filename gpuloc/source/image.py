"""Moment-tensor imaging: the signed stack, with a tensor solved for at every node.

Baker, Granat and Clayton (2005) propose it as the elastic form of their reconstruction.
"""

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.source.gather import PERIOD, Gather
from gpuloc.source.radiation import RayPaths

SEARCH_PERIODS = 3
"""How far either side of the origin time the stack is formed."""
_STRIDE = PERIOD // 4
_TERMS = 2_000_000
"""Samples gathered at a time."""


def tensor_image(
    gather: Gather, paths: RayPaths, arrivals_s: FloatArray, points_m: FloatArray, basis: FloatArray
) -> FloatArray:
    """Return, at each point, the share of the arrivals' energy that a source there explains.

    With ``G`` the radiation patterns and ``u(t)`` the records moved back by the travel times,
    both over each station-phase's error, the stack is ``b(t) = Gᵀu(t)``, the tensor is
    ``m(t) = (GᵀG)⁻¹b(t)``, and the image is the greatest sum of ``b·m`` over one period. A
    record of either sign adds, as long as the tensor predicts that sign.
    """
    weights = 1 / gather.variance(0.5)
    length = 2 * SEARCH_PERIODS * PERIOD
    block = max(1, _TERMS // (len(weights) * 3 * length // _STRIDE))
    image = []
    for points in np.split(points_m, range(block, len(points_m), block)):
        delays = (paths.times.at(points) - arrivals_s) / gather.step_s
        delays -= delays.mean(axis=1, keepdims=True)  # the origin time follows the node
        starts = np.rint(delays).astype(int) + gather.middle - length // 2
        records = gather.windows(starts, length, _STRIDE).reshape(len(points), 3 * len(weights), -1)
        patterns = paths.patterns(points, basis).reshape(len(points), -1, len(basis))
        weighted = patterns.swapaxes(1, 2) * weights.repeat(3)
        stack, normal = weighted @ records, weighted @ patterns
        damping = 1e-3 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + 1e-30
        explained = np.sum(stack * np.linalg.solve(normal + damping * np.eye(len(basis)), stack), 1)
        running = explained.cumsum(axis=1) * _STRIDE
        per_period = PERIOD // _STRIDE
        image.append(np.max(running[:, per_period:] - running[:, :-per_period], axis=1))
    return np.concatenate(image) / (weights @ gather.energy)

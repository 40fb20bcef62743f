"""The sparse linear problem at the heart of double-difference relocation.

A *path* is one ray from one event, and each delay is the difference of two paths' times. With
J the derivatives of the paths (x, y, depth, origin time of each event) and D the differencing,
a step solves (JᵀDᵀWDJ + λ) Δm = JᵀDᵀW r. That matrix has a 4 × 4 block for each linked pair,
however many delays the pair has, so time and memory grow in step with the number of events.
"""

from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray

_DAMPING = 1e-3
_TOLERANCE = 1e-3
_MOST_ITERATIONS = 300


@dataclass(frozen=True, eq=False)
class Links:
    """The two paths of each delay, sorted by the first, and the event of each path."""

    first: IntArray
    second: IntArray
    event: IntArray

    def differences(self, of_paths: FloatArray) -> FloatArray:
        """Return D v."""
        return of_paths[self.first] - of_paths[self.second]

    def totals(self, of_delays: FloatArray, sign: int = -1) -> FloatArray:
        """Return Dᵀ v, or with a sign of +1 the plain sum of each path's delays."""
        size = len(self.event)
        return np.bincount(self.first, of_delays, size) + sign * np.bincount(
            self.second, of_delays, size
        )


class NormalEquations:
    """The weighted problem, linearised at one set of hypocentres.

    Differences say almost nothing of where a cluster is as a whole. So either a ``master``
    event is held, or else the centre of each cluster, weighted by what is known of each event.
    """

    def __init__(
        self,
        links: Links,
        gradients: FloatArray,
        weights: FloatArray,
        cluster: IntArray,
        master: int | None,
    ) -> None:
        from scipy import sparse

        n_paths, n_events = len(links.event), len(cluster)
        rows = np.column_stack([gradients, np.ones(n_paths)])
        columns = (4 * links.event[:, None] + np.arange(4)).astype(np.int32)
        starts = np.arange(0, rows.size + 1, 4, dtype=np.int32)
        jacobian = sparse.csr_array(
            (rows.ravel(), columns.ravel(), starts), shape=(n_paths, 4 * n_events)
        )
        starts = np.append(0, np.bincount(links.first, minlength=n_paths).cumsum())
        between = sparse.csr_array(
            (weights, links.second, starts.astype(np.int32)), shape=(n_paths, n_paths)
        )
        self._gather = jacobian.T.tocsr()
        coupling = (self._gather @ between @ jacobian).tobsr((4, 4))
        self._coupling = coupling + coupling.T
        own = self._gather @ (rows * links.totals(weights, +1)[:, None])
        self._own = _damped(own.reshape(n_events, 4, 4))
        self._inverse = np.linalg.inv(self._own)
        self._members = sparse.csr_array((np.ones(n_events), (cluster, np.arange(n_events))))
        self._cluster = cluster
        self._cluster_inverse = np.linalg.inv(self._sum_by_cluster(self._own))
        if master is not None:
            self._inverse[master] = self._cluster_inverse[:] = 0

    def solve(self, of_paths: FloatArray) -> FloatArray:
        """Return steps (events, 4, k) for k columns of DᵀW r, by conjugate gradients."""
        remainder = (self._gather @ of_paths).reshape(len(self._own), 4, -1)
        solution = np.zeros_like(remainder)
        direction = self._precondition(remainder)
        size = _dot(remainder, direction)
        enough = _TOLERANCE**2 * np.abs(size)
        for _ in range(_MOST_ITERATIONS):
            if np.all(size <= enough):
                break
            coupled = self._coupling @ direction.reshape(-1, len(size))
            image = self._own @ direction - coupled.reshape(direction.shape)
            length = _ratio(size, _dot(direction, image))
            solution += length * direction
            remainder -= length * image
            guess = self._precondition(remainder)
            previous, size = size, _dot(remainder, guess)
            direction = guess + _ratio(size, previous) * direction
        return solution

    def _precondition(self, remainder: FloatArray) -> FloatArray:
        """Solve for each event alone, and take out the motion of its cluster's centre."""
        centre = self._cluster_inverse @ self._sum_by_cluster(remainder)
        return self._inverse @ remainder - centre[self._cluster]

    def _sum_by_cluster(self, blocks: FloatArray) -> FloatArray:
        return (self._members @ blocks.reshape(len(blocks), -1)).reshape(-1, *blocks.shape[1:])


def _damped(blocks: FloatArray) -> FloatArray:
    """Add a share of each block's own diagonal, the same along x, y and depth."""
    diagonal = np.diagonal(blocks, axis1=1, axis2=2).copy()
    diagonal[:, :3] = diagonal[:, :3].mean(axis=1, keepdims=True)
    return blocks + np.where(diagonal > 0, _DAMPING * diagonal, 1.0)[:, None] * np.eye(4)


def _dot(left: FloatArray, right: FloatArray) -> FloatArray:
    return np.einsum("eik,eik->k", left, right)


def _ratio(above: FloatArray, below: FloatArray) -> FloatArray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)

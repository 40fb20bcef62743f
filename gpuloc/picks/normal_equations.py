"""The sparse linear problem at the heart of double-difference relocation.

A delay changes by g · (Δm₁ - Δm₂), where m is an event's x, y, depth and origin time, and g is
the mean of the two events' derivatives. With each event's own derivatives, the data would also
seem to say where a tight cluster is as a whole, and errors of the model would then drive
clusters apart. The normal matrix has one 4 × 4 block a pair, however many delays the pair has,
so time and memory grow in step with the number of events.
"""

from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.delays import Delays

_DAMPING = 1e-4
_TOLERANCE = 1e-3
_MOST_ITERATIONS = 300


@dataclass(frozen=True, eq=False)
class Graph:
    """The pairs of events that have delays, sorted by their first event."""

    first: IntArray
    second: IntArray
    pair: IntArray
    """Of each delay."""
    n_events: int

    @classmethod
    def of(cls, delays: Delays, n_events: int) -> "Graph":
        keys = delays.first.astype(np.int64) * n_events + delays.second
        distinct, pair = np.unique(keys, return_inverse=True)
        first, second = np.divmod(distinct, n_events)
        return cls(first, second, pair.astype(np.int32), n_events)

    def separations_m(self, points_m: FloatArray) -> FloatArray:
        return np.linalg.norm(points_m[self.first] - points_m[self.second], axis=1)


@dataclass(frozen=True, eq=False)
class Anchor:
    """What holds events that only have differences: a master, or else each cluster's centre."""

    cluster: IntArray
    """Of each event: the linked groups, numbered from zero by falling size."""
    master: int | None

    @classmethod
    def of(cls, delays: Delays, n_events: int, master: int | None) -> "Anchor":
        from scipy import sparse
        from scipy.sparse.csgraph import connected_components

        links = np.ones(len(delays), bool), (delays.first, delays.second)
        _, part = connected_components(sparse.csr_array(links, (n_events,) * 2), directed=False)
        return cls(np.argsort(np.argsort(-np.bincount(part), kind="stable"))[part], master)

    def held(self, moves: FloatArray) -> FloatArray:
        """Return the events' moves less the master's, or less the median of their cluster's.

        A mean would let a few events that start far off carry all the others along.
        """
        if self.master is not None:
            return moves - moves[self.master]
        sizes = np.bincount(self.cluster)
        members = np.split(np.argsort(self.cluster, kind="stable"), sizes.cumsum()[:-1])
        return moves - np.array([np.median(moves[own], axis=0) for own in members])[self.cluster]


class NormalEquations:
    """(GᵀWG + P + λ) Δm = GᵀWr, at one set of hypocentres.

    P is a ``prior``: a block of inverse covariance for each event.
    """

    def __init__(
        self, graph: Graph, gradients: FloatArray, weights: FloatArray, prior: FloatArray
    ) -> None:
        """``gradients`` has the mean derivative of each delay by position: shape (delays, 3)."""
        from scipy import sparse

        n_delays, n_pairs, n_events = len(weights), len(graph.first), graph.n_events
        rows = np.column_stack([gradients, np.ones(n_delays)])
        cells = 4 * graph.pair[:, None] + np.arange(4, dtype=np.int32)
        starts = np.arange(0, rows.size + 1, 4, dtype=np.int32)
        self._to_pairs = sparse.csc_array(
            ((rows * weights[:, None]).ravel(), cells.ravel(), starts),
            shape=(4 * n_pairs, n_delays),
        )
        ends = np.concatenate([graph.first, graph.second]), np.tile(np.arange(n_pairs), 2)
        signs = np.repeat([1.0, -1.0], n_pairs)
        self._to_events = sparse.csr_array((signs, ends), shape=(n_events, n_pairs))

        blocks = (self._to_pairs @ rows).reshape(n_pairs, 4, 4)
        firsts = np.searchsorted(graph.first, np.arange(n_events + 1))
        coupling = sparse.bsr_array((blocks, graph.second, firsts), shape=(4 * n_events,) * 2)
        self._coupling = coupling + coupling.T
        self.information = (abs(self._to_events) @ blocks.reshape(n_pairs, 16)).reshape(-1, 4, 4)
        """Each event's own block of GᵀWG."""
        self._own = _damped(self.information + prior)
        self._inverse = np.linalg.inv(self._own)

    def right_side(self, residual_s: FloatArray) -> FloatArray:
        """Return GᵀW r: shape (events, 4)."""
        return self._to_events @ (self._to_pairs @ residual_s).reshape(-1, 4)

    def solve(self, right_sides: FloatArray) -> FloatArray:
        """Return the steps for k right sides, (events, 4, k), by conjugate gradients."""
        remainder, steps = right_sides.copy(), np.zeros_like(right_sides)
        direction = self._inverse @ remainder
        size = _dot(remainder, direction)
        enough = _TOLERANCE**2 * size
        for _ in range(_MOST_ITERATIONS):
            if np.all(size <= enough):
                break
            coupled = self._coupling @ direction.reshape(-1, len(size))
            image = self._own @ direction - coupled.reshape(direction.shape)
            length = _ratio(size, _dot(direction, image))
            steps += length * direction
            remainder -= length * image
            guess = self._inverse @ remainder
            previous, size = size, _dot(remainder, guess)
            direction = guess + _ratio(size, previous) * direction
        return steps


def _damped(blocks: FloatArray) -> FloatArray:
    """Add a share of each block's own diagonal, the same along x, y and depth."""
    diagonal = np.diagonal(blocks, axis1=1, axis2=2).copy()
    diagonal[:, :3] = diagonal[:, :3].mean(axis=1, keepdims=True)
    return blocks + np.where(diagonal > 0, _DAMPING * diagonal, 1.0)[:, None] * np.eye(4)


def _dot(left: FloatArray, right: FloatArray) -> FloatArray:
    return np.einsum("eik,eik->k", left, right)


def _ratio(above: FloatArray, below: FloatArray) -> FloatArray:
    return np.divide(above, below, out=np.zeros_like(above), where=below > 0)

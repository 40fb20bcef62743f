"""The misfit of arrival times at every node.

Each operation is rounded to float32 and sums run in station-phase order, so that all back ends give
the same bits and hence the same node.
"""

from collections.abc import Iterable

import numpy as np

from gpuloc.backends.arguments import checked_picks, checked_times
from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.stack import Norm

_TILE_NODES = 2**13


class NumpyMisfit:
    """Evaluates every node for every event."""

    def __init__(self, times_s: Float32Array, shape: tuple[int, int, int]) -> None:
        self._times = checked_times(times_s, shape)

    def minimum(
        self, arrivals: Float32Array, weights: Float32Array, norm: Norm, *, prune: bool = True
    ) -> tuple[Float32Array, Int32Array]:
        arrivals, weights = checked_picks(arrivals, weights, norm, self._times.shape[1])
        least = np.empty(len(arrivals), dtype=np.float32)
        node = np.empty(len(arrivals), dtype=np.int32)
        for event in range(len(arrivals)):
            volume = self.volume(arrivals[event], weights[event], norm)
            least[event], node[event] = volume.min(), volume.argmin()
        return least, node

    def volume(self, arrivals: Float32Array, weights: Float32Array, norm: Norm) -> Float32Array:
        (arrivals,), (weights,) = checked_picks([arrivals], [weights], norm, self._times.shape[1])
        station_phases = np.flatnonzero(weights)
        deviation = _absolute_deviation if norm == "l1" else _standard_deviation
        volume = np.empty(len(self._times), dtype=np.float32)
        for first in range(0, len(volume), _TILE_NODES):
            nodes = slice(first, first + _TILE_NODES)
            origins = arrivals[station_phases, None] - self._times[nodes].T[station_phases]
            volume[nodes] = deviation(origins, weights[station_phases])
        return volume


def _absolute_deviation(origins: Float32Array, weights: Float32Array) -> Float32Array:
    """Return Σ w |t - median| / Σ w of origin times (picks, nodes)."""
    return _mean(np.abs(origins - _median(origins, weights)), weights)


def _standard_deviation(origins: Float32Array, weights: Float32Array) -> Float32Array:
    """Return √(Σ w (t - mean)² / Σ w) of origin times (picks, nodes)."""
    return np.sqrt(_mean(np.square(origins - _mean(origins, weights)), weights))


def _median(origins: Float32Array, weights: Float32Array) -> Float32Array:
    """Return the earliest origin time with at least half the weight at or before it."""
    ordered, nodes = np.sort(origins, axis=0), np.arange(origins.shape[1])
    half = _total(weights) / 2
    low, high = np.zeros_like(nodes), np.full_like(nodes, len(origins) - 1)
    while (low < high).any():
        middle = (low + high) // 2
        enough = _total(weights[:, None] * (origins <= ordered[middle, nodes])) >= half
        low, high = np.where(enough, low, middle + 1), np.where(enough, middle, high)
    return ordered[high, nodes]


def _mean(values: Float32Array, weights: Float32Array) -> Float32Array:
    return _total(weights[:, None] * values) / _total(weights)


def _total(terms: Iterable[Float32Array]) -> Float32Array:
    """Add in order, as ``np.sum`` may not."""
    return np.asarray(sum(terms), dtype=np.float32)

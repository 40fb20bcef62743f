"""The gather form: each node reads the features at its own delays."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuloc.backends.arguments import checked_features, checked_floor, checked_migration
from gpuloc.backends.numpy.conditions import combine, count_sums, group_of_channels, peak
from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.stack import Migration

_TILE_SAMPLES = 512
_TILE_VALUES = 2**16


class NumpyStack:
    """Forms the image a tile of nodes and samples at a time, and reduces it."""

    def __init__(self, migration: Migration) -> None:
        self._migration, self._reach = checked_migration(migration)
        self._n_nodes, self._n_channels = self._migration.delays.shape

    def maximum(
        self,
        features: Float32Array,
        n_samples: int,
        *,
        floor: Float32Array | None = None,
        prune: bool = False,
    ) -> tuple[Float32Array, Int32Array]:
        features = checked_features(features, self._n_channels, stop=n_samples, reach=self._reach)
        best = checked_floor(floor, n_samples).copy()
        node = np.full(n_samples, -1, dtype=np.int32)
        for nodes, samples in self._tiles(0, n_samples):
            if np.isposinf(best[samples]).all():
                continue
            value, row = peak(self._image(features, nodes, samples))
            better = value > best[samples]
            best[samples][better] = value[better]
            node[samples][better] = nodes.start + row[better]
        best[node < 0] = -np.inf
        return best, node

    def image(self, features: Float32Array, start: int, stop: int) -> Float32Array:
        features = checked_features(
            features, self._n_channels, start=start, stop=stop, reach=self._reach
        )
        largest = np.full(self._n_nodes, -np.inf, dtype=np.float32)
        for nodes, samples in self._tiles(start, stop):
            in_tile = self._image(features, nodes, samples).max(axis=1)
            largest[nodes] = np.maximum(largest[nodes], in_tile)
        return largest

    def _tiles(self, start: int, stop: int) -> Iterator[tuple[slice, slice]]:
        for first in range(start, stop, _TILE_SAMPLES):
            last = min(first + _TILE_SAMPLES, stop)
            step = _TILE_VALUES // (last - first)
            for node in range(0, self._n_nodes, step):
                yield slice(node, node + step), slice(first, last)

    @np.errstate(over="ignore", invalid="ignore")
    def _image(self, features: Float32Array, nodes: slice, samples: slice) -> Float32Array:
        """Return the image of a tile, shape (nodes, samples)."""
        migration, length = self._migration, samples.stop - samples.start
        delays = migration.delays[nodes]
        shifted = sliding_window_view(features[:, samples.start :], length, axis=1)
        sums = np.zeros((count_sums(migration), len(delays), length), dtype=np.float32)
        for channel, group in enumerate(group_of_channels(migration)):
            term = shifted[channel, delays[:, channel]]
            if migration.weights is not None:
                term *= migration.weights[nodes, channel, None]
            sums[group] += term
            if migration.condition == "semblance":
                sums[1] += term * term
        return combine(sums, migration.condition)

"""The protocols on top of a compiled module, which checks nothing and owns none of the arrays."""

from itertools import accumulate
from types import ModuleType
from typing import Any

import numpy as np

from gpuloc.backends.arguments import (
    checked_features,
    checked_floor,
    checked_migration,
    checked_picks,
    checked_times,
)
from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.stack import Migration, Norm


class CpuStack:
    def __init__(self, kernels: ModuleType, migration: Migration, threads: int) -> None:
        self._migration, self._reach = checked_migration(migration)
        self._n_nodes, self._n_channels = self._migration.delays.shape
        self._stack = kernels.Stack(_view(kernels, self._migration), threads)

    def maximum(
        self,
        features: Float32Array,
        n_samples: int,
        *,
        floor: Float32Array | None = None,
        prune: bool = False,
    ) -> tuple[Float32Array, Int32Array]:
        features = checked_features(features, self._n_channels, stop=n_samples, reach=self._reach)
        value, node = _results(n_samples)
        self._stack.maximum(features, checked_floor(floor, n_samples), bool(prune), value, node)
        return value, node

    def image(self, features: Float32Array, start: int, stop: int) -> Float32Array:
        features = checked_features(
            features, self._n_channels, start=start, stop=stop, reach=self._reach
        )
        largest = np.empty(self._n_nodes, dtype=np.float32)
        self._stack.image(features, start, stop, largest)
        return largest


class CpuFrames:
    def __init__(self, kernels: ModuleType, migration: Migration, threads: int) -> None:
        self._migration, reach = checked_migration(migration)
        self.depth = reach + 1
        self._frames = kernels.Frames(_view(kernels, self._migration), self.depth, threads)

    def push(self, samples: Float32Array) -> tuple[Float32Array, Int32Array]:
        samples = checked_features(samples, self._migration.delays.shape[1])
        value, node = _results(samples.shape[1])
        self._frames.push(samples, value, node)
        return value, node

    def unfinished(self) -> tuple[Float32Array, Int32Array]:
        value, node = _results(self.depth - 1)
        self._frames.unfinished(value, node)
        return value, node


class CpuMisfit:
    def __init__(
        self, kernels: ModuleType, times_s: Float32Array, shape: tuple[int, int, int], threads: int
    ) -> None:
        self._times = checked_times(times_s, shape)
        self._misfit = kernels.Misfit(self._times, shape, threads)
        self._norms = kernels.Norm

    def minimum(
        self, arrivals: Float32Array, weights: Float32Array, norm: Norm, *, prune: bool = True
    ) -> tuple[Float32Array, Int32Array]:
        arrivals, weights = checked_picks(arrivals, weights, norm, self._times.shape[1])
        least, node = _results(len(arrivals))
        self._misfit.minimum(arrivals, weights, self._norms[norm], bool(prune), least, node)
        return least, node

    def volume(self, arrivals: Float32Array, weights: Float32Array, norm: Norm) -> Float32Array:
        arrivals, weights = checked_picks([arrivals], [weights], norm, self._times.shape[1])
        volume = np.empty(len(self._times), dtype=np.float32)
        self._misfit.volume(arrivals, weights, self._norms[norm], volume)
        return volume


def _view(kernels: ModuleType, migration: Migration) -> Any:
    """Return the kernels' view of a checked migration. Nodes with no grid count as a line."""
    return kernels.Migration(
        migration.delays,
        migration.weights,
        migration.shape or (1, 1, len(migration.delays)),
        kernels.Condition[migration.condition],
        list(accumulate(migration.groups)),
    )


def _results(count: int) -> tuple[Float32Array, Int32Array]:
    return np.empty(count, dtype=np.float32), np.empty(count, dtype=np.int32)

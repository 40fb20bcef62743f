"""The scatter form: each new sample is added to the frames that it could have come from."""

import numpy as np

from gpuloc.backends.arguments import checked_features, checked_migration
from gpuloc.backends.numpy.conditions import combine, count_sums, group_of_channels, peak
from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.stack import Migration


class NumpyFrames:
    """A ring of sums (sums, depth, nodes), in which frame ``t`` has the slot ``t mod depth``."""

    def __init__(self, migration: Migration) -> None:
        self._migration, reach = checked_migration(migration)
        n_nodes, self._n_channels = self._migration.delays.shape
        self.depth = reach + 1
        self._ring = np.zeros((count_sums(self._migration), self.depth, n_nodes), dtype=np.float32)
        self._oldest = 0

    @np.errstate(over="ignore", invalid="ignore")
    def push(self, samples: Float32Array) -> tuple[Float32Array, Int32Array]:
        samples = checked_features(samples, self._n_channels)
        value = np.empty(samples.shape[1], dtype=np.float32)
        node = np.empty(samples.shape[1], dtype=np.int32)
        for index, sample in enumerate(samples.T):
            self._scatter(sample)
            finished = self._ring[:, self._oldest]
            value[index], node[index] = peak(combine(finished, self._migration.condition))
            finished[:] = 0
            self._oldest = (self._oldest + 1) % self.depth
        return value, node

    @np.errstate(over="ignore", invalid="ignore")
    def unfinished(self) -> tuple[Float32Array, Int32Array]:
        value = np.empty(self.depth - 1, dtype=np.float32)
        node = np.empty(self.depth - 1, dtype=np.int32)
        for index in range(self.depth - 1):
            frame = self._ring[:, (self._oldest + index) % self.depth]
            value[index], node[index] = peak(combine(frame, self._migration.condition))
        return value, node

    def _scatter(self, sample: Float32Array) -> None:
        """Add one sample of every channel. The largest delay reaches the oldest frame."""
        migration, newest = self._migration, np.int64(self._oldest + self.depth - 1)
        nodes = np.arange(len(migration.delays))
        for channel, group in enumerate(group_of_channels(migration)):
            slots = (newest - migration.delays[:, channel]) % self.depth
            term = sample[channel]
            if migration.weights is not None:
                term = term * migration.weights[:, channel]
            self._ring[group, slots, nodes] += term
            if migration.condition == "semblance":
                self._ring[1, slots, nodes] += term * term

"""Correlation in the time domain, a sample of the templates at a time."""

import numpy as np

from gpuloc.backends.correlation import CheckedCorrelator
from gpuloc.core.arrays import Float32Array, Int32Array

_TILE_VALUES = 2**16


class NumpyCorrelator(CheckedCorrelator):
    def __init__(self, waveforms: Float32Array, scales: Float32Array) -> None:
        super().__init__(waveforms, scales)
        self._waveforms = np.asarray(waveforms, np.float32)
        self._scales = np.asarray(scales, np.float32)

    def correlate(self, templates: Float32Array, channels: Int32Array) -> Float32Array:
        templates, channels = self._checked(templates, channels)
        sums = np.zeros((len(templates), self._n_lags), np.float32)
        step = max(1, _TILE_VALUES // self._n_lags)
        for component, channel in enumerate(channels.T):
            used = np.flatnonzero(channel >= 0)
            for rows in (used[first : first + step] for first in range(0, len(used), step)):
                waveforms = self._waveforms[channel[rows]]
                products = np.zeros((len(rows), self._n_lags), np.float32)
                for at, taps in enumerate(templates[rows, component].T):
                    products += taps[:, None] * waveforms[:, at : at + self._n_lags]
                sums[rows] += self._scales[channel[rows]] * products
        return sums

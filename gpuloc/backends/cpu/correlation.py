"""Correlation on top of a compiled module, which works in whole tiles of lags."""

from types import ModuleType

import numpy as np

from gpuloc.backends.correlation import CheckedCorrelator
from gpuloc.core.arrays import Float32Array, Int32Array


class CpuCorrelator(CheckedCorrelator):
    def __init__(
        self, kernels: ModuleType, waveforms: Float32Array, scales: Float32Array, threads: int
    ) -> None:
        super().__init__(waveforms, scales)
        self._kernels, self._threads = kernels, threads
        padding = (0, 0), (0, -self._n_lags % kernels.CORRELATION_TILE)
        self._waveforms = np.pad(np.ascontiguousarray(waveforms, np.float32), padding)
        self._scales = np.pad(np.ascontiguousarray(scales, np.float32), padding)

    def correlate(self, templates: Float32Array, channels: Int32Array) -> Float32Array:
        templates, channels = self._checked(templates, channels)
        sums = np.empty((len(templates), self._scales.shape[1]), np.float32)
        self._kernels.correlate(
            self._waveforms, self._scales, templates, channels, self._threads, sums
        )
        return sums[:, : self._n_lags]

"""Correlation on top of a compiled module, which needs at least a tile of lags."""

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
        if (missing := kernels.CORRELATION_TILE - self._n_lags) > 0:
            waveforms, scales = (np.pad(own, ((0, 0), (0, missing))) for own in (waveforms, scales))
        self._waveforms = np.ascontiguousarray(waveforms, np.float32)
        self._scales = np.ascontiguousarray(scales, np.float32)

    def correlate(self, templates: Float32Array, channels: Int32Array) -> Float32Array:
        templates, channels = self._checked(templates, channels)
        sums = np.empty((len(templates), self._scales.shape[1]), np.float32)
        self._kernels.correlate(
            self._waveforms, self._scales, templates, channels, self._threads, sums
        )
        return sums[:, : self._n_lags]

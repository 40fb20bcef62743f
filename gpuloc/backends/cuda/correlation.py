"""Correlation with waveforms that stay on the GPUs, each of which takes a run of the lags."""

import math

import numpy as np

from gpuloc.backends.correlation import CheckedCorrelator
from gpuloc.backends.cuda.gpu import THREADS, Gpu
from gpuloc.core.arrays import Float32Array, Int32Array

_TILE = 4 * THREADS
"""The lags of a block, as in correlate.cu."""


class CudaCorrelator(CheckedCorrelator):
    def __init__(self, gpus: list[Gpu], waveforms: Float32Array, scales: Float32Array) -> None:
        super().__init__(waveforms, scales)
        waveforms, scales = np.asarray(waveforms, np.float32), np.asarray(scales, np.float32)
        share = _TILE * math.ceil(self._n_lags / _TILE / len(gpus))
        self._shares = []
        for gpu, first in zip(gpus, range(0, self._n_lags, share), strict=False):
            n_lags = min(share, self._n_lags - first)
            with gpu.work() as work:
                own = work.upload(waveforms[:, first : first + n_lags + self._length - 1])
                own_scales = work.upload(scales[:, first : first + n_lags])
            work.wait()
            self._shares.append((gpu, own, own_scales, n_lags))

    def correlate(self, templates: Float32Array, channels: Int32Array) -> Float32Array:
        templates, channels = self._checked(templates, channels)
        n_rows, n_components = channels.shape
        if not n_rows:
            return np.empty((0, self._n_lags), np.float32)
        results = []
        for gpu, waveforms, scales, n_lags in self._shares:
            with gpu.work() as work:
                sums = work.empty((n_rows, n_lags), np.float32)
                pulses, numbers = work.upload(templates), work.upload(channels)
                for rows in gpu.launches(n_rows, n_components * self._length * n_lags):
                    work.launch(
                        gpu.kernel("correlate", "correlate"),
                        (rows.stop - rows.start) * math.ceil(n_lags / _TILE),
                        THREADS,
                        *(waveforms, scales, n_lags, pulses[rows], numbers[rows]),
                        *(n_components, self._length, sums[rows]),
                    )
            results.append((work, sums))
        return np.concatenate([work.download(sums) for work, sums in results], axis=1)

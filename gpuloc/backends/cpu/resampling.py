"""Waveforms for template matching: kernels/cpu/resample.hpp, with the checks that it needs."""

from types import ModuleType

import numpy as np

from gpuloc.core import resampling
from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.resampling import Resampling


def resample(kernels: ModuleType, task: Resampling, threads: int) -> Float32Array:
    block, values = task.block, np.full(task.shape, np.nan, np.float32)
    table = np.stack([block.first, block.length, task.row, task.start, task.stop], axis=1)
    counts = resampling.GLITCH_JUMPS, resampling.GLITCH_REACH, resampling.GLITCH_MEDIAN_JUMPS
    given = block.samples, table, task.offset, task.step, task.sections
    kernels.resample(*given, resampling.GLITCH_RATIO, *counts, values, threads)
    return values


def convolve_rows(
    kernels: ModuleType, samples: Float32Array, filters: FloatArray, threads: int
) -> Float32Array:
    if len(filters) != len(samples):
        raise ValueError("the filters do not fit the channels")
    filtered = _one_for_each_window(samples, filters.shape[1])
    kernels.convolve_rows(samples, filters, filtered, threads)
    return filtered


def inverse_norms(
    kernels: ModuleType, samples: Float32Array, length: int, threads: int
) -> Float32Array:
    scales = _one_for_each_window(samples, length)
    kernels.inverse_norms(samples, scales, threads)
    return scales


def _one_for_each_window(samples: Float32Array, length: int) -> Float32Array:
    n_channels, n_samples = samples.shape
    if not 0 < length <= n_samples + 1:
        raise ValueError(f"windows of {length} do not fit {n_samples} samples")
    return np.empty((n_channels, n_samples - length + 1), np.float32)

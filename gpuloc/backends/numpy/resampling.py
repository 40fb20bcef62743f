"""Waveforms for template matching, one segment or channel at a time."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.resampling import (
    GLITCH_JUMPS,
    GLITCH_MEDIAN_JUMPS,
    GLITCH_RATIO,
    GLITCH_REACH,
    Resampling,
)


def resample(task: Resampling) -> Float32Array:
    from scipy.ndimage import map_coordinates
    from scipy.signal import sosfilt, sosfilt_zi

    values = np.full(task.shape, np.nan, np.float32)
    for n, (segment, sections) in enumerate(zip(task.block, task.sections, strict=True)):
        samples = without_glitches(segment.data.astype(float))
        filtered = sosfilt(sections, samples, zi=sosfilt_zi(sections) * samples[0])[0]
        columns = np.arange(task.start[n], task.stop[n])
        at = task.offset[n] + task.step[n] * columns
        values[task.row[n], columns] = map_coordinates(filtered, [at], mode="mirror")
    return values


def without_glitches(samples: FloatArray) -> FloatArray:
    """Take out steps, and spikes of one or two samples. Ground motion is never so abrupt.

    >>> without_glitches(np.array([0.0, 1, 0, 1, 0, 99, 0, 1, 0, 1, 0])).tolist()
    [0.0, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 1.0, 0.0]
    """
    jumps = np.diff(samples, prepend=samples[0])
    sizes = np.abs(jumps)
    if not sizes.any():
        return samples
    moves = sizes[sizes > 0]
    usual = np.median(moves[:: 1 + len(moves) // GLITCH_MEDIAN_JUMPS])
    large = np.flatnonzero(sizes > GLITCH_RATIO * usual)
    around = sliding_window_view(np.pad(sizes, GLITCH_REACH), 2 * GLITCH_REACH + 1)[large]
    glitches = large[sizes[large] > GLITCH_RATIO * np.sort(around)[:, -1 - GLITCH_JUMPS]]
    if not glitches.size:
        return samples
    jumps[glitches] = 0
    return jumps.cumsum()


def convolve_rows(samples: Float32Array, filters: FloatArray) -> Float32Array:
    """Filter each channel causally. The first samples, which have no past, are left out."""
    pairs = zip(samples, filters, strict=True)
    return np.array([np.convolve(own, taps, "valid") for own, taps in pairs], np.float32)


def inverse_norms(samples: Float32Array, length: int) -> Float32Array:
    """Return one over the norm of every window (channels, lags), and zero where it has a gap.

    >>> inverse_norms(np.array([[0.0, 2, 0, np.nan]]), 2).tolist()
    [[0.5, 0.5, 0.0]]
    """
    scales = np.zeros((len(samples), samples.shape[1] - length + 1), np.float32)
    for row, own in zip(scales, samples, strict=True):
        energy = np.convolve(own.astype(float) ** 2, np.ones(length), "valid")
        np.divide(1, np.sqrt(energy), out=row, where=energy > 1e-70)
    return scales

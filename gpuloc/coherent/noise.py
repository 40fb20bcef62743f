"""The spectrum of each channel's noise, in waveforms that also hold events, bursts and gaps.

Long frames resolve the lines of machines, but most of them may hold an event. Short frames are
mostly quiet, but smear a line. Each errs upwards, so the estimate is the lower of the two.
"""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from gpuloc.coherent.constants import COHERENT
from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray

_SHORTS_A_HALF = 2
"""Short frames in half of a long one."""
_FEWEST_HALVES, _FEWEST_SHORTS = 6, 3
_BROKEN_FRAME = 1e-4
"""The weight of a long frame with a gap, whose edges smear a line. It tells if none is whole."""


def noise_spectra(
    samples: Float32Array, live: BoolArray, rate_hz: float, frequencies_hz: FloatArray
) -> Float32Array:
    """Return two-sided densities at evenly spaced frequencies, and zeros where nothing moves."""
    half = min(rate_hz / frequencies_hz[1] / 2, live.sum(axis=1).max() / _FEWEST_HALVES)
    length = max(2, int(half) // _SHORTS_A_HALF)
    shorts = samples[:, : samples.shape[1] // length * length].reshape(len(samples), -1, length)
    energies = np.einsum("cnk,cnk->cn", shorts, shorts)
    counts = np.count_nonzero(energies, axis=1)
    most = COHERENT.loud_frame * _median_frame(energies, counts)[:, None]
    shares = np.divide(most, energies, out=np.ones_like(energies), where=energies > most)

    cycles = frequencies_hz * length / rate_hz
    fine = _with_lines(shorts * np.sqrt(shares)[..., None], energies > 0)
    coarse = _median_frame(_periodograms(shorts), counts) / np.float32(np.log(2))
    coarse = scipy.ndimage.uniform_filter1d(coarse, 3)
    lower = np.minimum(
        interpolated(fine, 2 * _SHORTS_A_HALF * cycles),
        COHERENT.short_doubt * interpolated(coarse, cycles),
    )
    return lower * ((counts >= _FEWEST_SHORTS) / rate_hz).astype(np.float32)[:, None]


def interpolated(rows: Float32Array, columns: FloatArray) -> Float32Array:
    """Return rows at fractional columns, and their last value beyond the end."""
    columns = np.minimum(columns, rows.shape[1] - 1)
    before = np.minimum(columns.astype(int), rows.shape[1] - 2)
    values = np.diff(rows).take(before, axis=1)
    values *= (columns - before).astype(np.float32)
    return np.add(values, rows.take(before, axis=1), out=values)


def _with_lines(shorts: Float32Array, is_moving: BoolArray) -> Float32Array:
    """Return Welch's estimate from long frames, smoothed but for its lines."""
    half = _SHORTS_A_HALF * shorts.shape[2]
    frames = sliding_window_view(shorts.reshape(len(shorts), -1), 2 * half, axis=1)[:, ::half]
    held = sliding_window_view(is_moving, 2 * _SHORTS_A_HALF, axis=1)[:, ::_SHORTS_A_HALF].mean(2)
    weights = np.where(held == 1, 1, _BROKEN_FRAME)
    weights /= np.maximum(np.sum(weights * held, axis=1, keepdims=True), _BROKEN_FRAME**2)
    powers = (weights.astype(np.float32)[:, None] @ _periodograms(frames))[:, 0]
    padded = np.pad(powers, ((0, 0), (COHERENT.smoothed_bins // 2,) * 2), "reflect")
    smooth = np.sort(sliding_window_view(padded, COHERENT.smoothed_bins, axis=1))[
        ..., COHERENT.smoothed_bins // 2
    ]
    return np.where(powers > COHERENT.line * smooth, powers, smooth)


def _periodograms(frames: Float32Array) -> Float32Array:
    """Return the powers of frames under a Hann window, which average one in unit white noise."""
    window = np.hanning(frames.shape[-1] + 2)[1:-1].astype(np.float32)
    window /= np.linalg.norm(window)
    return np.abs(scipy.fft.rfft(frames * window, overwrite_x=True)) ** 2


def _median_frame(values: Float32Array, counts: IntArray) -> Float32Array:
    """Return each channel's median over so many frames. The others are gaps, and zero."""
    ranked, channels = np.sort(values, axis=1), np.arange(len(values))
    return (ranked[channels, -1 - counts // 2] + ranked[channels, -((counts + 1) // 2)]) / 2

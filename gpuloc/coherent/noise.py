"""The spectrum of each channel's noise, in waveforms that also hold events, bursts and gaps.

Long frames resolve the lines of machines, but most of them may hold an event. Short frames are
mostly quiet, but smear a line. Each errs upwards, so the estimate is the lower of the two.
"""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from gpuloc.backends.numpy.fourier import interpolated
from gpuloc.coherent.constants import COHERENT
from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.fourier import Fourier

_SHORTS_A_HALF = 2
"""Short frames in half of a long one."""
_FEWEST_HALVES, _FEWEST_SHORTS = 6, 3
_BROKEN_FRAME = 1e-4
"""The weight of a long frame with a gap, whose edges smear a line. It tells if none is whole."""


def noise_spectra(
    samples: Float32Array,
    live: BoolArray,
    rate_hz: float,
    frequencies_hz: FloatArray,
    fourier: Fourier,
) -> Float32Array:
    """Return two-sided densities at evenly spaced frequencies, and zeros where nothing moves."""
    most_live = live.shape[1] if live.all() else live.sum(axis=1).max()
    half = min(rate_hz / frequencies_hz[1] / 2, most_live / _FEWEST_HALVES)
    length = scipy.fft.next_fast_len(max(2, int(half) // _SHORTS_A_HALF), real=True)
    if len(recorded := np.flatnonzero(live.any(axis=0))) > 8 * length:
        samples = samples[:, recorded[0] : recorded[-1] + 1]
    shorts = samples[:, : samples.shape[1] // length * length].reshape(len(samples), -1, length)
    energies = np.einsum("cnk,cnk->cn", shorts, shorts)
    counts = np.count_nonzero(energies, axis=1)
    most = COHERENT.loud_frame * _median_frame(energies, counts)[:, None]
    shares = np.divide(most, energies, out=np.ones_like(energies), where=energies > most)

    cycles = frequencies_hz * length / rate_hz
    fine = _with_lines(shorts * np.sqrt(shares)[..., None], energies > 0, fourier)
    coarse = _median_frame(fourier.powers(samples, _hann(length), length), counts) / np.float32(
        np.log(2)
    )
    coarse = scipy.ndimage.uniform_filter1d(coarse, 3)
    lower = np.minimum(
        interpolated(fine, 2 * _SHORTS_A_HALF * cycles),
        COHERENT.short_doubt * interpolated(coarse, cycles),
    )
    return lower * ((counts >= _FEWEST_SHORTS) / rate_hz).astype(np.float32)[:, None]


def _with_lines(shorts: Float32Array, is_moving: BoolArray, fourier: Fourier) -> Float32Array:
    """Return Welch's estimate from long frames, smoothed but for its lines."""
    half = _SHORTS_A_HALF * shorts.shape[2]
    frames = fourier.powers(shorts.reshape(len(shorts), -1), _hann(2 * half), half)
    held = sliding_window_view(is_moving, 2 * _SHORTS_A_HALF, axis=1)[:, ::_SHORTS_A_HALF].mean(2)
    weights = np.where(held == 1, 1, _BROKEN_FRAME)
    weights /= np.maximum(np.sum(weights * held, axis=1, keepdims=True), _BROKEN_FRAME**2)
    powers = (weights.astype(np.float32)[:, None] @ frames)[:, 0]
    padded = np.pad(powers, ((0, 0), (COHERENT.smoothed_bins // 2,) * 2), "reflect")
    smooth = np.sort(sliding_window_view(padded, COHERENT.smoothed_bins, axis=1))[
        ..., COHERENT.smoothed_bins // 2
    ]
    return np.where(powers > COHERENT.line * smooth, powers, smooth)


def _hann(length: int) -> Float32Array:
    """Return a window under which the powers of unit white noise average one."""
    window = np.hanning(length + 2)[1:-1]
    return (window / np.linalg.norm(window)).astype(np.float32)


def _median_frame(values: Float32Array, counts: IntArray) -> Float32Array:
    """Return each channel's median over so many frames. The others are gaps, and zero."""
    ranked, channels = np.sort(values, axis=1), np.arange(len(values))
    return (ranked[channels, -1 - counts // 2] + ranked[channels, -((counts + 1) // 2)]) / 2

"""The onset of a wave, by Akaike's information criterion on the waveform (Maeda, 1985)."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray

NOISE_PERIODS = 16.0
"""How much of the record before an onset measures the noise."""
_LEAST_NOISE_PERIODS = 1.0
_FREEDOM_PER_PERIOD = 2.0
"""Independent samples in one period of band-passed noise."""
_BATCH = 64
"""Windows that are worked together: so many stay in the cache."""


class Onset(NamedTuple):
    sample: float
    uncertainty: float
    """One standard deviation, in samples."""
    snr: float
    """The RMS amplitude after the onset over that before it."""


class OnsetWindow(NamedTuple):
    """Where an onset is sought: within ``reach`` of an expected sample. Lengths are in samples."""

    power: FloatArray
    expected: float
    reach: float
    period: float
    duration: float
    """Of the burst that is set against the noise."""


def aic(total: FloatArray, onsets: IntArray, length: IntArray | None = None) -> FloatArray:
    """Return AIC(k) = k ln(mean power before k) + (n - k) ln(mean power from k), for 0 < k < n.

    ``total[..., k]`` is the energy of the first k samples, of which n, by default all, count. The
    AIC is infinite where the power falls at k, which is no onset.

    >>> aic(np.cumsum([0.0, 1, 1, 1, 9, 9]), np.array([2, 3, 4])).round(1).tolist()
    [5.5, 4.4, 6.6]
    """
    n = np.array([total.shape[-1] - 1]) if length is None else length
    whole, head = _at(total, n), _at(total, onsets)
    floor, rest = 1e-12 * whole / n, n - onsets
    before, after = head / onsets + floor, (whole - head) / rest + floor
    return np.where(after > before, onsets * np.log(before) + rest * np.log(after), np.inf)


def find_onsets(windows: Sequence[OnsetWindow]) -> list[Onset | None]:
    """Return the onset in each window, or None where the power never rises.

    The AIC is taken up to the end of the strongest burst, so that a fading coda does not blur it.
    exp(-AIC/2), counted over independent samples, is the likelihood of each onset. A Gaussian
    prior with σ of half the reach multiplies it; the pick is at the peak, and its uncertainty is
    the spread about that.
    """
    batches = (windows[first : first + _BATCH] for first in range(0, len(windows), _BATCH))
    return [onset for batch in batches for onset in _onsets(batch)]


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def _onsets(windows: Sequence[OnsetWindow]) -> list[Onset | None]:
    """Arrays are (windows, samples) or (windows, 1). What lies beyond a window is masked."""
    expected, reach, period, duration = np.array([window[1:] for window in windows]).T[..., None]
    lengths = np.array([[len(window.power)] for window in windows])
    total = np.zeros((len(windows), lengths.max() + 1))
    for row, window in zip(total, windows, strict=True):
        window.power.cumsum(out=row[1 : len(window.power) + 1])
    burst = _whole(duration).clip(2)
    first = _whole(np.maximum(expected - reach, _LEAST_NOISE_PERIODS * period)).clip(2)
    last = np.minimum(_whole(expected + reach), lengths - burst)
    samples = first + np.arange(max(1, (last - first).max() + 1))
    prior = (2 * (samples - expected) / reach) ** 2
    energy = _at(total, samples + burst) - _at(total, samples)
    weighed = np.where(samples <= last, energy * np.exp(-prior / 4), -np.inf)
    strongest = weighed.argmax(axis=1, keepdims=True)
    cost = aic(total, samples, first + strongest + burst)
    cost = cost * np.minimum(1.0, _FREEDOM_PER_PERIOD / period) + prior
    cost[(samples > last) | (samples >= first + strongest + burst // 2)] = np.inf
    best = cost.argmin(axis=1, keepdims=True)
    onset, least = first + best, _at(cost, best)
    chance = np.exp((least - cost) / 2)
    variance = (chance * (samples - onset) ** 2).sum(axis=1) / chance.sum(axis=1)
    quiet = (onset - _whole(NOISE_PERIODS * period)).clip(0)
    signal = _at(energy, best) / burst
    noise = (_at(total, onset) - _at(total, quiet)) / (onset - quiet)
    snr = np.where(signal > 0, np.sqrt(signal / np.maximum(noise, 1e-12 * signal)), 0.0)
    is_found = (last > first) & (_at(energy, strongest) > 0) & np.isfinite(least)
    rows = np.c_[onset - 0.5, np.sqrt(variance + 1 / 12), snr].tolist()
    return [Onset(*row) if found else None for row, found in zip(rows, is_found[:, 0], strict=True)]


def _whole(values: FloatArray) -> IntArray:
    return np.rint(values).astype(int)


def _at(values: FloatArray, columns: IntArray) -> FloatArray:
    """Return each row's values at its own columns, or its last one beyond them."""
    width = values.shape[-1]
    starts = np.arange(0, values.size, width).reshape(*values.shape[:-1], 1)
    return values.take(starts + np.minimum(columns, width - 1))

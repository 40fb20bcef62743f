"""Band-pass filters, and the running windows that tolerate gaps."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import FloatArray
from gpuloc.core.records import Segment
from gpuloc.signal.butterworth import band_pass_sections, filtered, resting_state

Band = tuple[float, float]
"""Lower and upper corner, in Hz."""

ORDER = 3
HIGHEST_CORNER = 0.45
"""Of the sampling rate."""


def passes(band_hz: Band, rate_hz: float) -> bool:
    """Tell whether records at a rate hold a useful part of a band."""
    return band_hz[0] < 0.8 * HIGHEST_CORNER * rate_hz


@lru_cache(maxsize=256)
def design(band_hz: Band, rate_hz: float) -> tuple[FloatArray, FloatArray]:
    """Return a Butterworth band-pass as sections, and its state after a constant input of one.

    The upper corner is lowered to what the rate can hold.
    """
    low, high = band_hz[0] / rate_hz, min(band_hz[1] / rate_hz, HIGHEST_CORNER)
    sections = band_pass_sections(ORDER, low, high)
    return sections, resting_state(sections)


class BandPass:
    """A causal filter that carries its state from one run of samples to the next.

    It starts as if the first sample had always been there, so an offset rings nothing.
    """

    def __init__(self, band_hz: Band, rate_hz: float) -> None:
        self._sections, self._rest = design(band_hz, rate_hz)
        self._state: FloatArray | None = None

    def __call__(self, samples: FloatArray) -> FloatArray:
        if self._state is None:
            self._state = self._rest * samples[0]
        return filtered(self._sections, samples, self._state)


def band_passed(segment: Segment, band_hz: Band, *, zero_phase: bool = False) -> FloatArray:
    """Return the samples of a segment within a band, filtered once or there and back."""
    output = BandPass(band_hz, segment.rate_hz)(segment.data.astype(float))
    return BandPass(band_hz, segment.rate_hz)(output[::-1])[::-1] if zero_phase else output


def window_mean(values: FloatArray, first: int, stop: int, *, least: float = 0.5) -> FloatArray:
    """Return, along the last axis, the mean of the samples from ``t + first`` up to ``t + stop``.

    NaN marks a gap. The result is NaN where under a share ``least`` of the window is there.

    >>> window_mean(np.array([1.0, 3, np.nan, np.nan, 5]), 0, 2).tolist()
    [2.0, 3.0, nan, 5.0, 5.0]
    """
    there = np.isfinite(values)
    total = _window_sum(np.where(there, values, 0), first, stop)
    count = _window_sum(there.astype(np.min_scalar_type(stop - first)), first, stop)
    return total / np.where(count >= least * (stop - first), count, np.nan)


def _window_sum(values: NDArray[Any], first: int, stop: int) -> NDArray[Any]:
    """Add by doubling: unlike a running sum, a large sample leaves no rounding error behind."""
    length, width, before = values.shape[-1], stop - first, max(0, -first)
    padded = np.zeros((*values.shape[:-1], before + length + max(0, stop)), values.dtype)
    padded[..., before : before + length] = values
    runs, total = padded[..., before + first :], np.zeros_like(values)
    for bit in range(int(width).bit_length()):
        run = 1 << bit
        if bit:
            runs = runs[..., : -run // 2] + runs[..., run // 2 :]
        if width & run:
            total += runs[..., :length]
            runs = runs[..., run:]
    return total


def median_of_numbers(values: FloatArray) -> FloatArray:
    """Return the median along the last axis of what is not NaN, far sooner than `np.nanmedian`.

    >>> median_of_numbers(np.array([[4, np.nan, 1], [np.nan] * 3])).tolist()
    [2.5, nan]
    """
    counts = np.count_nonzero(~np.isnan(values), axis=-1, keepdims=True)
    middle = np.concatenate([(counts - 1) // 2, counts // 2], axis=-1)
    return np.take_along_axis(np.sort(values), middle, axis=-1).mean(axis=-1)


def gaussian_mean(values: FloatArray, sigma: float) -> FloatArray:
    """Return the Gaussian-weighted mean about each sample, out to 3 ``sigma``; gaps stay NaN."""
    from scipy.ndimage import gaussian_filter1d

    there = np.isfinite(values)
    total, weight = (
        gaussian_filter1d(part, sigma, mode="constant", truncate=3.0)
        for part in (np.where(there, values, 0), there.astype(values.dtype))
    )
    return total / np.where(there, weight, np.nan)

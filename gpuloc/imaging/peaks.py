"""The peaks of characteristic functions, and how seldom each is matched at its own station."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.imaging.layout import Layout


@dataclass(frozen=True, eq=False)
class Peaks:
    """Every local maximum above the background, however slight.

    Arrays have the shape (rows, peaks). Each row is in order of time, and is filled up with peaks
    of no height that lie far past the last sample.
    """

    times: FloatArray
    """In samples from the first column."""
    heights: FloatArray
    """The logarithm of the ratio to the background."""
    errors: FloatArray
    """Of the times, in samples."""
    ownership: FloatArray
    """The probability that a peak is its row's wave, and not the other one showing through."""
    length: int
    """The number of columns."""

    @classmethod
    def of(cls, values: Float32Array, layout: Layout) -> "Peaks":
        """Find the samples of rows (rows, samples) that top all within half the resolution."""
        half, length = max(1, layout.resolution_samples // 2), values.shape[1]
        padded = np.pad(values, ((0, 0), (half, half)))
        is_peak = values > 0
        for shift in range(1, half + 1):
            is_peak &= values > padded[:, half - shift :][:, :length]
            is_peak &= values >= padded[:, half + shift :][:, :length]
        rows, columns = np.divmod(np.flatnonzero(is_peak), length)
        counts = np.bincount(rows, minlength=len(values))
        places = np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
        before, top, after = (padded[rows, columns + half + i].astype(float) for i in (-1, 0, 1))

        heights = np.zeros((len(values), counts.max() + 1))
        times = np.full(heights.shape, 4.0 * length)
        heights[rows, places] = top
        times[rows, places] = columns + (before - after) / (2 * (before - 2 * top + after))
        # A peak trails the true onset, by more for a weak arrival. That would bias the depth.
        vagueness = layout.short_samples / np.sqrt(0.5 + heights)
        times = np.maximum.accumulate(
            times - layout.is_motion * CONSTANTS.trailing * vagueness, axis=1
        )
        ownership = np.ones_like(heights)
        ownership[rows, places] = _ownership(values, rows, columns, layout)
        return cls(times, heights, CONSTANTS.timing * vagueness, ownership, length)

    def near(self, arrivals: FloatArray, count: int) -> IntArray:
        """Return flat indices (..., rows, count) of the peaks around times (..., rows).

        A row with too few peaks gives its filling again.
        """
        rows, width = self.times.shape
        keys = np.clip(arrivals, -self.length, 2 * self.length) + self._row_keys
        first = np.searchsorted(self._keys, keys) - count // 2 - width * np.arange(rows)
        places = np.minimum(np.maximum(first, 0)[..., None] + np.arange(count), width - 1)
        return places + width * np.arange(rows)[:, None]

    def return_periods(
        self,
        counts: FloatArray,
        samples: FloatArray,
        short: int,
        clear_windows: FloatArray | float = 0,
    ) -> FloatArray:
        """Return the mean time between peaks like each, in samples, if each comes ``counts`` times.

        ``samples`` is the time that each row's peaks are spread over. A peak's rank grows with the
        number of higher ones, and with each lower one by how near it comes. The periods of a row
        are scaled to add up to its time, so a likelihood ratio made of them averages one whatever
        the noise is like. But a short time cannot show how rare a clear peak is, so it is taken to
        be at least r³ short windows, up to ``clear_windows``, for a ratio r times the row's usual.
        """
        order, power = self._rising, self._powers
        counts = counts.take(order)
        # Each short window holds a maximum too slight to be kept, which counts as of no height.
        slight, count = samples[:, None] / short, counts.sum(axis=1, keepdims=True)
        lower = np.cumsum(np.c_[slight, (counts * power)[:, :-1]], axis=1)
        higher = np.cumsum(np.c_[0 * slight, counts[:, :0:-1]], axis=1)[:, ::-1]
        ranks = higher**CONSTANTS.rank_power + np.maximum(counts, 1) + lower / power
        rarity = self.ownership.take(order) / ranks
        total = np.sum(counts * rarity, axis=1, keepdims=True) + slight / (slight + count + 1) / 2
        heights = self.heights.take(order)
        usual = np.sum(counts * heights, axis=1, keepdims=True) / slight.clip(1)
        clear = short * np.minimum(np.exp(3 * (heights - usual)), clear_windows)
        periods = np.empty(self.times.shape)
        periods.put(order, np.maximum(samples[:, None], clear) * rarity / np.maximum(total, 1e-9))
        return periods

    @cached_property
    def _rising(self) -> IntArray:
        rows, width = self.times.shape
        return np.argsort(self.heights, axis=1, kind="stable") + width * np.arange(rows)[:, None]

    @cached_property
    def _powers(self) -> FloatArray:
        return np.exp(CONSTANTS.sharpness * self.heights.take(self._rising))

    @cached_property
    def _row_keys(self) -> FloatArray:
        return 8.0 * self.length * np.arange(len(self.times))

    @cached_property
    def _keys(self) -> FloatArray:
        return (self.times + self._row_keys[:, None]).ravel()


def _ownership(
    values: Float32Array, rows: IntArray, columns: IntArray, layout: Layout
) -> FloatArray:
    """Return each peak's share of its station's P and S ratios."""
    other = np.full(len(rows), -np.inf)
    for siblings in layout.siblings[1:, rows] if layout.is_motion else ():
        other = np.where(
            layout.is_s[siblings] != layout.is_s[rows], values[siblings, columns], other
        )
    return 1 / (1 + np.exp(other - values[rows, columns]))

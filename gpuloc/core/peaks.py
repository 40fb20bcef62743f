"""The peaks of characteristic functions."""

import math
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.device import Array, on_host


@dataclass(frozen=True, eq=False)
class Peaks:
    """Every local maximum above the background, however slight, and what events make of them.

    The first six arrays have the shape (rows, peaks), and the last two (rows, samples). Each row is
    in order of time, and is filled up with peaks of no height that lie far past the last sample.
    """

    times: Array
    """Of the onsets that the peaks stand for, in samples from the first column."""
    heights: Array
    """The logarithm of the ratio to the background."""
    errors: Array
    """Of the times, in samples."""
    ownership: Array
    """The probability that a peak is its row's wave, and not the other one showing through."""
    rising: Array
    """Each row's peaks in order of height."""
    unexplained: Array
    live: Array
    """Where there are waveforms."""
    in_coda: Array
    """Where the events subtracted so far are passing."""

    @property
    def n_rows(self) -> int:
        return int(self.times.shape[0])

    @property
    def width(self) -> int:
        return int(self.times.shape[1])

    @property
    def length(self) -> int:
        return int(self.live.shape[1])

    def on_host(self) -> "Peaks":
        """Return the peaks as NumPy's arrays, which the methods below need."""
        arrays = (on_host(getattr(self, field.name)) for field in fields(self))
        return Peaks(*(each.view(bool) if each.dtype == np.uint8 else each for each in arrays))

    def near(self, arrivals: FloatArray, count: int) -> IntArray:
        """Return flat indices (..., rows, count) of the peaks around times (..., rows).

        A row with too few peaks gives its filling again.
        """
        row_starts = self.width * np.arange(self.n_rows)
        keys = np.clip(arrivals, -self.length, 2 * self.length) + self._row_keys
        first = np.searchsorted(self._keys, keys) - count // 2 - row_starts
        places = np.minimum(np.maximum(first, 0)[..., None] + np.arange(count), self.width - 1)
        return places + row_starts[:, None]

    def blurred(self, heights: FloatArray, sigmas: FloatArray) -> FloatArray:
        """Return rows (rows, samples) with a Gaussian of some height at each peak."""
        from scipy.ndimage import correlate1d

        times, padded = self.times.clip(0, self.length), self.length + 2
        columns = times.astype(int)
        later = heights * (times - columns)
        cells = (columns + padded * np.arange(self.n_rows)[:, None]).ravel()
        spikes = np.bincount(cells, (heights - later).ravel(), self.n_rows * padded)
        spikes += np.bincount(cells + 1, later.ravel(), self.n_rows * padded)
        rows = np.empty((self.n_rows, self.length))
        for row, spiked, sigma in zip(rows, spikes.reshape(-1, padded), sigmas, strict=True):
            offsets = np.arange(-math.ceil(4 * sigma), math.ceil(4 * sigma) + 1)
            taps = np.exp(-0.5 * (offsets / sigma) ** 2)
            correlate1d(spiked[: self.length], taps, output=row, mode="constant")
        return rows

    @cached_property
    def _row_keys(self) -> FloatArray:
        return 8.0 * self.length * np.arange(self.n_rows)

    @cached_property
    def _keys(self) -> FloatArray:
        return (self.times + self._row_keys[:, None]).ravel()


def at_times(rows: FloatArray | BoolArray, times: FloatArray) -> FloatArray:
    """Return an array (rows, samples) at times (..., rows), and zero beyond its ends."""
    wanted = np.rint(times).astype(int)
    columns = wanted.clip(0, rows.shape[1] - 1)
    return rows[np.arange(len(rows)), columns] * (columns == wanted)

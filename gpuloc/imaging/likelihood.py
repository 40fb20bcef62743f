"""For each station-phase and time, how much likelier its peaks are with an arrival than without.

An arrival is seen with probability π, and then gives one peak, near its predicted time t. All
other peaks are noise, or the coda of an event already found. As in probabilistic data association
(Bar-Shalom and Tse, 1975), the likelihood ratio is

    1 − π + π Σ_i R_i N(τ_i − t; σ²)

over the peaks at times τ_i. R_i is the peak's return period at that station, among the peaks in
codas if it is in one, and else among the rest. The logarithms of these ratios are what is stacked.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.peaks import Peaks

STEPS = 256
"""Stacked values are multiples of one over this, which float32 adds exactly in any order."""
TILTS = np.geomspace(0.05, 3, 16)
"""At which the rows' moment-generating functions are taken."""
BINS = 16
"""Of a row's histogram, to a unit."""


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The peaks of a run of time, less those that events explain. Columns count from ``start``."""

    layout: Layout
    start: int
    live: BoolArray
    """Where there are waveforms: shape (rows, samples)."""
    in_coda: BoolArray
    """Where the events subtracted so far are passing; the same shape."""
    peaks: Peaks
    unexplained: BoolArray
    """Shape (rows, peaks)."""
    fitted_errors: tuple[float, ...] = ()
    """The model's error that each subtracted event has shown."""

    @classmethod
    def of(cls, functions: CharacteristicFunctions, layout: Layout) -> "Likelihood":
        live, peaks = functions.live, Peaks.of(functions.values, layout)
        return cls(layout, functions.start, live, np.zeros_like(live), peaks, peaks.heights > 0)

    @cached_property
    def model_error(self) -> float:
        """The geometric mean of the expected error, counted twice, and of the fitted ones."""
        errors = np.array([self.layout.model_error] * 2 + [*self.fitted_errors])
        return float(np.exp(np.log(errors).mean())) if errors.all() else 0.0

    @cached_property
    def error_samples(self) -> FloatArray:
        """For each row, how far a peak usually lies from the time that the stack predicts."""
        return self.layout.error_samples(self.model_error)

    @cached_property
    def recorded_s(self) -> float:
        """The time at which any row has waveforms; at least a sample."""
        return self.layout.clock.period_s * max(1, int(self.live.any(axis=0).sum()))

    @cached_property
    def periods(self) -> FloatArray:
        """The return period of each peak in samples, zero if it is explained: (rows, peaks)."""
        peaks, short = self.peaks, self.layout.short_samples
        columns = np.rint(peaks.times).astype(int).clip(0, peaks.length - 1)
        is_coda = np.take_along_axis(self.in_coda, columns, axis=1)
        coda = np.count_nonzero(self.in_coda, axis=1).astype(float)
        quiet = np.count_nonzero(self.live, axis=1) - coda
        in_quiet, in_coda = 1.0 * (self.unexplained & ~is_coda), 1.0 * (self.unexplained & is_coda)
        longest = CONSTANTS.clear_windows * (quiet / (quiet + coda).clip(1))[:, None]
        periods = in_quiet * peaks.return_periods(in_quiet, quiet, short, longest)
        if in_coda.any():
            # Arrivals and fading codas hide the peaks of noise. Those of a lull would pass for
            # rare at all stations at once, so the missing ones are put back in the ranking.
            missing = coda / quiet.clip(1) - in_coda.sum(axis=1) / (in_quiet.sum(axis=1) + 1)
            hidden = CONSTANTS.hidden * missing.clip(0)[:, None] * in_quiet
            periods += in_coda * peaks.return_periods(in_coda + hidden, coda, short)
        return periods

    @property
    def rows(self) -> Float32Array:
        """The log-likelihood ratios (rows, samples), each less its mean. A gap is zero."""
        return self._centred[0]

    @property
    def means(self) -> FloatArray:
        """The mean log-likelihood ratio of each row."""
        return self._centred[1]

    @cached_property
    def _centred(self) -> tuple[Float32Array, FloatArray]:
        odds = CONSTANTS.seen / (1 - CONSTANTS.seen)
        sigma = self.error_samples[:, None]
        rows = np.log1p(self.blurred(odds * self.periods / (sigma * math.sqrt(2 * math.pi))))
        rows *= self.live
        means = rows.sum(axis=1) / np.count_nonzero(self.live, axis=1).clip(1)
        rows -= means[:, None]
        rows *= self.live
        rows *= STEPS
        return np.rint(rows).astype(np.float32) / np.float32(STEPS), means + math.log1p(
            -CONSTANTS.seen
        )

    @cached_property
    def spreads(self) -> FloatArray:
        """The standard deviation of each row."""
        squares = np.einsum("rt,rt->r", self.rows, self.rows, dtype=float)
        return np.sqrt(squares / np.count_nonzero(self.live, axis=1).clip(1))

    @cached_property
    def moments(self) -> FloatArray:
        """The mean of exp(tilt × row), from each row's histogram: shape (rows, tilts)."""
        rows, low = self.rows, math.floor(self.rows.min())
        bins = ((rows - np.float32(low - 0.5 / BINS)) * np.float32(BINS)).astype(np.int32)
        width = int(bins.max()) + 1
        bins += width * np.arange(len(rows), dtype=np.int32)[:, None]
        counts = np.bincount(bins[self.live], minlength=width * len(rows)).reshape(len(rows), width)
        sums = counts @ np.exp(np.outer(low + np.arange(width) / BINS, TILTS))
        return sums / counts.sum(axis=1, keepdims=True).clip(1)

    def blurred(self, heights: FloatArray) -> FloatArray:
        """Return rows (rows, samples) with a Gaussian of some height at each peak."""
        from scipy.ndimage import correlate1d

        peaks, length = self.peaks, self.peaks.length
        times = peaks.times.clip(0, length)
        columns = times.astype(int)
        later = heights * (times - columns)
        cells = (columns + (length + 2) * np.arange(len(times))[:, None]).ravel()
        size = len(times) * (length + 2)
        spikes = np.bincount(cells, (heights - later).ravel(), size)
        spikes += np.bincount(cells + 1, later.ravel(), size)
        rows = np.empty((len(times), length))
        for row, own, sigma in zip(
            rows, spikes.reshape(len(rows), -1), self.error_samples, strict=True
        ):
            offsets = np.arange(-math.ceil(4 * sigma), math.ceil(4 * sigma) + 1)
            correlate1d(
                own[:length], np.exp(-0.5 * (offsets / sigma) ** 2), output=row, mode="constant"
            )
        return rows

    def at(self, values: FloatArray | BoolArray, arrivals: FloatArray) -> FloatArray:
        """Return an array (rows, samples) at times (..., rows), and zero beyond its ends."""
        wanted = np.rint(arrivals).astype(int)
        columns = wanted.clip(0, self.live.shape[1] - 1)
        return values[np.arange(len(values)), columns] * (columns == wanted)

    def codas(self, origins: FloatArray, arrivals: FloatArray) -> tuple[IntArray, IntArray]:
        """Return the columns (events, rows) between which events pass each row's station."""
        of_station, short = arrivals[:, self.layout.siblings], self.layout.short_samples
        first, last = of_station.min(axis=1), of_station.max(axis=1)
        ends = 2 * (last + short) - origins[:, None]  # A coda lasts to twice the travel time of S.
        first -= (first - origins[:, None]) / 4  # An emergent wave may have begun before its peak.
        return np.rint(first - short).astype(int).clip(0), np.rint(ends).astype(int).clip(0)

    def without(
        self, origins: FloatArray, arrivals: FloatArray, errors: Sequence[float] = ()
    ) -> "Likelihood":
        """Return what is left by some events, given their arrival times (events, rows).

        Each arrival explains the peaks that it raises, in all rows of its station. The
        model's ``errors`` that the events have shown are expected of the next ones.
        """
        layout, peaks, unexplained = self.layout, self.peaks, self.unexplained.copy()
        for others in layout.siblings[: None if layout.is_motion else 1]:
            near = peaks.near(arrivals[:, others], 2 * math.ceil(CONSTANTS.recent_windows))
            after = (peaks.times.take(near) - arrivals[:, others, None]) / layout.resolution_samples
            unexplained.put(near[(after >= -1) & (after <= CONSTANTS.recent_windows / 2)], False)
        in_coda = self.in_coda.copy()
        for starts, stops in zip(*self.codas(origins, arrivals), strict=True):
            columns = np.arange(starts.min(), min(stops.max(), peaks.length))
            in_coda[:, starts.min() : stops.max()] |= (starts[:, None] <= columns) & (
                columns < stops[:, None]
            )
        return replace(
            self,
            unexplained=unexplained,
            in_coda=in_coda & self.live,
            fitted_errors=(*self.fitted_errors, *errors),
        )

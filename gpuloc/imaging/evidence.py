"""Features made ready to stack: balanced among phases, and widened by the travel times' errors."""

import math
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.imaging.layout import Layout

_STEPS = 256
"""Stacked values are multiples of one over this, which float32 adds exactly in any order."""
_KNEE = 4.0
_HIGHEST_S = 2.5
_CODA = 0.7
"""How far a feature may rise in an event's own coda without being another arrival."""
_ONE_SIGMA = np.array([0.16, 0.5, 0.84])
_REACH = 2.5
"""Tolerances beyond which a widened arrival is cut off."""
_CACHED = 50_000
"""Values that are widened at a time."""


def compress(values: FloatArray) -> Float32Array:
    """Return the positive part of features, growing ever more slowly: no loud phase can steer."""
    return (_KNEE * np.log1p(np.maximum(values, 0) / _KNEE)).astype(np.float32)


def plausible(values: Float32Array, layout: Layout) -> Float32Array:
    """Return features with great heights in the rows of S brought down.

    S follows P, so it seldom rises out of silence. What does is P on the horizontals, and at full
    height it would outweigh the true source.
    """
    capped = np.minimum(values, _HIGHEST_S + np.float32(0.15) * (values - _HIGHEST_S))
    return np.where((layout.is_s & layout.is_onset)[:, None], capped, values)


def widen(rows: Float32Array, tolerance: FloatArray) -> Float32Array:
    """Return ``max over u of rows[t + u] * exp(-u² / 2σ²)``, with a σ in samples for each row.

    An arrival that the model mistimes by about σ still counts, and keeps its height. Where σ is
    many samples, u goes in steps of up to σ / 3, over rows that hold each step's maximum.

    >>> print(widen(np.float32([[0, 0, 1, 0, 0]]), np.array([1.0])).round(1))
    [[0.1 0.6 1.  0.6 0.1]]
    """
    wide, count = np.empty_like(rows), max(1, _CACHED // max(1, rows.shape[1]))
    strides = 2 * (tolerance // 6).astype(int) + 1
    for stride in np.unique(strides).tolist():
        alike = np.flatnonzero(strides == stride)
        for batch in np.split(alike, range(count, len(alike), count)):
            wide[batch] = _widen_in_steps(rows[batch], tolerance[batch], stride)
    return wide


def _widen_in_steps(rows: Float32Array, sigma: FloatArray, stride: int) -> Float32Array:
    from scipy.ndimage import maximum_filter1d

    held = maximum_filter1d(rows, stride, mode="constant") if stride > 1 else rows
    wide = held.copy()
    for shift in range(stride, math.ceil(_REACH * sigma.max()) + 1, stride):
        near = shift <= np.ceil(_REACH * sigma)
        faded = held * (np.exp(-0.5 * (shift / sigma) ** 2) * near).astype(np.float32)[:, None]
        np.maximum(wide[:, shift:], faded[:, :-shift], out=wide[:, shift:])
        np.maximum(wide[:, :-shift], faded[:, shift:], out=wide[:, :-shift])
    return wide


@dataclass(frozen=True, eq=False)
class Balance:
    """For each phase, its level and its spread between events, and its weight in the stack."""

    baseline: FloatArray
    noise: FloatArray
    gain: FloatArray

    @classmethod
    def of(cls, wide: Float32Array, live: BoolArray, layout: Layout) -> "Balance":
        """Weigh each widened row down by its restlessness, against the others of its phase."""
        baseline, noise, spread = np.zeros((3, len(wide)))
        for row in np.flatnonzero(live.any(axis=1)):
            ordered = np.sort(wide[row][live[row]][:: 1 + wide.shape[1] // 4000])
            low, baseline[row], high = ordered[(len(ordered) * _ONE_SIGMA).astype(int)]
            spread[row] = ordered.std()
            noise[row] = max((high - low) / 2, spread[row] / 4)
        gain = np.ones(len(wide))
        for phase in (layout.is_s, ~layout.is_s):
            if (rows := phase & (spread > 0)).any():
                gain[rows] = np.sqrt(np.median(spread[rows]) / spread[rows]).clip(0.25, 1.4)
        return cls(baseline, noise, gain * layout.phase_weight)


class Evidence:
    """A run of features from which located events can be taken out, one after another.

    Columns count from ``start``. A gap is zero, which is also each row's median.
    """

    def __init__(self, features: CharacteristicFunctions, layout: Layout) -> None:
        self.start, self.live = features.start, np.ascontiguousarray(features.live)
        self.layout = layout
        self.remaining = features.values.copy()
        """The features, less the arrivals taken out."""
        self.untouched = features.live.copy()
        """Where there are records that no event has been taken out of."""
        wide = self._widened(slice(None))
        self.balance = Balance.of(wide, self.live, layout)
        self.wide = self._balanced(wide, slice(None))
        """What is stacked."""
        self.original = self.wide.copy()
        """What was stacked before any event was taken out."""

    def around(self, columns: IntArray, offsets: IntArray) -> FloatArray:
        """Return the remaining features near a column of each row: shape (phases, offsets)."""
        wanted = columns[:, None] + offsets
        there = np.clip(wanted, 0, self.remaining.shape[1] - 1)
        return np.take_along_axis(self.remaining, there, axis=1) * (there == wanted)

    def recorded(self, arrivals: FloatArray) -> IntArray:
        """Return the phases that have records at their arrival, given as a column of each."""
        wanted = np.rint(arrivals).astype(int)
        columns = np.clip(wanted, 0, self.live.shape[1] - 1)
        return np.flatnonzero(self.live[np.arange(len(columns)), columns] & (columns == wanted))

    def take_out(self, arrivals: FloatArray, tolerance: FloatArray) -> None:
        """Remove an event, given the column of each phase's arrival and how well that is known."""
        layout = self.layout
        half = math.ceil(3 * tolerance.max()) + 2 * int(layout.short.max())
        offsets = np.arange(-half, half + layout.long + 1)
        for others in layout.siblings if layout.is_motion else layout.siblings[:1]:
            self._remove_humps(np.rint(arrivals[others]).astype(int), tolerance[others], offsets)
        self._quieten(arrivals)

        reach = math.ceil((_REACH + 0.25) * layout.tolerance.max()) + 2
        low = max(0, int(arrivals.min()) - half - reach)
        high = max(
            low, int(arrivals.max()) + int(offsets[-1]) + 4 * int(layout.short.min()) + reach
        )
        columns = slice(first := max(0, low - reach), high + reach)
        fresh = self._balanced(self._widened(columns), columns)
        self.wide[:, low:high] = fresh[:, low - first : high - first]

    def _remove_humps(self, columns: IntArray, tolerance: FloatArray, offsets: IntArray) -> None:
        """Remove each row's hump nearest to a column, down both flanks for as long as they fall.

        A later arrival on a flank stays, by as much as it rises above it.
        """
        short, values = self.layout.short, self.around(columns, offsets)
        prior = np.exp(-0.5 * (offsets / np.hypot(1.5 * tolerance, short / 2)[:, None]) ** 2)
        top = offsets[np.argmax((np.maximum(values, 0) + 1e-6) * prior, axis=1)]
        lowered = values - _hump(values, offsets - top[:, None], short)
        wanted = columns[:, None] + offsets
        inside = (wanted >= 0) & (wanted < self.remaining.shape[1])
        self.remaining[np.nonzero(inside)[0], wanted[inside]] = lowered[inside]

    def _quieten(self, arrivals: FloatArray) -> None:
        """Lower the stretch between and just after a station's phases, where the coda swells."""
        for row, (start, stop) in zip(self.remaining, self._codas(arrivals), strict=True):
            row[start:stop] -= row[start:stop].clip(0, _CODA)
        self.occupy(arrivals)

    def occupy(self, arrivals: FloatArray) -> None:
        """Note the time that an event takes up, until the background has forgotten it."""
        for row, (start, stop) in zip(self.untouched, self._codas(arrivals), strict=True):
            row[start : stop + self.layout.long] = False

    def _codas(self, arrivals: FloatArray) -> IntArray:
        layout = self.layout
        of_station = arrivals[np.array(layout.siblings)]
        starts = of_station.min(axis=0) - 2 * layout.short
        stops = of_station.max(axis=0) + 4 * layout.short.min()
        return np.rint(np.c_[starts, stops]).astype(int).clip(0)

    def _widened(self, columns: slice) -> Float32Array:
        rows = compress(plausible(self.remaining[:, columns], self.layout))
        return widen(rows, self.layout.tolerance)

    def _balanced(self, wide: Float32Array, columns: slice) -> Float32Array:
        """Make widened rows ready to stack, in place."""
        wide -= self.balance.baseline.astype(np.float32)[:, None]
        wide *= (self.balance.gain * _STEPS).astype(np.float32)[:, None]
        np.rint(wide, out=wide)
        wide *= self.live[:, columns]
        wide /= np.float32(_STEPS)
        return wide


def _hump(values: FloatArray, from_top: IntArray, short: IntArray) -> FloatArray:
    """Return the positive part of each row that is joined to its top without rising."""
    positive = np.maximum(values, 0)
    core = np.abs(from_top) <= 0.75 * short[:, None]
    after = np.minimum.accumulate(np.where((from_top < 0) | core, np.inf, positive), axis=1)
    before = np.minimum.accumulate(np.where((from_top > 0) | core, np.inf, positive)[:, ::-1], 1)
    return np.minimum(positive, np.minimum(after, before[:, ::-1]))

"""The first step to features: one channel's power, band by band, on the common clock.

Averaging over each tick of the clock does away with resampling, so any rates and start times mix.
"""

import math
from collections.abc import Sequence

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.records import Segment
from gpuloc.core.time import NS_PER_S, Clock, to_ns
from gpuloc.signal.filters import Band, BandPass, passes

FLAT_SAMPLES = 24
"""This many equal samples in a row are a filled gap or a dead sensor, not ground motion."""
SETTLE_PERIODS = 2.0
"""Periods of the lowest corner for which a filter's output is discarded after a gap."""

Reading = tuple[int, FloatArray]
"""A first sample of the clock, and values (powers, bands, samples) from there on."""


class Meter:
    """Turns one channel's segments, given in order of time, into readings.

    A reading is the mean of the filtered samples raised to each of ``powers``, and NaN for a
    band that the channel's rate cannot hold. With no bands, samples are taken as they are. How
    a record is cut into segments changes the readings by rounding alone.
    """

    def __init__(self, clock: Clock, bands_hz: Sequence[Band], powers: Sequence[int]) -> None:
        self._clock, self._bands_hz, self._powers = clock, bands_hz, powers
        self._run: _Run | None = None
        self._held: Segment | None = None

    def push(self, segment: Segment) -> list[Reading]:
        """Take a segment; return the readings that it completes."""
        if not len(segment.data):
            return []
        readings = []
        for part in self._moving_parts(segment) if self._bands_hz else [segment]:
            if not len(part.data):
                continue
            if self._run is None or not _follows(part, self._run.end_ns, self._run.rate_hz):
                self._run = _Run(part, self._clock, self._bands_hz, self._powers)
            readings.append(self._run.push(part))
        return [reading for reading in readings if reading[1].size]

    def _moving_parts(self, segment: Segment) -> list[Segment]:
        """Cut out flat stretches, holding back the last samples, which may begin one."""
        if (held := self._held) and _follows(segment, held.end_ns, held.rate_hz):
            start_ns = segment.start_ns - to_ns(len(held.data) / held.rate_hz)
            data = np.concatenate([held.data, segment.data])
            segment = Segment(segment.channel, start_ns, segment.rate_hz, data)
        size = len(segment.data)
        edges = np.flatnonzero(np.r_[True, segment.data[1:] != segment.data[:-1], True])
        self._held = segment.cut(max(edges[-2], size - FLAT_SAMPLES), size)
        flat = np.flatnonzero(np.diff(edges[:-1]) >= FLAT_SAMPLES)
        starts, stops = [0, *edges[flat + 1]], [*edges[flat], edges[-2]]
        return [segment.cut(start, stop) for start, stop in zip(starts, stops, strict=True)]


class _Run:
    """The state of a stretch of record with no gap."""

    def __init__(
        self, first: Segment, clock: Clock, bands_hz: Sequence[Band], powers: Sequence[int]
    ) -> None:
        self.rate_hz, self.end_ns = first.rate_hz, first.start_ns
        self._clock, self._powers = clock, powers
        self._filters = [
            BandPass(band, first.rate_hz) if passes(band, first.rate_hz) else None
            for band in bands_hz
        ]
        settle_s = SETTLE_PERIODS / bands_hz[0][0] if bands_hz else 0.0
        self._next = clock.sample(first.start_ns + to_ns(settle_s) + clock.period_ns // 2)
        self._left: FloatArray = np.empty((len(powers), len(bands_hz) or 1, 0))

    def push(self, segment: Segment) -> Reading:
        raw = segment.data.astype(float)
        bands = np.array([f(raw) if f else raw * np.nan for f in self._filters] or [raw])
        values = np.concatenate([self._left, [_raised(bands, p) for p in self._powers]], axis=-1)
        self.end_ns = segment.end_ns

        # Each record sample spans half a step either side; edges count steps into `values`.
        first, step = self._next, self._clock.period_s * self.rate_hz
        centre = (self._clock.time_ns(first) - segment.start_ns) / NS_PER_S * self.rate_hz
        edge = max(0.0, centre + self._left.shape[-1] + 0.5 - step / 2)
        count = max(0, math.floor((values.shape[-1] - edge) / step))
        edges = edge + step * np.arange(count + 1)
        self._next, self._left = first + count, values[..., max(0, int(edges[-1]) - 1) :]
        return first, _integrals(values, edges) / step if count else values[..., :0]


def _raised(values: FloatArray, power: int) -> FloatArray:
    return values if power == 1 else np.square(_raised(values, power // 2))


def _integrals(values: FloatArray, edges: FloatArray) -> FloatArray:
    """Return the area under a staircase between consecutive edges."""
    whole = np.minimum(edges.astype(int), values.shape[-1] - 1)
    steps = np.add.reduceat(values, whole, axis=-1)[..., :-1] * (np.diff(whole) > 0)
    return steps + np.diff(values[..., whole] * (edges - whole), axis=-1)


def _follows(segment: Segment, end_ns: int, rate_hz: float) -> bool:
    same_rate = math.isclose(segment.rate_hz, rate_hz, rel_tol=1e-4)
    return same_rate and abs(segment.start_ns - end_ns) * rate_hz <= 0.51 * NS_PER_S

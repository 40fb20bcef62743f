"""The first step to characteristic functions: power, band by band, on the common clock.

Averaging over each tick of the clock does away with resampling, so any rates and start times mix.
This module finds the unbroken runs of samples and their ticks. A back end does the arithmetic.
"""

import math
from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import FloatArray
from gpuloc.core.device import Device
from gpuloc.core.powers import MeanPowers, PowerRun
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.stack import Backend
from gpuloc.core.time import NS_PER_S, Clock, to_ns
from gpuloc.signal.filters import ORDER, Band, design, passes

FLAT_SAMPLES = 24
"""This many equal samples in a row are a filled gap or a dead sensor, not ground motion."""
SETTLE_PERIODS = 2.0
"""Periods of the lowest corner for which a filter's output is discarded after a gap."""

Reading = tuple[int, MeanPowers]
"""A first sample of the clock, and values (powers, bands, samples) from there on."""


def mean_powers(
    segments: Iterable[Segment],
    channels: Sequence[ChannelId],
    clock: Clock,
    bands_hz: Sequence[Band],
    powers: Sequence[int],
    start: int,
    stop: int,
    backend: Backend | Device | None = None,
) -> MeanPowers:
    """Return what a `Meter` would read of each channel, over a half-open run of the clock.

    Each channel's segments come in order of time, and those of other channels are passed over.
    The shape is (powers, channels, bands, samples), with NaN in gaps.
    """
    unbroken: dict[ChannelId, list[Segment]] = {channel: [] for channel in channels}
    for segment in segments:
        if (own := unbroken.get(segment.channel)) is not None and len(segment.data):
            if own and _follows(segment, own[-1]):
                segment = _after(own.pop(), segment)
            own.append(segment)
    runs = []
    for row, channel in enumerate(channels):
        for whole in unbroken[channel]:
            for part in _moving_parts(whole)[0] if bands_hz else [whole]:
                tick = max(start, _first_tick(part, clock, bands_hz))
                runs.append(_run(part, clock, bands_hz, tick, stop - tick, None, row, tick - start))
    shape = len(channels), len(bands_hz) or 1, stop - start
    return (backend or host_backend()).mean_powers([r for r in runs if r.intervals], powers, shape)


class Meter:
    """Turns one channel's segments, given in order of time, into readings.

    A reading is the mean of the filtered samples raised to each of ``powers``, and NaN for a
    band that the channel's rate cannot hold. With no bands, samples are taken as they are. How
    a waveform is cut into segments changes the readings by rounding alone.
    """

    def __init__(self, clock: Clock, bands_hz: Sequence[Band], powers: Sequence[int]) -> None:
        self._clock, self._bands_hz, self._powers = clock, bands_hz, powers
        self._held: Segment | None = None
        """The last equal samples, which may begin a flat stretch."""
        self._left: Segment | None = None
        """The samples before those that the next tick needs."""
        self._state: FloatArray | None = None
        """Of the filters, before the samples that are left."""
        self._tick = 0

    def push(self, segment: Segment) -> list[Reading]:
        """Take a segment; return the readings that it completes."""
        if not len(segment.data):
            return []
        parts = [segment]
        if self._bands_hz:
            if self._held and _follows(segment, self._held):
                segment = _after(self._held, segment)
            (parts, last), size = _moving_parts(segment), len(segment.data)
            self._held = segment.cut(max(last, size - FLAT_SAMPLES), size)
        return [reading for part in parts if (reading := self._read(part))]

    def _read(self, part: Segment) -> Reading | None:
        if self._left and _follows(part, self._left):
            part = _after(self._left, part)
        else:
            self._tick, self._state = _first_tick(part, self._clock, self._bands_hz), None
        first = self._tick
        run = _run(part, self._clock, self._bands_hz, first, math.inf, self._state)
        self._tick, self._state = first + run.intervals, run.state
        self._left = part.cut(run.resume, len(part.data))
        if not run.intervals:
            return None
        shape = 1, len(self._bands_hz) or 1, run.intervals
        return first, host_backend().mean_powers([run], self._powers, shape)[:, 0]


def _moving_parts(segment: Segment) -> tuple[list[Segment], int]:
    """Return the parts between flat stretches, which stop where the last equal samples begin."""
    flat = b"\1" * (FLAT_SAMPLES - 1)
    repeats = (segment.data[1:] == segment.data[:-1]).tobytes()  # Bytes are searched fastest.
    last, start, parts = repeats.rfind(0) + 1, 0, []
    while start < last:
        stop = found if (found := repeats.find(flat, start, last)) >= 0 else last
        if stop > start:
            parts.append(segment.cut(start, stop))
        start = repeats.find(0, stop) + 1 or last
    return parts, last


def _first_tick(part: Segment, clock: Clock, bands_hz: Sequence[Band]) -> int:
    settle_s = SETTLE_PERIODS / bands_hz[0][0] if bands_hz else 0.0
    return clock.sample(part.start_ns + to_ns(settle_s) + clock.period_ns // 2)


def _run(
    part: Segment,
    clock: Clock,
    bands_hz: Sequence[Band],
    tick: int,
    most: float,
    state: FloatArray | None,
    channel: int = 0,
    column: int = 0,
) -> PowerRun:
    """Return the run for the whole ticks in a part, from one on. Filters may start at rest."""
    size, step = len(part.data), clock.period_s * part.rate_hz
    # Each sample spans half a sampling interval either side, and so does each tick.
    centre = (tick * clock.period_ns - part.start_ns) / NS_PER_S * part.rate_hz
    edge = max(0.0, centre + 0.5 - step / 2)
    count = max(0, math.floor(min((size - edge) / step, most)))
    count -= count > 0 and edge + step * count > size  # By rounding.
    sections, rest = _filters(tuple(bands_hz), part.rate_hz)
    state = rest * float(part.data[0]) if state is None else state
    resume = max(0, int(edge + step * count) - 1) if count else 0
    return PowerRun(part.data, sections, state, edge, step, count, resume, channel, column)


@lru_cache(maxsize=256)
def _filters(bands_hz: tuple[Band, ...], rate_hz: float) -> tuple[FloatArray, FloatArray]:
    """Return the sections of each band, and their state after a constant input of one."""
    sections = np.tile([np.nan, 0, np.nan, 1, 0, 0], (len(bands_hz), ORDER, 1))
    rest = np.zeros((len(bands_hz), ORDER, 2))
    for number, band_hz in enumerate(bands_hz):
        if passes(band_hz, rate_hz):
            sections[number], rest[number] = design(band_hz, rate_hz)
    return sections, rest


def _follows(segment: Segment, earlier: Segment) -> bool:
    same_rate = math.isclose(segment.rate_hz, earlier.rate_hz, rel_tol=1e-4)
    return same_rate and abs(segment.start_ns - earlier.end_ns) * earlier.rate_hz <= 0.51 * NS_PER_S


def _after(earlier: Segment, segment: Segment) -> Segment:
    """Return a segment with the samples that it follows before it. It keeps its own timing."""
    start_ns = segment.start_ns - to_ns(len(earlier.data) / segment.rate_hz)
    data = np.concatenate([earlier.data, segment.data])
    return Segment(segment.channel, start_ns, segment.rate_hz, data)

"""The first step to characteristic functions: power, band by band, on the common clock.

Averaging over each tick of the clock does away with resampling, so any rates and start times mix.
This module finds the unbroken runs of samples and their ticks. A back end does the arithmetic.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.block import Block, follows
from gpuloc.core.device import Device
from gpuloc.core.powers import MeanPowers, PowerRuns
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

    The shape is (powers, channels, bands, samples), with NaN in gaps. Segments of other channels
    are passed over.
    """
    block = Block.of(segments)
    rows = block.places_among(channels)
    block = block.take(rows[block.channel] >= 0).joined()
    block = _moving_parts(block)[0] if bands_hz else block
    ticks = np.maximum(start, _first_ticks(block, clock, bands_hz))
    runs = _runs(block, clock, bands_hz, ticks, rows[block.channel], start, stop)
    shape = len(channels), len(bands_hz) or 1, stop - start
    return (backend or host_backend()).mean_powers(runs, powers, shape)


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
        if not self._bands_hz:
            return self._read(segment)
        if self._held and _follows(segment, self._held):
            segment = _after(self._held, segment)
        (parts, last), size = _moving_parts(Block.of([segment])), len(segment.data)
        self._held = segment.cut(max(last, size - FLAT_SAMPLES), size)
        return [reading for part in parts for reading in self._read(part)]

    def _read(self, part: Segment) -> list[Reading]:
        goes_on = self._left and _follows(part, self._left)
        part = _after(self._left, part) if self._left and goes_on else part
        block = Block.of([part])
        if not goes_on:
            self._tick = int(_first_ticks(block, self._clock, self._bands_hz)[0])
            self._state = None
        first, stop = self._tick, self._clock.sample(part.end_ns) + 1
        runs = _runs(
            block, self._clock, self._bands_hz, np.array([first]), block.channel, first, stop
        )
        self._left = part.cut(int(runs.resume.sum()), len(part.data))
        if not len(runs.intervals):
            return []
        if self._state is not None:
            runs.state[:] = self._state
        self._tick, self._state = first + int(runs.intervals[0]), runs.state
        shape = 1, len(self._bands_hz) or 1, self._tick - first
        return [(first, host_backend().mean_powers(runs, self._powers, shape)[:, 0])]


def _moving_parts(block: Block) -> tuple[Block, int]:
    """Return the parts between flat stretches, and where the very last equal samples begin.

    Each segment stops before its own last equal samples, which may begin a flat stretch.
    """
    starts, stops = host_backend().flat_stretches(block, np.full(len(block), FLAT_SAMPLES)).T
    return block.without(starts, stops), int(starts.max(initial=0))


def _first_ticks(block: Block, clock: Clock, bands_hz: Sequence[Band]) -> IntArray:
    settle_s = SETTLE_PERIODS / bands_hz[0][0] if bands_hz else 0.0
    return -(-(block.start_ns + to_ns(settle_s) + clock.period_ns // 2) // clock.period_ns)


def _runs(
    block: Block,
    clock: Clock,
    bands_hz: Sequence[Band],
    ticks: IntArray,
    channels: IntArray,
    start: int,
    stop: int,
) -> PowerRuns:
    """Return the runs for each segment's whole ticks from one on, within a run of the clock.

    Filters start as if a segment's first sample had always been there.
    """
    step = clock.period_s * block.rate_hz
    # Each sample spans half a sampling interval either side, and so does each tick.
    centre = (ticks * clock.period_ns - block.start_ns) / NS_PER_S * block.rate_hz
    edge = np.maximum(0.0, centre + 0.5 - step / 2)
    count = np.minimum(np.floor((block.length - edge) / step).astype(np.int64), stop - ticks)
    count -= edge + step * count > block.length  # By rounding.
    kept, rates_hz = count > 0, sorted(set(block.rate_hz.tolist()))
    sections, rest = _filters(tuple(bands_hz), tuple(rates_hz))
    first, filters = block.first[kept], np.searchsorted(rates_hz, block.rate_hz[kept])
    return PowerRuns(
        samples=block.samples,
        sections=sections,
        state=rest[filters] * block.samples[first, None, None, None],
        edge=edge[kept],
        step=step[kept],
        first=first,
        filter=filters,
        intervals=count[kept],
        resume=np.maximum(0, (edge + step * count)[kept].astype(np.int64) - 1),
        channel=channels[kept],
        column=ticks[kept] - start,
    )


@lru_cache(maxsize=256)
def _filters(bands_hz: tuple[Band, ...], rates_hz: tuple[float, ...]) -> tuple[FloatArray, ...]:
    """Return the sections for each rate and band, and their state after a constant input of one."""
    shape = len(rates_hz), len(bands_hz), ORDER
    sections, rest = np.tile([np.nan, 0, np.nan, 1, 0, 0], (*shape, 1)), np.zeros((*shape, 2))
    for rate, band in np.ndindex(shape[:2]):
        if passes(bands_hz[band], rates_hz[rate]):
            sections[rate, band], rest[rate, band] = design(bands_hz[band], rates_hz[rate])
    return sections, rest


def _follows(segment: Segment, earlier: Segment) -> bool:
    return bool(follows(earlier.end_ns, earlier.rate_hz, segment.start_ns, segment.rate_hz))


def _after(earlier: Segment, segment: Segment) -> Segment:
    """Return a segment with the samples that it follows before it. It keeps its own timing."""
    start_ns = segment.start_ns - to_ns(len(earlier.data) / segment.rate_hz)
    data = np.concatenate([earlier.data, segment.data])
    return Segment(segment.channel, start_ns, segment.rate_hz, data)

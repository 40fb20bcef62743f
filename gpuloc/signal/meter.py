"""The first step to characteristic functions: power, band by band, on the common clock.

Averaging over each tick of the clock does away with resampling, so any rates and start times mix.
This module finds the unbroken runs of samples and their ticks. A back end does the arithmetic.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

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
    block = block.without(*_flat_stretches(block)) if bands_hz else block
    ticks = np.maximum(start, _first_ticks(block, clock, bands_hz))
    runs = _runs(block, clock, bands_hz, ticks, stop - ticks, rows[block.channel], ticks - start)
    shape = len(channels), len(bands_hz) or 1, stop - start
    return (backend or host_backend()).mean_powers(runs, powers, shape)


class _Progress(NamedTuple):
    """Where a channel's readings stopped."""

    left: Segment
    """The samples that the next tick needs, as far as they have come."""
    tick: int
    state: FloatArray | None
    """Of the filters, before those samples; None if they have not started."""


class Meter:
    """Turns channels' segments, given in order of time, into readings.

    A reading is the mean of the filtered samples raised to each of ``powers``, and NaN for a
    band that the channel's rate cannot hold. With no bands, samples are taken as they are. How
    a waveform is cut into segments changes the readings by rounding alone.
    """

    def __init__(self, clock: Clock, bands_hz: Sequence[Band], powers: Sequence[int]) -> None:
        self._clock, self._bands_hz, self._powers = clock, bands_hz, powers
        self._held: dict[ChannelId, Segment] = {}
        """The last equal samples, which may begin a flat stretch."""
        self._progress: dict[ChannelId, _Progress] = {}

    def push_all(self, segments: Iterable[Segment]) -> list[tuple[ChannelId, Reading]]:
        """Take segments of any channels; return the readings that they complete."""
        parts, earlier = list(self._moving_parts(segments)), dict[int, _Progress]()
        for row, part in enumerate(parts):
            if (own := self._progress.pop(part.channel, None)) and _follows(part, own.left):
                parts[row], earlier[row] = _after(own.left, part), own
        block, clock, bands_hz = Block.of(parts), self._clock, self._bands_hz
        ticks = _first_ticks(block, clock, bands_hz)
        ticks[list(earlier)] = [own.tick for own in earlier.values()]
        rows, most = np.arange(len(block)), block.end_ns // clock.period_ns + 1 - ticks
        runs = _runs(block, clock, bands_hz, ticks, most, rows, np.zeros_like(rows))
        run_of = {row: run for run, row in enumerate(runs.channel.tolist())}
        for row, own in earlier.items():
            if row in run_of and own.state is not None:
                runs.state[run_of[row]] = own.state
        shape = len(block), len(bands_hz) or 1, int(runs.intervals.max(initial=0))
        values, readings = host_backend().mean_powers(runs, self._powers, shape), []

        for row, (part, tick) in enumerate(zip(parts, ticks.tolist(), strict=True)):
            if (run := run_of.get(row)) is None:
                progress = _Progress(part, tick, earlier[row].state if row in earlier else None)
            else:
                count, left = int(runs.intervals[run]), part.cut(runs.resume[run], len(part.data))
                progress = _Progress(left, tick + count, runs.state[run])
                readings.append((part.channel, (tick, values[:, row, :, :count])))
            self._progress[part.channel] = progress
        return readings

    def _moving_parts(self, segments: Iterable[Segment]) -> Block:
        segments = [segment for segment in segments if len(segment.data)]
        held = [self._held[c] for c in self._held.keys() & {s.channel for s in segments}]
        block = Block.of([*held, *segments]).joined()
        if not self._bands_hz:
            return block
        starts, stops = _flat_stretches(block)
        last = starts[np.searchsorted(stops, block.first + block.length)] - block.first
        tails = block.cut(np.maximum(last, block.length - FLAT_SAMPLES), block.length)
        self._held |= {tail.channel: tail for tail in tails}
        return block.without(starts, stops)


def _flat_stretches(block: Block) -> IntArray:
    """Return their starts and stops. A segment's last equal samples count: they may begin one."""
    return host_backend().flat_stretches(block, np.full(len(block), FLAT_SAMPLES)).T


def _first_ticks(block: Block, clock: Clock, bands_hz: Sequence[Band]) -> IntArray:
    settle_s = SETTLE_PERIODS / bands_hz[0][0] if bands_hz else 0.0
    return -(-(block.start_ns + to_ns(settle_s) + clock.period_ns // 2) // clock.period_ns)


def _runs(
    block: Block,
    clock: Clock,
    bands_hz: Sequence[Band],
    ticks: IntArray,
    most: IntArray,
    channels: IntArray,
    columns: IntArray,
) -> PowerRuns:
    """Return the runs for each segment's whole ticks from one on, up to so many.

    Filters start as if a segment's first sample had always been there.
    """
    step = clock.period_s * block.rate_hz
    # Each sample spans half a sampling interval either side, and so does each tick.
    centre = (ticks * clock.period_ns - block.start_ns) / NS_PER_S * block.rate_hz
    edge = np.maximum(0.0, centre + 0.5 - step / 2)
    count = np.minimum(np.floor((block.length - edge) / step).astype(np.int64), most)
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
        column=columns[kept],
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

"""Waveforms as one array of samples, with a table of their segments."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import repeat
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.time import NS_PER_S


@dataclass(frozen=True, eq=False)
class Block(Sequence[Segment]):
    """The table has a row for each gap-free segment, sorted by channel and time.

    As a sequence it gives `Segment` views of the samples.

    >>> z, n = ChannelId("", "A", "", "Z"), ChannelId("", "A", "", "N")
    >>> block = Block.of([Segment(z, 0, 1.0, np.arange(4.0)), Segment(n, 0, 2.0, np.ones(3))])
    >>> block.channel.tolist(), block.first.tolist(), block.within(10**9, 3 * 10**9)[1].data
    ([0, 1], [0, 3], array([1., 2.]))
    """

    samples: NDArray[Any]
    """One axis of int32, float32 or float64. What lies outside the segments means nothing."""
    channels: tuple[ChannelId, ...]
    """Sorted. Some may have no segment."""
    channel: IntArray
    """Of each segment, as an index into ``channels``. The integer columns are int64."""
    start_ns: IntArray
    rate_hz: FloatArray
    first: IntArray
    """Where each segment starts in ``samples``. They lie in order, and do not overlap."""
    length: IntArray

    @classmethod
    def of(cls, segments: Iterable[Segment]) -> "Block":
        """Return a block as it is, or else one with a copy of the segments that have samples."""
        if isinstance(segments, Block):
            return segments
        rows = sorted((s for s in segments if len(s.data)), key=lambda s: (s.channel, s.start_ns))
        numbers = {channel: n for n, channel in enumerate(dict.fromkeys(s.channel for s in rows))}
        kind = sample_type({s.data.dtype for s in rows})
        length = np.array([len(s.data) for s in rows], np.int64)
        return cls(
            samples=np.concatenate([np.empty(0, kind), *(s.data for s in rows)], dtype=kind),
            channels=tuple(numbers),
            channel=np.array([numbers[s.channel] for s in rows], np.int64),
            start_ns=np.array([s.start_ns for s in rows], np.int64),
            rate_hz=np.array([s.rate_hz for s in rows], np.float64),
            first=np.cumsum(length) - length,
            length=length,
        )

    @property
    def end_ns(self) -> IntArray:
        """The instant that a next sample of each segment would have."""
        return self.start_ns + durations_ns(self.length, self.rate_hz)

    def numbers(self, channels: Iterable[ChannelId]) -> IntArray:
        """Return the index of each of some channels in ``channels``, or -1."""
        return np.fromiter(map(self._numbers.get, channels, repeat(-1)), np.int64)

    def places_among(self, channels: Sequence[ChannelId]) -> IntArray:
        """Return the index of each of ``channels`` among some others, or -1."""
        places = np.full(len(self.channels) + 1, -1)
        places[self.numbers(channels)] = np.arange(len(channels))
        return places[:-1]

    def rows(self, numbers: IntArray) -> tuple[IntArray, IntArray]:
        """Return the first row of each numbered channel, and the row after its last."""
        return np.searchsorted(self.channel, numbers), np.searchsorted(self.channel, numbers + 1)

    def take(self, rows: Any) -> "Block":
        """Return some rows, chosen by a mask, a slice or rising indices. Samples are shared."""
        names = "channel", "start_ns", "rate_hz", "first", "length"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def cut(self, start: IntArray, stop: IntArray) -> "Block":
        """Return a half-open run of each segment's samples, without the rows left empty."""
        start, stop = np.clip(start, 0, self.length), np.clip(stop, 0, self.length)
        start_ns = self.start_ns + durations_ns(start, self.rate_hz)
        block = replace(self, start_ns=start_ns, first=self.first + start, length=stop - start)
        return block if (stop > start).all() else block.take(stop > start)

    def within(self, start_ns: int, end_ns: int) -> "Block":
        """Return the samples in a half-open window of time."""
        steps = ((ns - self.start_ns - 1) / NS_PER_S * self.rate_hz for ns in (start_ns, end_ns))
        return self.cut(*(np.ceil(step).astype(np.int64) for step in steps))

    def joined(self) -> "Block":
        """Return segments that follow each other as one, which keeps the timing of the last."""
        goes_on = self.channel[1:] == self.channel[:-1]
        if goes_on.any():
            goes_on &= follows(
                self.end_ns[:-1], self.rate_hz[:-1], self.start_ns[1:], self.rate_hz[1:]
            )
        if not goes_on.any():
            return self
        samples = np.concatenate([segment.data for segment in self])
        block = replace(self, samples=samples, first=np.cumsum(self.length) - self.length)
        heads, lasts = np.append(True, ~goes_on), block.take(np.append(~goes_on, True))
        earlier = lasts.first - block.first[heads]
        start_ns = lasts.start_ns - durations_ns(earlier, lasts.rate_hz)
        return replace(
            lasts, start_ns=start_ns, first=block.first[heads], length=lasts.length + earlier
        )

    def finite(self) -> "Block":
        """Return the segments cut wherever a sample is NaN or infinite."""
        holes = np.flatnonzero(~np.isfinite(self.samples))
        return self.without(holes, holes + 1) if len(holes) else self

    def without(self, starts: IntArray, stops: IntArray) -> "Block":
        """Return the segments less some sorted, disjoint, half-open ranges of ``samples``."""
        starts, stops = np.append(starts, len(self.samples)), np.append(0, stops)
        lows, highs = stops[stops < starts], starts[stops < starts]  # What is kept.
        earliest = np.searchsorted(highs, self.first, "right")
        counts = np.searchsorted(lows, self.first + self.length) - earliest
        rows = np.repeat(np.arange(len(self)), counts)
        kept = np.arange(len(rows)) + (earliest + counts - np.cumsum(counts))[rows]
        return self.take(rows).cut(lows[kept] - self.first[rows], highs[kept] - self.first[rows])

    def __len__(self) -> int:
        return len(self.channel)

    @overload
    def __getitem__(self, row: int) -> Segment: ...
    @overload
    def __getitem__(self, row: slice) -> "Block": ...
    def __getitem__(self, row: int | slice) -> "Segment | Block":
        return self.take(row) if isinstance(row, slice) else next(iter(self.take([row])))

    def __iter__(self) -> Iterator[Segment]:
        columns = self.channel, self.start_ns, self.rate_hz, self.first, self.first + self.length
        for channel, start_ns, rate_hz, first, stop in zip(
            *(column.tolist() for column in columns), strict=True
        ):
            yield Segment(self.channels[channel], start_ns, rate_hz, self.samples[first:stop])

    @cached_property
    def _numbers(self) -> dict[ChannelId, int]:
        return {channel: number for number, channel in enumerate(self.channels)}


def durations_ns(samples: IntArray, rate_hz: FloatArray) -> IntArray:
    """Return how long so many samples last, in whole nanoseconds."""
    return whole_ns(samples / rate_hz)


def whole_ns(seconds: FloatArray) -> IntArray:
    """Return durations in whole nanoseconds, as `to_ns` does for one."""
    return np.rint(seconds * NS_PER_S).astype(np.int64)


def follows(end_ns: Any, earlier_hz: Any, start_ns: Any, rate_hz: Any) -> Any:
    """Tell whether samples go on from others that end at an instant. It takes arrays too."""
    is_alike = abs(rate_hz - earlier_hz) <= 1e-4 * rate_hz
    return is_alike & (abs(start_ns - end_ns) * earlier_hz <= 0.51 * NS_PER_S)


def sample_type(kinds: Iterable[np.dtype[Any]]) -> np.dtype[Any]:
    """Return the first of int32, float32 and float64 that holds samples of all these types."""
    kinds = list(kinds)
    for narrow in (np.int32, np.float32):
        if all(np.can_cast(kind, narrow) for kind in kinds):
            return np.dtype(narrow)
    return np.dtype(np.float64)

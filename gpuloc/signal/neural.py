"""From segments of ground motion to segments of a neural picker's P and S probabilities.

The picker sees windows that overlap by half and are fixed in absolute time. Each is made from the
records in and just round it alone, so a probability does not depend on how the waveforms were cut
into files, chunks or packets. As in SeisBench (Woollam and others, 2022), the ends of each window
are discarded and the rest is averaged.
"""

from collections import defaultdict, deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, lru_cache, partial
from typing import Any
from zlib import crc32

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray
from gpuloc.core.records import Segment
from gpuloc.core.time import Clock
from gpuloc.signal.butterworth import filtered, high_pass_sections, resting_state
from gpuloc.signal.components import Sensor, sensors
from gpuloc.signal.meter import FLAT_SAMPLES
from gpuloc.signal.onnx_picker import OnnxPicker

_BLIND = 1 / 12
"""Of a window, at each end: the picker lacks the context there."""
_HIGH_PASS_ORDER = 4
_SETTLE_PERIODS = 5
_MARGIN = 64
"""Samples beyond a window that resampling looks at."""
_AFTER_GAP = 50
"""Samples. Where a record begins, a picker may see an arrival."""
_PEAK = 20
"""Samples. Pickers are trained on Gaussian labels about this wide."""
_AT_ONCE = 16
"""Windows that are prepared together."""
_KEPT = 8
"""Windows of each sensor, for the next block of time to begin with."""

Records = Mapping[Any, Sequence[Segment]]
_Key = tuple[int, int]
"""A window's number, and a digest of its waveforms."""
_Window = tuple[Float32Array, BoolArray]
"""P and S (2, samples), zero at the samples that are not to be used; and those that are."""


class _RecentWindows(dict[Sensor, dict[_Key, _Window]]):
    """The last windows of each sensor. They are not sent to other processes."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _RecentWindows, ()


@dataclass(frozen=True, eq=False)
class Annotator:
    """Runs a picker along records. Window ``k`` starts at sample ``k * step`` of the clock."""

    picker: OnnxPicker
    clock: Clock
    """Of the samples that the picker is given."""
    highpass_hz: float
    """Zero for none."""
    threads: int = 1
    _recent: _RecentWindows = field(default_factory=_RecentWindows, init=False, repr=False)

    @property
    def step(self) -> int:
        return (self.picker.samples + 1) // 2

    @property
    def peak_s(self) -> float:
        """The width of an arrival in the probabilities."""
        return _PEAK * self.clock.period_s

    def window_ns(self, start_ns: int, end_ns: int) -> tuple[int, int]:
        """Return the time of the waveforms that the probabilities in a span are made from."""
        numbers = self._numbers(start_ns, end_ns)
        return self._records_ns(numbers[0])[0], self._records_ns(numbers[-1])[1]

    @property
    def ahead_ns(self) -> int:
        """How much later record a probability can depend on."""
        return self.clock.time_ns(self.picker.samples - self._blind + _MARGIN)

    def annotate(self, segments: Iterable[Segment], start_ns: int, end_ns: int) -> list[Segment]:
        """Return each sensor's P and S probabilities in a span, wherever it has waveforms."""
        records = defaultdict(list)
        for segment in segments:
            records[segment.channel].append(segment)
        return self.of_sensors(sensors(records), records, start_ns, end_ns)

    def of_sensors(
        self, chosen: Iterable[Sensor], records: Records, start_ns: int, end_ns: int
    ) -> list[Segment]:
        """Return the probabilities of some sensors, from each channel's segments."""
        numbers = self._numbers(start_ns, end_ns)
        with ThreadPoolExecutor(self.threads) as pool:
            mean = partial(self._mean, records=records, numbers=numbers)
            found = list(pool.map(mean, chosen) if self.threads > 1 else map(mean, chosen))
        return [part for own in found for part in _within(own, start_ns, end_ns)]

    def _mean(self, sensor: Sensor, records: Records, numbers: range) -> list[Segment]:
        length = self.picker.samples
        shape = 2, (len(numbers) - 1) * self.step + length
        total, count = np.zeros(shape, np.float32), np.zeros(shape[1], np.float32)
        for number, (values, usable) in self._windows(sensor, records, numbers):
            at = (number - numbers[0]) * self.step
            total[:, at : at + length] += values
            count[at : at + length] += usable
        total /= np.maximum(count, 1)
        first_ns, rate_hz = self.clock.time_ns(numbers[0] * self.step), self.clock.rate_hz
        return [
            Segment(sensor.probability(phase), first_ns + self.clock.time_ns(a), rate_hz, row[a:b])
            for phase, row in zip("PS", total, strict=True)
            for a, b in _runs(count > 0).tolist()
        ]

    def _windows(
        self, sensor: Sensor, records: Records, numbers: range
    ) -> Iterator[tuple[int, _Window]]:
        """Yield the windows that hold any waveforms."""
        known, kept = self._recent.get(sensor, {}), deque[tuple[_Key, _Window]](maxlen=_KEPT)
        channels = [getattr(sensor, letter.lower(), None) for letter in self.picker.components]
        for first in range(0, len(numbers), _AT_ONCE):
            cuts = {}
            for number in numbers[first : first + _AT_ONCE]:
                span_ns = self._records_ns(number)
                rows = [_within(records.get(channel, ()), *span_ns) for channel in channels]
                if any(rows):
                    cuts[number, _digest(rows)] = rows
            new = {key: rows for key, rows in cuts.items() if key not in known}
            motion, usable = self._inputs(new)
            values = self.picker.probabilities(motion) * usable[:, None]
            fresh = dict(zip(new, zip(values, usable, strict=True), strict=True))
            for key in cuts:
                kept.append((key, fresh.get(key) or known[key]))
                yield key[0], kept[-1][1]
        self._recent[sensor] = {key: (v.copy(), usable.copy()) for key, (v, usable) in kept}

    def _inputs(self, cuts: dict[_Key, list[list[Segment]]]) -> tuple[Float32Array, BoolArray]:
        """Return (windows, components, samples) with zeros for gaps, and which samples to use."""
        length, half_ns = self.picker.samples, self.clock.period_ns // 2
        motion = np.zeros((len(cuts), len(self.picker.components), length), np.float32)
        counts = np.zeros(motion.shape[:2], np.float32)
        usable, unsure = np.zeros((2, len(cuts), length), bool)
        alike = defaultdict(list)
        for window, ((number, _), rows) in enumerate(cuts.items()):
            for row, segments in enumerate(rows):
                for piece in (piece for segment in segments for piece in _moving(segment)):
                    at = self.clock.sample(piece.start_ns - half_ns) - number * self.step
                    alike[at, len(piece.data), piece.rate_hz].append((window, row, piece.data))
        for (at, _, rate_hz), pieces in sorted(alike.items()):
            windows, components, data = zip(*pieces, strict=True)
            values = self._prepared(np.array(data, float), rate_hz)
            first, stop = max(at, 0), min(at + values.shape[1], length)
            if first < stop:
                values = values[:, first - at : stop - at]
                values -= values.mean(axis=1, keepdims=True)
                motion[windows, components, first:stop] = values
                counts[windows, components] += stop - first
                usable[windows, first:stop] = True
                unsure[windows, first : max(at + _AFTER_GAP, 0)] = True
        if self.picker.normalise:
            deviations = np.sqrt(np.square(motion, dtype=float).sum(axis=2) / counts.clip(1))
            motion /= np.where(deviations > 0, deviations, 1).astype(np.float32)[..., None]
        unsure[:, : self._blind] = unsure[:, length - self._blind :] = True
        return motion, usable & ~unsure

    def _prepared(self, values: FloatArray, rate_hz: float) -> FloatArray:
        """Return rows of samples at the picker's rate, high-passed."""
        up, down, taps = _resampling(rate_hz, self.clock.rate_hz)
        if up != down:
            from scipy.signal import resample_poly

            values -= values.mean(axis=1, keepdims=True)
            values = resample_poly(values, up, down, axis=1, window=taps, padtype="edge")
        if not self.highpass_hz:
            return values
        sections, rest = self._high_pass
        return filtered(sections, values, rest * values[:, :1, None])

    @cached_property
    def _high_pass(self) -> tuple[FloatArray, FloatArray]:
        sections = high_pass_sections(_HIGH_PASS_ORDER, self.highpass_hz * self.clock.period_s)
        return sections, resting_state(sections)

    @cached_property
    def _blind(self) -> int:
        return round(_BLIND * self.picker.samples)

    def _numbers(self, start_ns: int, end_ns: int) -> range:
        """Return the windows that say something of a span of time."""
        first, last = self.clock.sample(start_ns), self.clock.sample(end_ns) - 1
        first -= self.picker.samples - self._blind
        return range(first // self.step + 1, (last - self._blind) // self.step + 1)

    def _records_ns(self, number: int) -> tuple[int, int]:
        settle = self.clock.samples(_SETTLE_PERIODS / self.highpass_hz) if self.highpass_hz else 0
        first = number * self.step
        return (
            self.clock.time_ns(first - max(min(settle, self.picker.samples), _MARGIN)),
            self.clock.time_ns(first + self.picker.samples + _MARGIN),
        )


def _within(segments: Sequence[Segment], start_ns: int, end_ns: int) -> list[Segment]:
    near = (s for s in segments if s.start_ns < end_ns and start_ns < s.end_ns)
    return [part for segment in near if len((part := segment.within(start_ns, end_ns)).data)]


def _digest(rows: list[list[Segment]]) -> int:
    """Tell a window's records from those of an earlier call that held fewer, or others."""
    return hash(tuple(tuple(crc32(np.ascontiguousarray(s.data).data) for s in row) for row in rows))


def _moving(segment: Segment) -> list[Segment]:
    """Return a segment without its flat stretches, which are filled gaps or a dead sensor."""
    same = segment.data[1:] == segment.data[:-1]
    if np.count_nonzero(same) < FLAT_SAMPLES - 1:
        return [segment]
    moving = np.ones(len(segment.data), bool)
    runs = _runs(same)
    for first, stop in runs[runs[:, 1] - runs[:, 0] >= FLAT_SAMPLES - 1]:
        moving[first : stop + 1] = False
    return [segment.cut(first, stop) for first, stop in _runs(moving).tolist()]


def _runs(mask: BoolArray) -> Any:
    """Return the first and the stop of each run of true values: shape (runs, 2)."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)


@lru_cache(maxsize=64)
def _resampling(from_hz: float, to_hz: float) -> tuple[int, int, FloatArray | None]:
    """Return the factors up and down of a polyphase filter, and its taps."""
    low, high = sorted((from_hz, to_hz))
    more, fewer = Fraction(high / low).limit_denominator(1000).as_integer_ratio()
    if more == fewer:
        return 1, 1, None
    from scipy.signal import firwin

    taps = firwin(20 * more + 1, 1 / more, window=("kaiser", 5.0))
    return (more, fewer, taps) if to_hz > from_hz else (fewer, more, taps)

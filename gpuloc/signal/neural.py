"""From segments of ground motion to segments of a neural picker's P and S probabilities.

The picker sees windows that overlap by half and are fixed in absolute time. Each is made from the
records in and just round it alone, so a probability does not depend on how the waveforms were cut
into files, chunks or packets. As in SeisBench (Woollam and others, 2022), the ends of each window
are discarded and the rest is averaged.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple
from zlib import adler32

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray
from gpuloc.core.records import Segment
from gpuloc.core.time import NS_PER_S, Clock, to_ns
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
_AT_ONCE = 8
"""Windows that are prepared together: so many stay in the processor's cache."""
_KEPT = 8
"""Windows of each sensor, for the next block of time to begin with."""

Records = Mapping[Any, Sequence[Segment]]
_Window = tuple[Float32Array, BoolArray]
"""P and S (2, samples), zero at the samples that are not to be used; and those that are."""


class _Piece(NamedTuple):
    """Unbroken samples of one component, in and round a window."""

    row: int
    at: int
    """The window's sample that is nearest to the first; negative before its start."""
    rate_hz: float
    data: NDArray[Any]


class _RecentWindows(dict[Sensor, dict[int, tuple[int, _Window]]]):
    """Each sensor's last windows by number, with their digests. They go to no other process."""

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
        length, step = self.picker.samples, self.step
        total = np.zeros((2, (len(numbers) - 1) * step + length), np.float32)
        count = np.zeros(total.shape[1], np.uint8)
        for number, (values, usable) in self._windows(sensor, records, numbers):
            at = (number - numbers[0]) * step
            total[:, at : at + length] += values
            count[at : at + length] += usable.view(np.uint8)
        total /= np.maximum(count, 1).astype(np.float32)
        first_ns, rate_hz = self.clock.time_ns(numbers[0] * step), self.clock.rate_hz
        runs = _runs(count > 0).tolist()
        return [
            Segment(sensor.probability(phase), first_ns + self.clock.time_ns(a), rate_hz, row[a:b])
            for phase, row in zip("PS", total, strict=True)
            for a, b in runs
        ]

    def _windows(
        self, sensor: Sensor, records: Records, numbers: range
    ) -> list[tuple[int, _Window]]:
        """Return the windows that hold any waveforms, in order."""
        cuts, known = self._cuts(sensor, records, numbers), self._recent.get(sensor, {})
        last = sorted(cuts)[-_KEPT:]
        digests = {number: _digest(cuts[number]) for number in {*last, *known} & cuts.keys()}
        found = {n: window for n, (digest, window) in known.items() if digests.get(n) == digest}
        new = sorted(cuts.keys() - found.keys())
        for first in range(0, len(new), _AT_ONCE):
            batch = new[first : first + _AT_ONCE]
            motion, usable = self._inputs([cuts[number] for number in batch])
            values = self.picker.probabilities(motion)
            np.copyto(values, 0, where=~usable[:, None])
            found.update(zip(batch, zip(values, usable, strict=True), strict=True))
        self._recent[sensor] = {number: (digests[number], found[number]) for number in last}
        return sorted(found.items())

    def _cuts(self, sensor: Sensor, records: Records, numbers: range) -> dict[int, list[_Piece]]:
        """Return, by number, the waveforms in and round each window that has any."""
        cuts, (low_ns, high_ns) = defaultdict(list), self._records_ns(0)
        period_ns, step_ns = self.clock.period_ns, self.clock.time_ns(self.step)
        span_ns = numbers[0] * step_ns + low_ns, numbers[-1] * step_ns + high_ns
        for row, letter in enumerate(self.picker.components):
            channel = getattr(sensor, letter.lower(), None)
            for segment in _within(records.get(channel, ()), *span_ns):
                data, start_ns, rate_hz = segment.data, segment.start_ns, segment.rate_hz
                has_flats = _moving(data) != [[0, len(data)]]
                earliest = max(numbers.start, (start_ns - high_ns) // step_ns + 1)
                for number in range(
                    earliest, min(numbers.stop, (segment.end_ns - low_ns) // step_ns + 1)
                ):
                    offset_ns = number * step_ns - start_ns
                    first = max(0, math.ceil((offset_ns + low_ns - 1) / NS_PER_S * rate_hz))
                    own = data[first : math.ceil((offset_ns + high_ns - 1) / NS_PER_S * rate_hz)]
                    # Flats are sought again in the cut, so that nothing beyond it plays a part.
                    for a, b in _moving(own) if has_flats or not len(own) else [[0, len(own)]]:
                        lag_ns = to_ns((first + a) / rate_hz) - offset_ns - period_ns // 2
                        cuts[number].append(_Piece(row, -(-lag_ns // period_ns), rate_hz, own[a:b]))
        return cuts

    def _inputs(self, cuts: list[list[_Piece]]) -> tuple[Float32Array, BoolArray]:
        """Return (windows, components, samples) with zeros for gaps, and which samples to use."""
        length = self.picker.samples
        motion = np.zeros((len(cuts), len(self.picker.components), length), np.float32)
        counts = np.zeros(motion.shape[:2], np.float32)
        usable, unsure = np.zeros((2, len(cuts), length), bool)
        alike = defaultdict(list)
        for window, own in enumerate(cuts):
            for row, at, rate_hz, data in own:
                alike[at, len(data), rate_hz].append((window, row, data))
        for (at, _, rate_hz), pieces in sorted(alike.items()):
            windows, components, data = zip(*pieces, strict=True)
            values = self._prepared(data, rate_hz)
            first, stop = max(at, 0), min(at + values.shape[1], length)
            if first < stop:
                values = values[:, first - at : stop - at].astype(np.float32)
                values -= values.mean(axis=1, keepdims=True)
                motion[windows, components, first:stop] = values
                counts[windows, components] += stop - first
                usable[windows, first:stop] = True
                unsure[windows, first : max(at + _AFTER_GAP, 0)] = True
        if self.picker.normalise:
            deviations = np.sqrt(np.square(motion).sum(axis=2) / counts.clip(1))
            motion *= 1 / np.where(deviations > 0, deviations, np.float32(1))[..., None]
        unsure[:, : self._blind] = unsure[:, length - self._blind :] = True
        return motion, usable & ~unsure

    def _prepared(self, rows: Any, rate_hz: float) -> FloatArray:
        """Return rows of samples at the picker's rate, high-passed or else less their means."""
        up, down, taps = _resampling(rate_hz, self.clock.rate_hz)
        if up != down:
            from scipy.signal import resample_poly

            rows = np.array(rows, float)
            rows -= rows.mean(axis=1, keepdims=True)
            rows = resample_poly(rows, up, down, axis=1, window=taps, padtype="edge")
        if not self.highpass_hz:
            return rows - np.mean(rows, axis=1, keepdims=True, dtype=float)
        sections, rest = self._high_pass
        return filtered(sections, rows, np.multiply.outer([row[0] for row in rows], rest))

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


def _digest(pieces: list[_Piece]) -> int:
    """Tell a window's records from those of an earlier call that held fewer, or others."""
    return hash(tuple((p.row, p.at, adler32(np.ascontiguousarray(p.data).data)) for p in pieces))


def _moving(data: NDArray[Any]) -> list[list[int]]:
    """Return the runs of samples between flat stretches, which are filled gaps or a dead sensor."""
    same = data[1:] == data[:-1]
    if len(data) and b"\1" * (FLAT_SAMPLES - 1) not in same.tobytes():  # Searched fastest so.
        return [[0, len(data)]]
    moving, runs = np.ones(len(data), bool), _runs(same)
    for first, stop in runs[runs[:, 1] - runs[:, 0] >= FLAT_SAMPLES - 1]:
        moving[first : stop + 1] = False
    return _runs(moving).tolist()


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

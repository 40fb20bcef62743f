"""Timing an event's arrivals at the waveforms' own resolution, near their predicted times.

Each station-phase has windows in proportion to its own travel time, and is filtered to the
frequencies at which it stands above its own noise.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.event import Pick
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import StationPhase
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.picks.aic import OnsetWindow, find_onsets
from gpuloc.signal.meter import FLAT_SAMPLES
from gpuloc.signal.whitening import RAMP, whitened

_LEAST_SAMPLES = 4
"""Of the reach. The wave has twice as many, and the noise eight times."""
_BATCH_SAMPLES = 100_000


class Expected(NamedTuple):
    """An event's arrivals, a row each. Times are seconds after its origin time."""

    origin_ns: int
    travel_s: FloatArray
    errors_s: FloatArray
    """What the hypocentre's own error adds."""
    apart_s: FloatArray
    """From the station's P to its S; infinite if only one is sought."""
    is_s: BoolArray
    least_length_s: float


@dataclass(frozen=True, eq=False)
class Onsets:
    """Columns with a row for each station-phase. Where there is no onset, the ratio is zero."""

    origin_ns: int
    times_s: FloatArray
    errors_s: FloatArray
    periods_s: FloatArray
    snr: FloatArray
    channels: list[str]

    def picks(
        self, station_phases: Sequence[StationPhase], rows: Iterable[int], predicted_s: FloatArray
    ) -> tuple[Pick, ...]:
        return tuple(
            Pick(
                station=station_phases[row].station.name,
                phase=station_phases[row].phase,
                time_ns=self.origin_ns + to_ns(self.times_s[row]),
                uncertainty_s=float(self.errors_s[row]),
                snr=float(self.snr[row]),
                channel=self.channels[row],
                residual_s=float(self.times_s[row] - predicted_s[row]),
            )
            for row in rows
        )


class _Cut(NamedTuple):
    """The differences of one row's samples. Lengths are in samples."""

    row: int
    channels: list[ChannelId]
    samples: Float32Array
    start_s: float
    rate_hz: float
    expected: float
    reach: float
    wave: float

    @property
    def noise(self) -> int:
        return int(self.expected - self.reach)


def time_onsets(
    expected: Expected, feeds: Mapping[int, Sequence[ChannelId]], segments: Iterable[Segment]
) -> Onsets:
    """Return the onsets of the rows that ``feeds`` gives the channels of."""
    records, by_size = defaultdict(list), defaultdict(list)
    for segment in segments:
        records[segment.channel].append(segment)
    for row, channels in feeds.items():
        if cut := _cut(expected, row, [each for channel in channels for each in records[channel]]):
            by_size[1 << math.ceil(math.log2(1.5 * cut.samples.shape[1]))].append(cut)
    count = len(expected.travel_s)
    ones = np.ones(count)
    onsets = Onsets(expected.origin_ns, 0 * ones, 1 * ones, 1 * ones, 0 * ones, [""] * count)
    for size, cuts in by_size.items():
        step = max(1, _BATCH_SAMPLES // size)
        for first in range(0, len(cuts), step):
            _fill(onsets, cuts[first : first + step], size)
    return onsets


def _windows_s(expected: Expected, row: int, sample_s: float) -> tuple[float, float, float, float]:
    """Return the lengths of the noise, of the search before and after a time, and of the wave.

    P and S keep clear of each other: their searches meet half way, and the noise of S is P's coda.
    """
    time_s, apart_s, least_s = (
        expected.travel_s[row],
        expected.apart_s[row],
        _LEAST_SAMPLES * sample_s,
    )
    reach_s = max(math.hypot(CONSTANTS.onset_reach * time_s, expected.errors_s[row]), least_s)
    late_s = min(reach_s, apart_s / 2)
    wave_s = max(CONSTANTS.onset_length * time_s, expected.least_length_s, 2 * least_s)
    if expected.is_s[row]:
        noise_s = min(CONSTANTS.noise_length * (reach_s + wave_s), apart_s - late_s)
        return noise_s, late_s, late_s, wave_s
    wave_s = min(wave_s, max(apart_s - late_s, least_s))
    return max(CONSTANTS.noise_length * (reach_s + wave_s), 8 * least_s), reach_s, late_s, wave_s


def _cut(expected: Expected, row: int, segments: Sequence[Segment]) -> _Cut | None:
    """Return as much of a row's window as is unbroken, on the moving channels of the first rate."""
    time_ns = expected.origin_ns + to_ns(expected.travel_s[row])
    if not (found := [each for each in segments if each.start_ns <= time_ns < each.end_ns]):
        return None
    rate_hz = found[0].rate_hz
    found = [each for each in found if math.isclose(each.rate_hz, rate_hz, rel_tol=1e-4)]
    noise_s, early_s, late_s, wave_s = _windows_s(expected, row, 1 / rate_hz)
    start_ns = max(time_ns - to_ns(early_s + noise_s), *(each.start_ns for each in found))
    firsts = [round((start_ns - each.start_ns) / NS_PER_S * rate_hz) for each in found]
    length = min(
        round(((time_ns - start_ns) / NS_PER_S + late_s + wave_s) * rate_hz),
        *(len(each.data) - first for each, first in zip(found, firsts, strict=True)),
    )
    raw = np.array([s.data[at : at + length] for s, at in zip(found, firsts, strict=True)], float)
    steps = raw[:, 1:] - raw[:, :-1]  # This keeps long periods from leaking into the spectra.
    flat = bytes(min(FLAT_SAMPLES, length) - 1)
    moving = [number for number, own in enumerate(steps != 0) if flat not in own.tobytes()]
    start_ns = found[0].start_ns + to_ns((firsts[0] + 1) / rate_hz)
    at = (time_ns - start_ns) / NS_PER_S * rate_hz
    if not moving or at - early_s * rate_hz < _LEAST_SAMPLES or length < at + _LEAST_SAMPLES:
        return None
    steps = steps[moving]
    return _Cut(
        row=row,
        channels=[found[number].channel for number in moving],
        samples=(steps / np.abs(steps).max(axis=1, keepdims=True)).astype(np.float32),
        start_s=(start_ns - expected.origin_ns) / NS_PER_S,
        rate_hz=rate_hz,
        expected=at,
        reach=early_s * rate_hz,
        wave=wave_s * rate_hz,
    )


def _fill(onsets: Onsets, cuts: Sequence[_Cut], size: int) -> None:
    """Whiten some cuts together, and enter the onset of each one's power."""
    counts, lengths = np.array([cut.samples.shape for cut in cuts]).T
    firsts, traces = np.cumsum(counts) - counts, np.zeros((counts.sum(), size), np.float32)
    for cut, first, count, length in zip(cuts, firsts, counts, lengths, strict=True):
        traces[first : first + count, :length] = cut.samples
    noises = np.array([cut.noise for cut in cuts])
    found = whitened(traces, noises.repeat(counts), lengths.repeat(counts))
    powers = np.add.reduceat(np.square(found.samples, dtype=float), firsts)
    energies = np.add.reduceat(found.energies, firsts)
    periods = energies / np.add.reduceat(found.energies * found.frequencies, firsts).clip(1e-30)

    heard, skips, windows = np.flatnonzero(energies).tolist(), (RAMP * noises).astype(int), []
    for number in heard:
        cut, skip, period = cuts[number], skips[number], periods[number]
        burst = max(CONSTANTS.burst_periods * period, CONSTANTS.burst_share * cut.wave)
        power = powers[number, skip : lengths[number]]
        windows.append(
            OnsetWindow(power, cut.expected - skip, cut.reach, period, min(burst, cut.wave))
        )
    for number, onset in zip(heard, find_onsets(windows), strict=True):
        if onset:
            cut, row = cuts[number], cuts[number].row
            onsets.times_s[row] = cut.start_s + (skips[number] + onset.sample) / cut.rate_hz
            onsets.errors_s[row] = onset.uncertainty / cut.rate_hz
            onsets.periods_s[row], onsets.snr[row] = periods[number] / cut.rate_hz, onset.snr
            clearest = found.energies[firsts[number] :][: counts[number]].argmax()
            onsets.channels[row] = cut.channels[clearest].code

"""Timing an event's arrivals at the waveforms' own resolution, near their predicted times.

Each station-phase has windows in proportion to its own travel time. A back end filters each to the
frequencies at which it stands above its own noise, and finds the onset.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.block import Block, durations_ns, whole_ns
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.excerpts import end_to_end, rows_holding
from gpuloc.core.model import Model
from gpuloc.core.onsets import OnsetSearch
from gpuloc.core.picks import Picks
from gpuloc.core.records import ChannelId
from gpuloc.core.station import StationPhase
from gpuloc.core.time import NS_PER_S
from gpuloc.signal.meter import FLAT_SAMPLES

_LEAST_SAMPLES = 4
"""Of the reach. The wave has twice as many, and the noise eight times."""
_BATCH_SAMPLES = 1_000_000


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
    channels: NDArray[Any]
    """The code of the channel that shows each best."""


class _Windows(NamedTuple):
    """As much of each row's window as is unbroken. Lengths are in samples."""

    segments: IntArray
    """In the block, or -1: shape (rows, channels)."""
    firsts: IntArray
    """In each of those."""
    lengths: IntArray
    start_s: FloatArray
    """Of the first difference of two samples."""
    rate_hz: FloatArray
    expected: FloatArray
    reaches: FloatArray
    waves: FloatArray


class Picker:
    """Picks the rows that ``feeds`` gives the channels of."""

    def __init__(
        self, station_phases: Sequence[StationPhase], feeds: Mapping[int, Sequence[ChannelId]]
    ) -> None:
        self._stations = np.array([each.station.name for each in station_phases], object)
        self._phases = np.array([each.phase for each in station_phases], object)
        self._channels = [channel for feed in feeds.values() for channel in feed]
        counts = np.zeros(len(station_phases), int)
        counts[list(feeds)] = [len(feed) for feed in feeds.values()]
        self._is_fed = np.arange(counts.max(initial=1)) < counts[:, None]
        self._codes = np.full(self._is_fed.shape, "", object)
        self._codes[self._is_fed] = [channel.code for channel in self._channels]

    def onsets(self, model: Model, expected: Expected, block: Block) -> Onsets:
        count, numbers = len(self._is_fed), np.full(self._is_fed.shape, -1)
        numbers[self._is_fed] = block.numbers(self._channels)
        zeros, ones = np.zeros(count), np.ones(count)
        onsets = Onsets(
            expected.origin_ns, zeros, ones, 1 * ones, 1 * zeros, np.full(count, "", object)
        )
        if not len(block):
            return onsets
        windows = _windows(expected, numbers, block)
        is_used, usable = windows.segments >= 0, np.flatnonzero(windows.lengths)
        batches = np.cumsum(windows.lengths * is_used.sum(axis=1))[usable] // _BATCH_SAMPLES
        for rows in (usable[batches == batch] for batch in set(batches.tolist())):
            found = model.time_onsets(_search(_Windows(*(each[rows] for each in windows)), block))
            rows, is_found = rows[found.errors > 0], found.errors > 0
            samples, errors, periods, snr, clearest = (each[is_found] for each in found)
            rate_hz = windows.rate_hz[rows]
            onsets.times_s[rows] = windows.start_s[rows] + samples / rate_hz
            onsets.errors_s[rows], onsets.periods_s[rows] = errors / rate_hz, periods / rate_hz
            columns = np.argmax(is_used[rows].cumsum(axis=1) > clearest[:, None], axis=1)
            onsets.snr[rows], onsets.channels[rows] = snr, self._codes[rows, columns]
        return onsets

    def picks(self, onsets: Onsets, least_snr: float, predicted_s: FloatArray) -> Picks:
        rows = np.flatnonzero((onsets.snr >= least_snr) & (onsets.snr > 0))
        return Picks(
            station=self._stations[rows],
            phase=self._phases[rows],
            time_ns=onsets.origin_ns + whole_ns(onsets.times_s[rows]),
            uncertainty_s=onsets.errors_s[rows],
            weight=np.ones(len(rows)),
            snr=onsets.snr[rows],
            channel=onsets.channels[rows],
            residual_s=(onsets.times_s - predicted_s)[rows],
            polarity=np.zeros(len(rows), np.int64),
        )


def _lengths_s(expected: Expected, sample_s: FloatArray) -> tuple[FloatArray, ...]:
    """Return the lengths of the noise, of the search before and after a time, and of the wave.

    P and S keep clear of each other: their searches meet half way, and the noise of S is P's coda.
    """
    time_s, apart_s, is_s = expected.travel_s, expected.apart_s, expected.is_s
    least_s = _LEAST_SAMPLES * sample_s
    reach_s = np.maximum(np.hypot(CONSTANTS.onset_reach * time_s, expected.errors_s), least_s)
    late_s = np.minimum(reach_s, apart_s / 2)
    wave_s = np.maximum(CONSTANTS.onset_length * time_s, 2 * least_s).clip(expected.least_length_s)
    wave_s = np.where(is_s, wave_s, np.minimum(wave_s, np.maximum(apart_s - late_s, least_s)))
    noise_s = CONSTANTS.noise_length * (reach_s + wave_s)
    noise_s = np.where(
        is_s, np.minimum(noise_s, apart_s - late_s), np.maximum(noise_s, 8 * least_s)
    )
    return noise_s, np.where(is_s, late_s, reach_s), late_s, wave_s


def _windows(expected: Expected, numbers: IntArray, block: Block) -> _Windows:
    """A row takes the channels of its first one's rate. With too little, its length is zero."""
    is_timed = np.isfinite(expected.travel_s)
    time_ns = expected.origin_ns + whole_ns(np.where(is_timed, expected.travel_s, 0))
    segments = rows_holding(block, numbers, time_ns[:, None])
    leading = np.arange(len(segments)), np.argmax(segments >= 0, axis=1)
    rates_hz, starts_ns = block.rate_hz[segments], block.start_ns[segments]
    rate_hz = rates_hz[leading]
    is_used = (segments >= 0) & (np.abs(rates_hz / rate_hz[:, None] - 1) <= 1e-4)
    noise_s, early_s, late_s, wave_s = np.nan_to_num(_lengths_s(expected, 1 / rate_hz))

    wanted_ns = (time_ns - whole_ns(early_s + noise_s))[:, None]
    start_ns = np.where(is_used, np.maximum(starts_ns, wanted_ns), wanted_ns).max(axis=1)
    firsts = np.rint((start_ns[:, None] - starts_ns) / NS_PER_S * rate_hz[:, None]).astype(np.int64)
    wanted = np.rint(((time_ns - start_ns) / NS_PER_S + late_s + wave_s) * rate_hz).astype(np.int64)
    held = np.where(is_used, block.length[segments] - firsts, wanted[:, None])
    lengths = np.minimum(held.min(axis=1), wanted)

    start_ns = starts_ns[leading] + durations_ns(firsts[leading] + 1, rate_hz)
    at, reaches = (time_ns - start_ns) / NS_PER_S * rate_hz, early_s * rate_hz
    is_usable = is_timed & is_used[leading] & (at - reaches >= _LEAST_SAMPLES)
    return _Windows(
        segments=np.where(is_used, segments, -1),
        firsts=firsts,
        lengths=lengths * (is_usable & (lengths >= at + _LEAST_SAMPLES)),
        start_s=(start_ns - expected.origin_ns) / NS_PER_S,
        rate_hz=rate_hz,
        expected=at,
        reaches=reaches,
        waves=wave_s * rate_hz,
    )


def _search(windows: _Windows, block: Block) -> OnsetSearch:
    is_used = windows.segments >= 0
    counts = is_used.sum(axis=1)
    runs = windows.segments[is_used], windows.firsts[is_used], windows.lengths.repeat(counts)
    return OnsetSearch(
        samples=end_to_end(block, *runs),
        firsts=np.cumsum(counts * windows.lengths) - counts * windows.lengths,
        counts=counts,
        lengths=windows.lengths - 1,
        expected=windows.expected,
        reaches=windows.reaches,
        waves=windows.waves,
        flat_samples=FLAT_SAMPLES,
        spectrum_deviations=CONSTANTS.spectrum_deviations,
        heard_deviations=CONSTANTS.heard_deviations,
        spectrum_floor=CONSTANTS.spectrum_floor,
        burst_periods=CONSTANTS.burst_periods,
        burst_share=CONSTANTS.burst_share,
    )

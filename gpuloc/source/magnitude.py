"""Local magnitude (Richter, 1935) from Wood–Anderson amplitudes, and a relative one from counts."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.block import Block, whole_ns
from gpuloc.core.event import Magnitude, StationMagnitude
from gpuloc.core.excerpts import places_of, rows_holding
from gpuloc.core.model import Model
from gpuloc.core.response import Responses, response_at
from gpuloc.core.stretches import Filtered
from gpuloc.signal.filters import Band, passes
from gpuloc.source.motion import PAD_PERIODS, Output, Stretches
from gpuloc.source.screening import FAULTY_RESPONSE, LG_END_M_S, NO_RESPONSE, clipped, unlike_counts

WOOD_ANDERSON_GAIN = 2080
NOISE_PERIODS = 4.0
"""The length of the noise window, in periods of the lowest corner."""
CLEAR_SNR = 20.0
"""A wider band is used if the peak is this far above its noise, which then adds under 0.05."""
DEAD_SHARE = 1 / 8
"""A channel that moves less than this share of the station's strongest is faulty."""
OUTLIER = 0.7
"""A station is rejected this far from the median, if that is also over 3 standard deviations."""
_CLIPPED_OVER_NOISE = 5.0
"""Clipping is sought where the counts range this many times farther than before the event."""
_BATCH = 400
"""Channels that are filtered together: so many stay in the cache."""
FAINT, NOT_COUNTS = "signal-to-noise ratio", "samples do not fit the response"
_ABSENT, _DEAD, _CLIPPED, _GAP = "no records", "dead channel", "clipped", "gap"
_NOT_NUMBERS, _TOO_SLOW = "samples that are not numbers", "sampled too slowly for the band"
_FAULTS = (
    *("", _ABSENT, NO_RESPONSE, FAULTY_RESPONSE, _GAP, _TOO_SLOW),
    *(_DEAD, _NOT_NUMBERS, NOT_COUNTS, FAINT, _CLIPPED),
)


@dataclass(frozen=True)
class Attenuation:
    """``-log A0 = n log(r / 100) + k (r - 100) + c + d exp(-e r)``: r in km, A0 in mm.

    >>> LAWS["hutton-boore"]([100e3, 17e3]).round(1).tolist()
    [3.0, 2.0]
    """

    n: float
    k: float
    c: float = 3.0
    d: float = 0.0
    e: float = 0.0

    def __call__(self, distance_m: ArrayLike) -> FloatArray:
        r = np.maximum(distance_m, 1e-3) / 1000
        far = self.n * np.log10(r / 100) + self.k * (r - 100) + self.c
        return far + self.d * np.exp(-self.e * r)


LAWS = {
    "hutton-boore": Attenuation(1.110, 0.00189),
    "bakun-joyner": Attenuation(1.0, 0.00301),
    "luckett": Attenuation(1.110, 0.00189, d=-1.16, e=0.2),
}


class Paths(NamedTuple):
    """From a hypocentre to each station."""

    stations: Sequence[str]
    distances_m: FloatArray
    p_s: FloatArray
    s_s: FloatArray
    channels: IntArray
    """Those on which S is read, as numbers in a block or else -1: shape (stations, channels)."""


class _Amplitudes(NamedTuple):
    peaks: FloatArray
    snrs: FloatArray
    """The peaks over the root mean square of the noise."""
    faults: IntArray
    """Numbers in `_FAULTS`."""

    def reason(self, station: int, channel: int) -> str:
        fault = _FAULTS[self.faults[station, channel]]
        return f"{FAINT} {self.snrs[station, channel]:.1f}" if fault == FAINT else fault


@dataclass(frozen=True)
class Scale:
    """A way to turn waveforms into a magnitude: ML if there are responses, and else Mrel."""

    band_hz: Band
    law: Attenuation
    responses: Responses
    min_snr: float
    offset: float = 0.0
    lower_corners_hz: tuple[float, ...] = ()
    """These take the place of the band's in turn, for as long as a channel's noise allows.

    ML is defined with no filter. A small event needs one against the microseisms, and a large or
    distant one has its peak at the periods that the filter would cut.
    """

    def span_s(self, paths: Paths) -> tuple[float, float]:
        """Return the waveform that is read, in seconds after the origin."""
        start_s, _, _, end_s = self._edges_s(paths)
        pad_s = PAD_PERIODS / self.band_hz[0]
        return float(start_s.min() - pad_s), float(end_s.max() + pad_s)

    def measure(self, origin_ns: int, paths: Paths, block: Block, model: Model) -> Magnitude:
        """Return the median of the stations' values, and their standard deviation."""
        found = self._read(origin_ns, paths, block, model) if len(block) else _none(paths)
        stations = self._stations(paths, found, block)
        return network_magnitude(stations, "ML" if self.responses else "Mrel")

    def _edges_s(self, paths: Paths) -> FloatArray:
        """Return the start of the noise, the time just before P, S, and the end of S and Lg."""
        period_s, p_s, s_s = 1 / self.band_hz[0], paths.p_s, paths.s_s
        onset_s = 0.95 * p_s - period_s / 2
        end_s = np.maximum(s_s + (s_s - p_s).clip(0) / 2, paths.distances_m / LG_END_M_S)
        return np.array([onset_s - NOISE_PERIODS * period_s, onset_s, s_s, end_s + 2 * period_s])

    def _read(self, origin_ns: int, paths: Paths, block: Block, model: Model) -> _Amplitudes:
        """Read the channels that have a response, and are unbroken from P to S."""
        numbers, found = paths.channels, _none(paths)
        p_ns, s_ns = origin_ns + whole_ns(np.array([paths.p_s, paths.s_s]))
        rows, is_listed = rows_holding(block, numbers, p_ns[:, None]), numbers >= 0
        responses, is_faulty = np.full(numbers.shape, None), np.zeros(numbers.shape, bool)
        if self.responses:
            channels = (block.channels[number] for number in numbers[is_listed].tolist())
            own = [response_at(self.responses, channel, origin_ns) for channel in channels]
            responses[is_listed] = own
            is_faulty[is_listed] = [bool(each and each.is_faulty) for each in own]
        slow_hz = [rate for rate in set(block.rate_hz.tolist()) if not passes(self.band_hz, rate)]
        found.faults[:] = _first_faults(
            {
                _ABSENT: ~is_listed,
                NO_RESPONSE: ~responses.astype(bool) & bool(self.responses),
                FAULTY_RESPONSE: is_faulty,
                _GAP: (rows < 0) | (block.end_ns[rows] < s_ns[:, None]),
                _TOO_SLOW: (block.rate_hz[rows][..., None] == slow_hz).any(axis=-1),
            }
        )
        read, pad_s = np.flatnonzero(found.faults == 0), PAD_PERIODS / self.band_hz[0]
        edges_s = self._edges_s(paths)
        for batch in (read[first : first + _BATCH] for first in range(0, len(read), _BATCH)):
            times_s = edges_s[:, batch // numbers.shape[1]]
            given = rows.take(batch), times_s[::3], responses.take(batch).tolist()
            amplitudes = self._amplitudes(
                model, Stretches.in_block(block, *given, origin_ns, pad_s), times_s
            )
            for column, values in zip(found, amplitudes, strict=True):
                column.put(batch, values)
        return found

    def _amplitudes(self, model: Model, stretches: Stretches, times_s: FloatArray) -> _Amplitudes:
        """Read each stretch in the widest band that is clear, given the times of `_edges_s`."""
        (start_s, onset_s, s_s, end_s), ends_s = times_s, stretches.ends_s
        half_s, chosen = 0.5 / self.band_hz[0], np.arange(len(ends_s))
        windows = stretches.places(np.array([start_s, onset_s, end_s, ends_s - half_s])).T
        output: Output = "wood-anderson" if self.responses else "displacement"
        found = stretches.filtered(model, self.band_hz, output, windows, chosen)
        peaks, snrs = found.peaks.copy(), _ratios(found)
        for low_hz in self.lower_corners_hz:
            if not len(chosen := chosen[snrs[chosen] >= CLEAR_SNR]):
                break
            wider = stretches.filtered(model, (low_hz, self.band_hz[1]), output, windows, chosen)
            ratios = _ratios(wider)
            is_clear = ratios >= CLEAR_SNR
            chosen = chosen[is_clear]
            peaks[chosen], snrs[chosen] = wider.peaks[is_clear], ratios[is_clear]

        is_clipped = found.signal_ranges > _CLIPPED_OVER_NOISE * found.noise_ranges
        if is_clipped.any():
            onsets, stops = windows[is_clipped, 1:3].T
            ends = np.cumsum(stops - onsets)
            places = places_of(stretches.firsts[is_clipped] + onsets, stops - onsets)
            signals = np.append(stretches.samples[places], 0)
            is_clipped[is_clipped] = clipped(signals, ends - (stops - onsets), ends)
        ranges = found.noise_ranges, found.signal_ranges
        faults = {
            _DEAD: found.signal_ranges == 0,
            _NOT_NUMBERS: ~(peaks > 0),
            NOT_COUNTS: unlike_counts(*ranges, stretches.gains(self.band_hz)),
            FAINT: snrs < self.min_snr,
            _CLIPPED: is_clipped,
            # A waveform that stops early will do if S has come and has begun to fade.
            _GAP: (ends_s < end_s) & ((found.rising > 0) | (ends_s < 1.1 * s_s + half_s)),
        }
        return _Amplitudes(peaks, snrs, _first_faults(faults))

    def _stations(self, paths: Paths, found: _Amplitudes, block: Block) -> list[StationMagnitude]:
        """Average the logarithms of each station's sound channels."""
        peaks, snrs, faults = found
        least = DEAD_SHARE * np.where(faults == 0, peaks, 0).max(axis=1, keepdims=True)
        faults[(peaks > 0) & (peaks < least)] = _FAULTS.index(_DEAD)
        is_listed, is_sound = paths.channels >= 0, (faults == 0).any(axis=1, keepdims=True)
        # Beside a clipped channel the other is the weaker, and would read low.
        is_clipped = (faults == _FAULTS.index(_CLIPPED)).any(axis=1, keepdims=True)
        # With no sound channel, a value in the noise is still listed.
        is_used = (faults == np.where(is_sound, 0, _FAULTS.index(FAINT))) & ~is_clipped
        counts = is_used.sum(axis=1)
        is_blamed = np.where(counts[:, None], is_used, is_listed)
        blamed = np.where(is_blamed, snrs, -1).argmax(axis=1).tolist()

        logs = np.log10(np.where(is_used, peaks, 1)).sum(axis=1) / counts.clip(1)
        log_drawn_mm = logs + np.log10((1000 if self.responses else 1e-6) * WOOD_ANDERSON_GAIN)
        values = log_drawn_mm + self.law(paths.distances_m) + self.offset
        stations = []
        columns = paths.channels, is_used, values, 10**logs, is_sound[:, 0], is_clipped[:, 0]
        for row, each in enumerate(zip(*(column.tolist() for column in columns), strict=True)):
            (numbers, uses, value, amplitude, sound, clipping), name = each, paths.stations[row]
            rejected = _CLIPPED if clipping else "" if sound else found.reason(row, blamed[row])
            if not any(uses):
                stations.append(StationMagnitude(name, None, rejected=rejected))
                continue
            codes = [block.channels[number].code for number in numbers if number >= 0]
            left_out = [f"{c}: {found.reason(row, n)}" for n, c in enumerate(codes) if not uses[n]]
            notes = rejected, " ".join(compress(codes, uses)), "; ".join(left_out)
            stations.append(StationMagnitude(name, value, amplitude, *notes))
        return stations


def _ratios(found: Filtered) -> FloatArray:
    return found.peaks / (np.hypot(found.noises, 1e-9 * found.peaks) + 1e-150)


def _none(paths: Paths) -> _Amplitudes:
    shape = paths.channels.shape
    return _Amplitudes(np.zeros(shape), np.zeros(shape), np.full(shape, _FAULTS.index(_ABSENT)))


def _first_faults(marks: dict[str, BoolArray]) -> IntArray:
    """Return the number of the first fault that each channel is marked with, or zero."""
    faults = np.zeros(next(iter(marks.values())).shape, int)
    for fault, is_marked in reversed(marks.items()):
        faults[is_marked] = _FAULTS.index(fault)
    return faults


def network_magnitude(stations: Sequence[StationMagnitude], kind: str) -> Magnitude:
    """Return the median and standard deviation of the stations, without outliers among them."""
    values = _accepted(stations)
    if len(values) >= 4:
        middle = statistics.median(values)
        limit = max(OUTLIER, 3 * 1.4826 * statistics.median(abs(v - middle) for v in values))
        stations = [
            replace(s, rejected=f"{s.value - middle:+.1f} from the median")
            if s.value is not None and not s.rejected and abs(s.value - middle) > limit
            else s
            for s in stations
        ]
        values = _accepted(stations)
    return Magnitude(
        value=statistics.median(values) if values else None,
        kind=kind,
        uncertainty=float(np.std(values, ddof=1)) if len(values) > 1 else None,
        stations=tuple(stations),
    )


def _accepted(stations: Sequence[StationMagnitude]) -> list[float]:
    return [s.value for s in stations if s.value is not None and not s.rejected]

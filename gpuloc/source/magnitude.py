"""Local magnitude (Richter, 1935) from Wood–Anderson amplitudes, and a relative one from counts."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.event import Magnitude, StationMagnitude
from gpuloc.core.records import ChannelId
from gpuloc.core.response import Responses
from gpuloc.signal.channels import phase_channels
from gpuloc.signal.filters import Band, passes
from gpuloc.source.motion import PAD_PERIODS, Output, Stretches, reduced
from gpuloc.source.screening import LG_END_M_S, Observation, clipped, unlike_counts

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
FAINT, _ABSENT = "signal-to-noise ratio", "no records"
NOT_COUNTS = "samples do not fit the response"


@dataclass(frozen=True)
class Attenuation:
    """``-log A0 = n log(r / 100) + k (r - 100) + c + d exp(-e r)``: r in km, A0 in mm.

    >>> LAWS["hutton-boore"](100e3), round(LAWS["hutton-boore"](17e3), 1)
    (3.0, 2.0)
    """

    n: float
    k: float
    c: float = 3.0
    d: float = 0.0
    e: float = 0.0

    def __call__(self, distance_m: float) -> float:
        r = max(distance_m, 1e-3) / 1000
        far = self.n * math.log10(r / 100) + self.k * (r - 100) + self.c
        return far + self.d * math.exp(-self.e * r)


LAWS = {
    "hutton-boore": Attenuation(1.110, 0.00189),
    "bakun-joyner": Attenuation(1.0, 0.00301),
    "luckett": Attenuation(1.110, 0.00189, d=-1.16, e=0.2),
}


class _Amplitude(NamedTuple):
    peak: float
    snr: float
    """The peak over the root mean square of the noise."""
    fault: str = ""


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

    def span_s(self, p_s: float, s_s: float, distance_m: float) -> tuple[float, float]:
        """Return the waveform that is read, in seconds after the origin."""
        start_s, _, end_s = self._edges_s(p_s, s_s, distance_m)
        pad_s = PAD_PERIODS / self.band_hz[0]
        return start_s - pad_s, end_s + pad_s

    def measure(self, origin_ns: int, observations: Sequence[Observation]) -> Magnitude:
        """Return the median of the stations' values, and their standard deviation."""
        found: list[dict[ChannelId, _Amplitude]] = [{} for _ in observations]
        stretches, times_s, owners = [], [], []
        for own, seen in zip(found, observations, strict=True):
            start_s, onset_s, end_s = self._edges_s(seen.p_s, seen.s_s, seen.distance_m)
            for channel in phase_channels(seen.channels, "S", None, seen.orientations):
                stretch = seen.stretch(channel, origin_ns, (start_s, end_s), self.responses)
                if isinstance(stretch, str):
                    own[channel] = _Amplitude(0, 0, stretch)
                elif not passes(self.band_hz, stretch.segment.rate_hz):
                    own[channel] = _Amplitude(0, 0, "sampled too slowly for the band")
                else:
                    stretches.append(stretch)
                    times_s.append((start_s, onset_s, seen.s_s, end_s))
                    owners.append((own, channel))
        if stretches:
            together = Stretches(stretches, origin_ns, PAD_PERIODS / self.band_hz[0])
            amplitudes = self._amplitudes(together, np.array(times_s))
            for (own, channel), amplitude in zip(owners, amplitudes, strict=True):
                own[channel] = amplitude
        stations = [self._station(*each) for each in zip(observations, found, strict=True)]
        return network_magnitude(stations, "ML" if self.responses else "Mrel")

    def _edges_s(self, p_s: float, s_s: float, distance_m: float) -> tuple[float, float, float]:
        """Return the start of the noise, the time just before P, and the end of S and Lg."""
        period_s = 1 / self.band_hz[0]
        onset_s = 0.95 * p_s - period_s / 2
        end_s = max(s_s + max(s_s - p_s, 0) / 2, distance_m / LG_END_M_S) + 2 * period_s
        return onset_s - NOISE_PERIODS * period_s, onset_s, end_s

    def _amplitudes(self, stretches: Stretches, times_s: FloatArray) -> list[_Amplitude]:
        """Read each stretch, given the times of its noise's start, its onset, S and its end."""
        start_s, onset_s, s_s, end_s = times_s.T
        noise, signal = stretches.bounds(start_s, onset_s), stretches.bounds(onset_s, end_s)
        peaks, snrs = self._peaks(stretches, noise, signal)
        counts, half_s = stretches.counts, 0.5 / self.band_hz[0]
        low, high = (reduced(how, counts, *signal) for how in (np.minimum, np.maximum))
        before = reduced(np.maximum, counts, *noise) - reduced(np.minimum, counts, *noise)
        is_clipped = high - low > _CLIPPED_OVER_NOISE * before
        if is_clipped.any():
            is_clipped[is_clipped] = clipped(counts, *(ends[is_clipped] for ends in signal))
        # A waveform that stops early will do if S has come and has begun to fade.
        last = stretches.bounds(stretches.ends_s - half_s, stretches.ends_s)
        is_rising = reduced(np.minimum, counts, *last) == low
        is_rising |= reduced(np.maximum, counts, *last) == high
        is_cut = (stretches.ends_s < end_s) & (is_rising | (stretches.ends_s < 1.1 * s_s + half_s))
        faults = {
            "dead channel": low == high,
            "samples that are not numbers": ~(peaks > 0),
            NOT_COUNTS: unlike_counts(before, high - low, stretches.gains(self.band_hz)),
            FAINT: snrs < self.min_snr,
            "clipped": is_clipped,
            "gap": is_cut,
            "": np.ones(len(peaks), bool),
        }
        names, worst = list(faults), np.array([*faults.values()]).argmax(axis=0).tolist()
        return [
            _Amplitude(peak, snr, f"{FAINT} {snr:.1f}" if names[at] == FAINT else names[at])
            for peak, snr, at in zip(peaks.tolist(), snrs.tolist(), worst, strict=True)
        ]

    def _peaks(
        self,
        stretches: Stretches,
        noise: tuple[IntArray, IntArray],
        signal: tuple[IntArray, IntArray],
    ) -> tuple[FloatArray, FloatArray]:
        """Return peaks and their ratios to the noise, each in the widest band that is clear."""
        output: Output = "wood-anderson" if self.responses else "displacement"
        peaks, snrs = np.zeros((2, len(noise[0])))
        wanted = np.ones(len(peaks), bool)
        for low_hz in (self.band_hz[0], *self.lower_corners_hz):
            power = stretches.filtered((low_hz, self.band_hz[1]), output, wanted)
            power *= power
            top = reduced(np.maximum, power, *signal)
            mean = reduced(np.add, power, *noise) / np.maximum(noise[1] - noise[0], 1)
            ratios = np.sqrt(top / (mean + 1e-18 * top + 1e-300))
            wanted = ratios >= CLEAR_SNR
            taken = wanted | (low_hz == self.band_hz[0])
            peaks[taken], snrs[taken] = np.sqrt(top[taken]), ratios[taken]
            if not wanted.any():
                break
        return peaks, snrs

    def _station(self, seen: Observation, found: dict[ChannelId, _Amplitude]) -> StationMagnitude:
        """Average the logarithms of the sound channels' peaks."""
        faults = {channel: own.fault for channel, own in found.items() if own.fault}
        least = DEAD_SHARE * max((own.peak for own in found.values() if not own.fault), default=0)
        for channel, own in found.items():
            if 0 < own.peak < least:
                faults[channel] = "dead channel"
        used, rejected = [channel for channel in found if channel not in faults], ""
        if "clipped" in faults.values():  # The other channel is the weaker, and would read low.
            used, rejected = [], "clipped"
        elif not used:  # A value in the noise is still listed.
            used = [channel for channel in found if faults[channel].startswith(FAINT)]
            rejected = faults[max(used or found, key=lambda c: found[c].snr)] if found else _ABSENT
        if not used:
            return StationMagnitude(seen.station, None, rejected=rejected)
        amplitude = math.prod(found[channel].peak for channel in used) ** (1 / len(used))
        drawn_mm = amplitude * (1000 if self.responses else 1e-6) * WOOD_ANDERSON_GAIN
        return StationMagnitude(
            station=seen.station,
            value=math.log10(drawn_mm) + self.law(seen.distance_m) + self.offset,
            amplitude=amplitude,
            rejected=rejected,
            channels=" ".join(channel.code for channel in used),
            left_out="; ".join(f"{c.code}: {why}" for c, why in faults.items() if c not in used),
        )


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

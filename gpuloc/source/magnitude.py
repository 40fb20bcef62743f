"""Local magnitude (Richter, 1935) from Wood–Anderson amplitudes, and a relative one from counts."""

import math
import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.event import Magnitude, StationMagnitude
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.response import Responses, response_at
from gpuloc.core.time import to_ns
from gpuloc.signal.channels import phase_channels
from gpuloc.signal.filters import Band, passes
from gpuloc.source.motion import PAD_PERIODS, covering, ground_motion

WOOD_ANDERSON_GAIN = 2080
NOISE_PERIODS = 4.0
"""The length of the noise window, in periods of the lowest corner."""
OUTLIER = 0.7
"""A station is rejected this far from the median, if that is also over 3 standard deviations."""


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


@dataclass(frozen=True)
class Observation:
    """One station's records of an event, and where they should show it."""

    station: str
    segments: Sequence[Segment]
    distance_m: float
    """From the hypocentre."""
    p_s: float
    s_s: float


class _Rejected(Exception):
    """A channel gives no amplitude, for the reason in the message."""


@dataclass(frozen=True)
class Scale:
    """A way to turn records into a magnitude: ML if there are responses, and else Mrel."""

    band_hz: Band
    law: Attenuation
    responses: Responses
    min_snr: float
    offset: float = 0.0

    def span_s(self, p_s: float, s_s: float) -> tuple[float, float]:
        """Return the record that is read, in seconds after the origin."""
        (start_s, _), (_, end_s) = self._windows_s(p_s, s_s)
        pad_s = PAD_PERIODS / self.band_hz[0]
        return start_s - pad_s, end_s + pad_s

    def measure(self, origin_ns: int, observations: Sequence[Observation]) -> Magnitude:
        """Return the median of the stations' values, and their standard deviation."""
        stations = _without_outliers([self._station(origin_ns, o) for o in observations])
        values = _accepted(stations)
        return Magnitude(
            value=statistics.median(values) if values else None,
            kind="ML" if self.responses else "Mrel",
            uncertainty=float(np.std(values, ddof=1)) if len(values) > 1 else None,
            stations=tuple(stations),
        )

    def _windows_s(self, p_s: float, s_s: float) -> tuple[tuple[float, float], tuple[float, float]]:
        """Return the noise window, before P, and the signal window, from P to after S."""
        period_s = 1 / self.band_hz[0]
        onset_s = 0.95 * p_s - period_s / 2
        end_s = s_s + max(s_s - p_s, 0) / 2 + 2 * period_s
        return (onset_s - NOISE_PERIODS * period_s, onset_s), (onset_s, end_s)

    def _station(self, origin_ns: int, observation: Observation) -> StationMagnitude:
        """Average the horizontals' logarithms; use the vertical where there are none."""
        name = observation.station
        channels = list(dict.fromkeys(segment.channel for segment in observation.segments))
        readings, reason = [], "no records"
        for channel in phase_channels(channels, "S"):
            try:
                readings.append(self._reading(origin_ns, observation, channel))
            except _Rejected as rejection:
                reason = str(rejection)
        if not readings:
            return StationMagnitude(station=name, value=None, rejected=reason)
        amplitude, snr = (statistics.geometric_mean(part) for part in zip(*readings, strict=True))
        drawn_mm = amplitude * (1000 if self.responses else 1e-6) * WOOD_ANDERSON_GAIN
        return StationMagnitude(
            station=name,
            value=math.log10(drawn_mm) + self.law(observation.distance_m) + self.offset,
            amplitude=amplitude,
            rejected="" if snr >= self.min_snr else f"signal-to-noise ratio {snr:.1f}",
        )

    def _reading(
        self, origin_ns: int, observation: Observation, channel: ChannelId
    ) -> tuple[float, float]:
        """Return the peak displacement, and its ratio to the noise's root mean square."""
        noise_s, signal_s = self._windows_s(observation.p_s, observation.s_s)
        start_ns, end_ns = (origin_ns + to_ns(time_s) for time_s in signal_s)
        own = [segment for segment in observation.segments if segment.channel == channel]
        response = response_at(self.responses, channel, origin_ns)
        if self.responses and response is None:
            raise _Rejected("no response")
        if (segment := covering(own, start_ns, end_ns)) is None:
            raise _Rejected("gap")
        if not passes(self.band_hz, segment.rate_hz):
            raise _Rejected("sampled too slowly for the band")
        _check_counts(segment.within(start_ns, end_ns).data)
        motion = ground_motion(
            segment,
            origin_ns,
            (noise_s[0], signal_s[1]),
            self.band_hz,
            "wood-anderson" if response else "displacement",
            response,
        )
        peak = float(np.abs(motion.within(*signal_s)).max())
        if not peak > 0:
            raise _Rejected("samples that are not numbers")
        noise = motion.within(*noise_s)
        rms = math.sqrt(noise @ noise / max(len(noise), 1))
        return peak, peak / max(rms, 1e-9 * peak)


def _check_counts(counts: NDArray[Any]) -> None:
    """Reject a flat record, and one with three samples in a row at its greatest or least count."""
    low, high = counts.min(), counts.max()
    if low == high:
        raise _Rejected("dead channel")
    railed = (counts == low) | (counts == high)
    if np.count_nonzero(railed) > 3 and np.any(railed[2:] & railed[1:-1] & railed[:-2]):
        step = np.diff(np.unique(counts).astype(float)).min()
        if float(high) - float(low) > 500 * step:  # a faint record rests on a count by chance
            raise _Rejected("clipped")


def _accepted(stations: Sequence[StationMagnitude]) -> list[float]:
    return [s.value for s in stations if s.value is not None and not s.rejected]


def _without_outliers(stations: list[StationMagnitude]) -> list[StationMagnitude]:
    values = _accepted(stations)
    if len(values) < 4:
        return stations
    middle = statistics.median(values)
    limit = max(OUTLIER, 3 * 1.4826 * statistics.median(abs(v - middle) for v in values))
    return [
        replace(s, rejected=f"{s.value - middle:+.1f} from the median")
        if s.value is not None and not s.rejected and abs(s.value - middle) > limit
        else s
        for s in stations
    ]

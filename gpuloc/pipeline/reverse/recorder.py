"""From an archive to the gather that is sent back for one event."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.core.archive import Archive
from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import EventError
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Station, StationPhase, positions, stations_of
from gpuloc.core.time import NS_PER_S, Clock, to_ns
from gpuloc.signal.features import CfMaker, CfSettings
from gpuloc.signal.filters import Band, band_passed
from gpuloc.traveltime.delayed import station_delay
from gpuloc.waves.scene import ReceiverGather

FEWEST_SENSORS = 3
_SAMPLES_PER_PERIOD = 8
"""At the top of the band that is sent back."""

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    gather: ReceiverGather
    station_phases: list[StationPhase]
    """One for each trace."""
    start_ns: int

    @property
    def stations(self) -> list[Station]:
        return stations_of(self.station_phases)


@dataclass(frozen=True, eq=False)
class Recorder:
    """Cuts, filters and equalises the records round a time, and takes off station delays."""

    archive: Archive
    channels: Mapping[StationPhase, Sequence[ChannelId]]
    band_hz: Band
    cf: CfSettings | None
    """How envelopes are made. Without one, waveforms are sent back."""
    window_s: float
    """Origins are sought this far to each side of an event's time."""
    longest_s: float
    """No wave takes longer from the grid to a sensor."""

    @property
    def clock(self) -> Clock:
        return Clock.from_rate(_SAMPLES_PER_PERIOD * self.band_hz[1])

    @property
    def bytes_needed(self) -> float:
        """Return the memory that an event's traces take, with the copies made on the way."""
        return 32.0 * len(self.channels) * (2 * self.window_s + self.longest_s) * self.clock.rate_hz

    def record(self, time_ns: int) -> Recording:
        """Return the gather of an event near a time."""
        clock, pulse_s = self.clock, 4 / sum(self.band_hz)
        first = clock.sample(time_ns - to_ns(self.window_s + pulse_s))
        count = clock.samples(2 * (self.window_s + pulse_s) + self.longest_s)
        traces, reach = self._traces(clock.time_ns(first), count), clock.samples(pulse_s / 2)
        live = {each.station for each in traces}
        if len(live) < FEWEST_SENSORS:
            what = "records"
            if self.cf:
                what = f"an envelope, which takes {self.cf.long_s:.3g} s of record to start"
            raise EventError(f"{len(live)} stations have {what}; {FEWEST_SENSORS} are needed")
        for name in sorted(s.name for s in stations_of(self.channels) if s not in live):
            logger.warning("%s is dead or has no records at some events.", name)

        values = np.array(list(traces.values()))
        nonzero = np.flatnonzero(values.any(axis=0))
        values = _faded(values[:, nonzero[0] : nonzero[-1] + 1], reach)
        values /= np.maximum(np.abs(values).max(axis=1, keepdims=True), np.finfo(float).tiny)
        start_ns, station_phases = clock.time_ns(first + nonzero[0]), list(traces)
        middle_s = (time_ns - start_ns) / NS_PER_S
        earliest_s = max(middle_s - self.window_s, -self.longest_s)
        latest_s = min(middle_s + self.window_s, values.shape[1] * clock.period_s)
        origins_s = earliest_s, max(latest_s, earliest_s + pulse_s)
        places_m = positions([each.station for each in station_phases])
        phases = np.array([each.phase for each in station_phases])
        gather = ReceiverGather(
            places_m, phases, values.astype(np.float32), clock.rate_hz, origins_s
        )
        return Recording(gather, station_phases, start_ns)

    def _traces(self, start_ns: int, count: int) -> dict[StationPhase, FloatArray]:
        """Return the traces of the station-phases that have any, with zeros in their gaps."""
        delays_ns = {each: delay_ns(each) for each in self.channels}
        margin_ns = to_ns(1 / self.band_hz[0]) + max(map(abs, delays_ns.values()))
        span_ns = start_ns - margin_ns, start_ns + count * self.clock.period_ns + margin_ns
        segments = self._envelopes(self.cf, *span_ns) if self.cf else self._waveforms(*span_ns)
        traces = {
            each: np.sum([self._sampled(s, start_ns + delays_ns[each], count) for s in own], axis=0)
            for each, own in segments.items()
        }
        return {each: trace for each, trace in traces.items() if trace.any()}

    def _waveforms(self, start_ns: int, end_ns: int) -> dict[StationPhase, list[Segment]]:
        """Return the segments of each station-phase's first channel that is alive."""
        wanted = {channel for channels in self.channels.values() for channel in channels}
        segments = defaultdict(list)
        for segment in self.archive.read(start_ns, end_ns, wanted):
            if len(segment.data) > 3 and segment.data.min() < segment.data.max():
                segments[segment.channel].append(segment)
        return {
            each: next((segments[channel] for channel in own if channel in segments), [])
            for each, own in self.channels.items()
        }

    def _envelopes(
        self, cf: CfSettings, start_ns: int, end_ns: int
    ) -> dict[StationPhase, list[Segment]]:
        """Return each station-phase's characteristic function, where it is above the background."""
        clock, feeds = cf.clock, tuple(map(tuple, self.channels.values()))
        cf_maker = CfMaker(cf, tuple(self.channels), feeds)
        samples = clock.sample(start_ns), clock.sample(end_ns)
        segments = self.archive.read(*cf_maker.window_ns(*samples), cf_maker.channels)
        rows = np.maximum(cf_maker.from_segments(segments, *samples).values, 0)
        return {
            each: [Segment(own[0], clock.time_ns(samples[0]), clock.rate_hz, row)]
            for (each, own), row in zip(self.channels.items(), rows, strict=True)
        }

    def _sampled(self, segment: Segment, first_ns: int, count: int) -> FloatArray:
        """Return a segment within the band, at the ticks of the clock from an instant on."""
        from scipy.interpolate import CubicSpline

        data = segment.data.astype(float)
        faded = _faded(data - data.mean(), round(2 * segment.rate_hz / sum(self.band_hz)))
        whole = Segment(segment.channel, segment.start_ns, segment.rate_hz, faded)
        filtered = band_passed(whole, self.band_hz, zero_phase=True)
        ticks_ns = first_ns - segment.start_ns + self.clock.period_ns * np.arange(count)
        spline = CubicSpline(np.arange(len(filtered)), filtered, extrapolate=False)
        return np.nan_to_num(spline(ticks_ns * (segment.rate_hz / NS_PER_S)))


def delay_ns(station_phase: StationPhase) -> int:
    """Return the station delay by which a station-phase's trace is moved earlier."""
    return to_ns(station_delay(station_phase))


def _faded(values: FloatArray, samples: int) -> FloatArray:
    """Return values that rise from zero, and fall to it, over some samples of the last axis."""
    inward = np.minimum(np.arange(values.shape[-1]), np.arange(values.shape[-1])[::-1])
    return values * np.square(np.sin(np.pi / 2 * np.minimum(inward / max(samples, 1), 1)))

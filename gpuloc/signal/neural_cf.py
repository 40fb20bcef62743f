"""Characteristic functions from ground motion, by way of a neural picker's probabilities."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from gpuloc.core.block import Block
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.stack import Backend
from gpuloc.core.station import Station, stations_of
from gpuloc.signal.components import Sensor, sensors
from gpuloc.signal.features import CfMaker
from gpuloc.signal.neural import Annotator

_GAIN = 10
"""A picker's peaks tell of weak arrivals down to a tenth of the least that ``as-is`` heeds."""


@dataclass(frozen=True, eq=False)
class NeuralCfMaker(CfMaker):
    """Its band and its feeds are those of the ground motion, which picks and figures use."""

    annotator: Annotator
    recorded: Mapping[Station, Sequence[ChannelId]]
    """The picker sees all components of a station, whichever phases are stacked."""
    with_onset: bool = False
    """Whether the logarithm of STA/LTA is added."""

    @property
    def channels(self) -> list[ChannelId]:
        return sorted(
            c for own in self._sensors.values() for sensor in own for c in sensor.channels
        )

    def window_ns(self, start: int, stop: int) -> tuple[int, int]:
        spans_ns = [self.annotator.window_ns(*self._as_is.window_ns(start, stop))]
        spans_ns += [super().window_ns(start, stop)] * self.with_onset
        return min(first for first, _ in spans_ns), max(end for _, end in spans_ns)

    def from_segments(
        self, segments: Iterable[Segment], start: int, stop: int, backend: Backend | None = None
    ) -> CharacteristicFunctions:
        records, segments = defaultdict(list), Block.of(segments)
        for segment in segments:
            records[segment.channel].append(segment)
        chosen = [sensor for own in self._sensors.values() for sensor in own]
        span_ns = self._as_is.window_ns(start, stop)
        probabilities = self.annotator.of_sensors(chosen, records, *span_ns)
        scaled = [replace(segment, data=_GAIN * segment.data) for segment in probabilities]
        functions = self._as_is.from_segments(scaled, start, stop, backend)
        if not self.with_onset:
            return functions
        onsets = super().from_segments(segments, start, stop, backend)
        return replace(functions, values=functions.values + onsets.values * functions.live)

    @cached_property
    def _sensors(self) -> dict[Station, list[Sensor]]:
        return {
            s: sensors(self.recorded[s], s.orientations) for s in stations_of(self.station_phases)
        }

    @cached_property
    def _as_is(self) -> CfMaker:
        feeds = tuple(
            tuple(sensor.probability(each.phase) for sensor in self._sensors[each.station])
            for each in self.station_phases
        )
        cf = replace(self.cf, function="as-is", band_hz=None, long_s=self.cf.short_s)
        return CfMaker(cf, self.station_phases, feeds)

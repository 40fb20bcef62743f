"""Waveforms by sensor and not by id, for the jobs that compare one time with another.

A component keeps the id that it first had, through any change of its codes, gain, response or rate,
and through a move of a few metres. Its later samples are turned into the counts that it would first
have given.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from gpuloc.core.archive import Archive
from gpuloc.core.arrays import ComplexArray, FloatArray
from gpuloc.core.block import Block
from gpuloc.core.records import ChannelId, Coverage, Segment
from gpuloc.core.response import Response, Responses
from gpuloc.core.spans import ALWAYS, Spans, intersect
from gpuloc.core.station import Station
from gpuloc.core.time import format_time, merge_spans
from gpuloc.core.units import few
from gpuloc.signal.filters import Band
from gpuloc.signal.resampling import equalised
from gpuloc.source.radiation import sensor_axis

logger = logging.getLogger(__name__)

_SAME_DIRECTION = math.cos(math.radians(15))
_SAME_GAIN = 0.01
_APART = "so its waveforms are not compared with earlier ones, as templates or for delays"
_MOVED = f"the sensor has moved too far, {_APART}"
_ANOTHER = f"a component points another way, or is of another kind with no response, {_APART}"
_NO_GAIN = "the channels change, and with no responses their gain is taken to stay the same"


class _Leg(NamedTuple):
    """The time for which one channel, with one response, records a component."""

    channel: ChannelId
    spans_ns: Spans
    response: Response | None
    sign: float = 1.0
    """Negative if it points against the component's first channel."""


@dataclass(eq=False)
class _Component:
    station: Station
    """Where it first was."""
    legs: list[_Leg] = field(default_factory=list)

    @property
    def channel(self) -> ChannelId:
        return self.legs[0].channel

    @property
    def spans_ns(self) -> Spans:
        return merge_spans({span for leg in self.legs for span in leg.spans_ns})


@dataclass(frozen=True, eq=False)
class FollowedArchive:
    """An `Archive` of components, each under its first id and at its lowest rate."""

    archive: Archive
    band_hz: Band
    components: Mapping[ChannelId, _Component]

    @classmethod
    def of(
        cls,
        archive: Archive,
        matched: Mapping[Station, Sequence[ChannelId]],
        sites: Mapping[Station, Station],
        responses: Responses,
        band_hz: Band,
    ) -> "FollowedArchive":
        """Follow the channels of some stations, and warn of each change that cannot be followed.

        ``sites`` gives, for each position, the one that stands for all those near it.
        """
        by_name: dict[str, list[_Component]] = defaultdict(list)
        doubts: dict[str, dict[str, int]] = defaultdict(dict)
        used = [(archive.channels[c].spans_ns, c, s) for s, own in matched.items() for c in own]
        for spans_ns, channel, station in sorted(used, key=lambda each: (each[0][0], each[1])):
            legs, known = _legs(channel, spans_ns, responses), by_name[station.name]
            ended = [own for own in known if _precedes(own.spans_ns, spans_ns)]
            near = [own for own in ended if sites[own.station] == sites[station]]
            signs = [_sign(own, station, legs[0]) for own in near]
            if any(signs):
                component, sign = next(pair for pair in zip(near, signs, strict=True) if pair[1])
                component.legs += [leg._replace(sign=sign) for leg in legs]
                doubt = "" if legs[0].response and component.legs[0].response else _NO_GAIN
            else:
                doubt = _ANOTHER if near else _MOVED
                known.append(_Component(station, legs))
            if doubt and ended:
                doubts[doubt].setdefault(station.name, spans_ns[0][0])
        for doubt, since_ns in doubts.items():
            names = [f"{name} from {format_time(time_ns)}" for name, time_ns in since_ns.items()]
            logger.warning("%s: %s.", few(names, 3), doubt)
        components = {own.channel: own for known in by_name.values() for own in known}
        return cls(archive, band_hz, components)

    @cached_property
    def channels(self) -> Mapping[ChannelId, Coverage]:
        recorded = self.archive.channels
        return {
            channel: Coverage(
                min(recorded[leg.channel].rate_hz for leg in own.legs), tuple(own.spans_ns)
            )
            for channel, own in self.components.items()
        }

    def read(self, start_ns: int, end_ns: int, channels: Collection[ChannelId]) -> Block:
        if self._unchanged.issuperset(channels):
            return self.archive.read(start_ns, end_ns, channels)
        components = [self.components[channel] for channel in sorted(channels)]
        recorded = defaultdict(list)
        wanted = {leg.channel for own in components for leg in own.legs}
        for segment in self.archive.read(start_ns, end_ns, wanted):
            recorded[segment.channel].append(segment)
        pieces = [
            self._as_first(piece, leg, own)
            for own in components
            for leg in own.legs
            for segment in recorded[leg.channel]
            for piece in _within(segment, leg, own)
        ]
        return Block.of(pieces)

    @cached_property
    def _unchanged(self) -> set[ChannelId]:
        return {channel for channel, own in self.components.items() if len(own.legs) == 1}

    def _as_first(self, segment: Segment, leg: _Leg, component: _Component) -> Segment:
        """Return samples as the component's first channel would have recorded them."""
        first, rate_hz = component.legs[0], self.channels[component.channel].rate_hz
        thinning = Fraction(rate_hz / segment.rate_hz).limit_denominator(100)
        if leg is first and thinning == 1:
            return segment

        def gains(frequencies_hz: FloatArray) -> ComplexArray:
            if not (first.response and leg.response):
                return np.full(len(frequencies_hz), leg.sign, complex)
            low_hz, high_hz = self.band_hz[0] / 2, min(2 * self.band_hz[1], 0.4 * rate_hz)
            at_hz = frequencies_hz.clip(low_hz, high_hz)
            return leg.sign * first.response.at(at_hz) / leg.response.at(at_hz)

        in_band = gains(np.geomspace(*self.band_hz, 8))
        if thinning == 1 and np.allclose(in_band, gain := in_band.real.mean(), _SAME_GAIN, 0):
            return replace(segment, channel=first.channel, data=gain * segment.data)
        return replace(equalised(segment, gains, thinning), channel=first.channel)


def _legs(channel: ChannelId, spans_ns: Spans, responses: Responses) -> list[_Leg]:
    """Cut a channel's time where its response changes. Time outside the epochs takes the last's."""
    epochs: list[Response] = []
    for response in sorted(responses.get(channel, ()), key=lambda own: own.start_ns):
        if not epochs or not np.array_equal(epochs[-1].counts_per_m, response.counts_per_m):
            epochs.append(response)
    if not epochs:
        return [_Leg(channel, spans_ns, None)]
    edges_ns = [ALWAYS[0], *(response.start_ns for response in epochs[1:]), ALWAYS[1]]
    pieces = zip(pairwise(edges_ns), epochs, strict=True)
    legs = (_Leg(channel, intersect([span], spans_ns), response) for span, response in pieces)
    return [leg for leg in legs if leg.spans_ns]


def _within(segment: Segment, leg: _Leg, component: _Component) -> Iterator[Segment]:
    if len(component.legs) == 1:
        yield segment
    elif len((piece := segment.within(leg.spans_ns[0][0], leg.spans_ns[-1][1])).data) > 1:
        yield piece


def _precedes(spans_ns: Spans, others_ns: Spans) -> bool:
    """Tell whether one channel starts before another, and they do not record side by side."""
    shared, one, other = (
        sum(end - start for start, end in own)
        for own in (intersect(spans_ns, others_ns), spans_ns, others_ns)
    )
    return spans_ns[0][0] < others_ns[0][0] and shared <= min(one, other) / 2


def _sign(component: _Component, station: Station, leg: _Leg) -> float:
    """Return 1 if a channel goes on with a component, -1 if it does so reversed, or else 0."""
    first = component.legs[0]
    accelerometers = {own.channel.instrument[1:] == "N" for own in (first, leg)}
    if len(accelerometers) > 1 and not (first.response and leg.response):
        return 0
    old, new = sensor_axis(component.station, first.channel), sensor_axis(station, leg.channel)
    if old is None or new is None:
        return float(first.channel.component == leg.channel.component)
    return float(np.sign(old @ new) * (abs(old @ new) >= _SAME_DIRECTION))

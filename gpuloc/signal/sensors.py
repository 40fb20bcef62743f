"""Which sensor each station uses at each time, and which position its samples belong to."""

import difflib
from bisect import bisect_right
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from gpuloc.core.components import LAYOUTS
from gpuloc.core.records import ChannelId, Coverage
from gpuloc.core.spans import Spans, intersect, subtract
from gpuloc.core.station import EPOCH_SLACK_NS, Station
from gpuloc.core.time import NS_PER_S, format_time, merge_spans
from gpuloc.signal.channels import Patterns, matching

_GROUND_MOTION = "HLPNG"
"""SEED instrument codes, most sensitive first."""
_STAND_IN_NS = 30 * NS_PER_S
"""A lesser sensor fills no shorter gap in a better one, unless that is half its own trace."""


@dataclass(frozen=True)
class Selection:
    """The channels to use at each station, and why the others are left out."""

    matched: dict[Station, list[ChannelId]]
    dropped: dict[str, str]
    """By the name of a channel or station, the reason."""
    parts: dict[ChannelId, Spans] = field(default_factory=dict)
    """For each matched channel that is used for only some of its time, that time."""


class _Sensor(NamedTuple):
    station: Station
    spans_ns: dict[ChannelId, Spans]


def select_channels(
    stations: Sequence[Station],
    channels: Mapping[ChannelId, Coverage],
    patterns: Patterns | None = None,
) -> Selection:
    """Match channels to stations; keep those that fit ``patterns``, or else the best sensor's.

    Stations that share a name are positions of one station. It uses one of them at a time, and a
    channel that is used at several has a `ChannelId.numbered` id at the later ones.
    """
    by_name: dict[str, list[Station]] = defaultdict(list)
    for station in stations:
        by_name[station.name].append(station)
    selection = Selection({}, {})
    found = _by_station([own[0] for own in by_name.values()], channels, selection.dropped)
    wanted = [pattern for phase in (patterns or {}).values() for pattern in phase]
    for name, positions in by_name.items():
        offered = matching(found[name], wanted) if patterns else found[name]
        for channel in found[name]:
            if channel not in offered:
                selection.dropped[str(channel)] = "it fits no pattern of [signal] channels"
        sensors = []
        for station, held in _by_position(positions, offered, channels, selection.dropped).items():
            for group in [list(held)] if patterns else _sensors(list(held)):
                sensors.append(_Sensor(station, {channel: held[channel] for channel in group}))
        _add(selection, _in_turn(sensors, channels), channels)
        used = {c.as_recorded for each in positions for c in selection.matched.get(each, ())}
        for channel in sorted({c for sensor in sensors for c in sensor.spans_ns} - used):
            selection.dropped[str(channel)] = "the station has a better sensor"
        if not used:
            selection.dropped[name] = "no usable channel" if found[name] else "no records"
    return selection


def _by_station(
    stations: Sequence[Station], channels: Iterable[ChannelId], dropped: dict[str, str]
) -> dict[str, list[ChannelId]]:
    """Return each station's channels. Letter case is ignored, and so is a network not given.

    A list may also name a station by a code with dots in it, or by the start of a channel's id.
    """
    by_code, by_name = defaultdict(list), {station.name.upper(): station for station in stations}
    for station in stations:
        by_code[station.code.upper()].append(station)
    found = defaultdict(list)
    for channel in sorted(channels):
        namesakes = by_code.get(channel.station.upper(), [])
        owners = [s for s in namesakes if s.network.upper() == channel.network.upper()]
        owners = owners or [s for s in namesakes if not (s.network and channel.network)]
        if not namesakes:
            whole = str(channel).upper()
            spellings = channel.station.upper(), whole, whole[:-1], whole.rpartition(".")[0]
            owners = [by_name[name] for name in spellings if name in by_name][:1]
        if len(owners) == 1:
            found[owners[0].name].append(channel)
        else:
            dropped[str(channel)] = _why_unmatched(channel, namesakes, by_code)
    return found


def _by_position(
    positions: Sequence[Station],
    own: Sequence[ChannelId],
    channels: Mapping[ChannelId, Coverage],
    dropped: dict[str, str],
) -> dict[Station, dict[ChannelId, Spans]]:
    """Give each instant of each channel to the position whose epoch fits it best."""
    if not positions[0].epochs:
        return {positions[0]: {channel: channels[channel].spans_ns for channel in own}}
    held: dict[Station, dict[ChannelId, Spans]] = defaultdict(dict)
    for channel in own:
        left: Spans = channels[channel].spans_ns
        claims = [
            (unlike, slack_ns, 0 if unlike else -epoch.start_ns, number, epoch)
            for number, station in enumerate(positions)
            for epoch in station.epochs
            for unlike in [epoch.unlike(channel.code, channel.location)]
            for slack_ns in (0, EPOCH_SLACK_NS)
        ]
        for _, slack_ns, _, number, epoch in sorted(claims):
            window = [(epoch.start_ns - slack_ns, epoch.end_ns + slack_ns)]
            if taken := intersect(window, left):
                spans = held[positions[number]]
                spans[channel] = merge_spans({*spans.get(channel, ()), *taken})
                left = subtract(left, window)
        if left:
            when = f" from {format_time(left[0][0])}" * (left is not channels[channel].spans_ns)
            dropped[f"{channel}{when}"] = "its station has no epoch at that time"
    return held


def _sensors(own: Sequence[ChannelId]) -> list[list[ChannelId]]:
    """Group the channels of one position. Components that complete each other are one sensor."""
    if len(own) == 1:
        return [list(own)]
    instruments = defaultdict(list)
    for channel in own:
        instruments[channel.network, channel.instrument, channel.location].append(channel)
    sensors: list[list[ChannelId]] = []
    for rest in instruments.values():
        while rest:
            fits = ([c for c in rest if c.component in letters] for letters in LAYOUTS)
            sensor = max(fits, key=len) or rest
            rest = [channel for channel in rest if channel not in sensor]
            if known := next((each for each in sensors if _is_one_sensor(each + sensor)), None):
                known += sensor
            else:
                sensors.append(sensor)
    return sensors


def _is_one_sensor(channels: Sequence[ChannelId]) -> bool:
    letters = {channel.component for channel in channels}
    is_alike = len({(channel.network, channel.instrument) for channel in channels}) == 1
    return is_alike and len(letters) == len(channels) and any(map(letters.issubset, LAYOUTS))


def _in_turn(sensors: Sequence[_Sensor], channels: Mapping[ChannelId, Coverage]) -> list[_Sensor]:
    """Return the best sensor, and each other one for the time that no better one recorded."""

    def rank(sensor: _Sensor) -> tuple[bool, bool, int, int, float]:
        first = next(iter(sensor.spans_ns))
        code, rate_hz = first.instrument, channels[first].rate_hz
        kind = _GROUND_MOTION.find(code[1]) if len(code) == 2 else 0
        slow = len(code) == 2 and code[0] in "LVUR" and rate_hz <= 1
        return kind < 0, slow, kind, -len(sensor.spans_ns), -rate_hz

    if len(sensors) == 1 and sensors[0].spans_ns:
        return list(sensors)
    ranked = sorted((sensor for sensor in sensors if sensor.spans_ns), key=rank)
    kept = ranked[:1]
    for sensor in (each for each in ranked[1:] if rank(each)[:2] == rank(ranked[0])[:2]):
        recorded, free = _recorded([sensor]), []
        for start, end in subtract(recorded, _recorded(kept)):
            first, last = recorded[bisect_right(recorded, start, key=lambda span: span[1])]
            if end - start >= min(_STAND_IN_NS, (last - first) / 2):
                free.append((start, end))
        parts = {channel: intersect(own, free) for channel, own in sensor.spans_ns.items()}
        if free:
            kept.append(_Sensor(sensor.station, {c: own for c, own in parts.items() if own}))
    return kept


def _recorded(sensors: Sequence[_Sensor]) -> Spans:
    return merge_spans({span for s in sensors for own in s.spans_ns.values() for span in own})


def _add(
    selection: Selection, sensors: Sequence[_Sensor], channels: Mapping[ChannelId, Coverage]
) -> None:
    uses: Counter[ChannelId] = Counter()
    for station, spans_ns in sensors:
        for channel, spans in spans_ns.items():
            uses[channel] += 1
            numbered = channel.numbered(uses[channel])
            selection.matched.setdefault(station, []).append(numbered)
            if tuple(spans) != channels[channel].spans_ns:
                selection.parts[numbered] = spans


def _why_unmatched(channel: ChannelId, namesakes: list[Station], codes: Iterable[str]) -> str:
    if len(namesakes) == 1:
        return f"the list has its station in another network, as {namesakes[0].name}"
    if namesakes:
        return f"its network does not single out {' or '.join(s.name for s in namesakes)}"
    near = difflib.get_close_matches(channel.station.upper(), list(codes), 1, 0.8)
    return "its station is not in the list" + (f" (is it {near[0]}?)" if near else "")

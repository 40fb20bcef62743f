"""Which channels belong to which station, and which of them show which phase."""

import difflib
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase

from gpuloc.core.records import ChannelId, Coverage
from gpuloc.core.station import Station

Patterns = Mapping[str, Sequence[str]]
"""By phase, ``P`` or ``S``, wildcard patterns of channel codes."""

_COMPONENTS = ("ZNE", "Z12", "ZXY", "ZRT", "Z23", "UNE", "312", "3NE", "UVW")
"""The sets of components that make one sensor, best first, each with its vertical in front."""
_GROUND_MOTION = "HLPNG"
"""SEED instrument codes, most sensitive first."""


@dataclass(frozen=True)
class Selection:
    """The channels to use at each station, and why the others are left out."""

    matched: dict[Station, list[ChannelId]]
    dropped: dict[str, str]
    """By the name of a channel or station, the reason."""


def select_channels(
    stations: Sequence[Station],
    channels: Mapping[ChannelId, Coverage],
    patterns: Patterns | None = None,
) -> Selection:
    """Match channels to stations; keep those that fit ``patterns``, or else the best sensor's.

    A station with no network in the list takes channels of any network. Letter case is ignored.
    """
    by_code = defaultdict(list)
    for station in stations:
        by_code[station.code.upper()].append(station)
    found: dict[Station, list[ChannelId]] = {station: [] for station in stations}
    dropped = {}
    for channel in sorted(channels):
        namesakes = by_code.get(channel.station.upper(), [])
        owners = [s for s in namesakes if s.network.upper() == channel.network.upper()]
        owners = owners or [s for s in namesakes if not (s.network and channel.network)]
        if len(owners) == 1:
            found[owners[0]].append(channel)
        else:
            dropped[str(channel)] = _why_unmatched(channel, namesakes, by_code)

    matched = {}
    for station, own in found.items():
        if patterns:
            wanted = [pattern for phase in patterns.values() for pattern in phase]
            kept, reason = _matching(own, wanted), "it fits no pattern of [signal] channels"
        else:
            kept, reason = _best_sensor(own, channels), "the station has a better sensor"
        dropped |= {str(channel): reason for channel in own if channel not in kept}
        if kept:
            matched[station] = kept
        else:
            dropped[station.name] = "no usable channel" if own else "no records"
    return Selection(matched, dropped)


def split_components(channels: Sequence[ChannelId]) -> tuple[list[ChannelId], list[ChannelId]]:
    """Return the vertical channels and the others.

    >>> vertical, _ = split_components([ChannelId("", "A", "", "SH" + c) for c in "123"])
    >>> vertical[0].code
    'SH3'
    """
    for letter in "ZU3":
        if vertical := [channel for channel in channels if _component(channel) == letter]:
            return vertical, [channel for channel in channels if channel not in vertical]
    return [], list(channels)


def phase_channels(
    channels: Sequence[ChannelId], phase: str, patterns: Patterns | None = None
) -> list[ChannelId]:
    """Return the channels of one station in which to look for a phase.

    P is sought on the vertical and S on the two horizontals; a station that lacks them uses
    what it has. A later phase, such as ``PmP``, follows its first letter.
    """
    wave = phase[0].upper()
    if patterns:
        return _matching(channels, patterns.get(wave, ()))
    vertical, horizontal = split_components(channels)
    if wave == "P":
        return vertical or horizontal
    return horizontal if len(horizontal) > 1 else list(channels)


def _component(channel: ChannelId) -> str:
    return channel.code[-1:].upper()


def _matching(channels: Iterable[ChannelId], patterns: Sequence[str]) -> list[ChannelId]:
    return [c for c in channels if any(fnmatchcase(c.code.upper(), p.upper()) for p in patterns)]


def _best_sensor(own: list[ChannelId], channels: Mapping[ChannelId, Coverage]) -> list[ChannelId]:
    """Return the channels of the best sensor, and of any that stands in while it is absent."""
    instruments = defaultdict(list)
    for channel in own:
        instruments[channel.network, channel.location, channel.code[:-1]].append(channel)
    sensors = []
    for rest in instruments.values():
        while rest:
            fits = ([c for c in rest if _component(c) in letters] for letters in _COMPONENTS)
            sensors.append(max(fits, key=len) or rest)
            rest = [channel for channel in rest if channel not in sensors[-1]]

    def rank(sensor: list[ChannelId]) -> tuple[bool, bool, int, int, float]:
        code, rate_hz = sensor[0].code.upper(), channels[sensor[0]].rate_hz
        kind = _GROUND_MOTION.find(code[1]) if len(code) == 3 else 0
        slow = len(code) == 3 and code[0] in "LVUR" and rate_hz <= 1
        return kind < 0, slow, kind, -len(sensor), -rate_hz

    kept: list[ChannelId] = []
    ranked = sorted(sensors, key=rank)
    for sensor in ranked:
        spans = channels[sensor[0]].spans_ns
        adds_time = all(_shared(spans, channels[c].spans_ns) < 0.5 for c in kept)
        if not kept or (adds_time and rank(sensor)[:2] == rank(ranked[0])[:2]):
            kept += sensor
    return kept


def _shared(spans: Sequence[tuple[int, int]], others: Sequence[tuple[int, int]]) -> float:
    """Return the share of some sorted spans that other sorted spans cover."""
    shared, first = 0, 0
    for start, end in spans:
        while first < len(others) and others[first][1] <= start:
            first += 1
        index = first
        while index < len(others) and others[index][0] < end:
            shared += min(end, others[index][1]) - max(start, others[index][0])
            index += 1
    return shared / max(1, sum(end - start for start, end in spans))


def _why_unmatched(channel: ChannelId, namesakes: list[Station], codes: Iterable[str]) -> str:
    if len(namesakes) == 1:
        return f"the list has its station in another network, as {namesakes[0].name}"
    if namesakes:
        return f"its network does not single out {' or '.join(s.name for s in namesakes)}"
    near = difflib.get_close_matches(channel.station.upper(), list(codes), 1, 0.8)
    return "its station is not in the list" + (f" (is it {near[0]}?)" if near else "")

"""A project's stations, and the channels that each of them uses."""

import logging
from collections import Counter, defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from gpuloc.config.root import Config
from gpuloc.config.signal import SignalConfig
from gpuloc.core.errors import InputError
from gpuloc.core.records import ChannelId
from gpuloc.core.station import EPOCH_SLACK_NS, Station
from gpuloc.core.time import format_time
from gpuloc.core.units import few
from gpuloc.formats.stations.headers import header_stations
from gpuloc.formats.stations.lists import read_stations
from gpuloc.formats.stations.orientations import read_orientations
from gpuloc.formats.stations.stationxml import is_stationxml, open_inventory
from gpuloc.formats.stations.surveys import read_surveys
from gpuloc.project.waveforms import Waveforms
from gpuloc.signal.channels import phase_channels
from gpuloc.signal.sensors import Selection, select_channels

logger = logging.getLogger(__name__)

_EXCLUDED = "named in [signal] exclude"


@dataclass(frozen=True, eq=False)
class Network:
    """A station list, read when first needed, and what it says of some waveforms."""

    source: Any
    """A path, a DataFrame or an Inventory. With None, the waveforms' headers have positions."""
    waveforms: Waveforms
    config: Config

    @cached_property
    def inventory(self) -> Any:
        """The source as an ObsPy Inventory, or None if it is a plainer list."""
        if isinstance(self.source, str | PathLike):
            return open_inventory(self.source) if is_stationxml(self.source) else None
        return self.source if hasattr(self.source, "networks") else None

    @cached_property
    def listed(self) -> dict[str, list[Station]]:
        """By a station's name, every position that it has had, the likeliest first."""
        by_name, stations = defaultdict(list), self._read()
        if path := self.config.orientations:
            stations = _oriented(stations, path)
        for station in stations:
            by_name[station.name].append(station)
        return dict(by_name)

    def _read(self) -> list[Station]:
        cabled = [station for fibre in self.waveforms.fibres for station in fibre.stations]
        stations = cabled + ([] if self.source is None else self._read_list())
        if cabled and len({station.place.is_geographic for station in stations}) > 1:
            raise InputError(
                "some of the tables in `stations` have latitudes, and others x and y.",
                remedy="Use one kind of coordinates in all.",
            )
        if stations:
            return stations
        if self.waveforms.source is None:
            raise InputError(
                "the configuration names no stations.",
                remedy='Add a line such as: stations = "stations.csv"',
            )
        return header_stations(self.waveforms.archive)

    def _read_list(self) -> list[Station]:
        source = self.source if self.inventory is None else self.inventory
        name = str(self.source) if isinstance(self.source, str | PathLike) else ""
        wells = read_surveys(self.config.surveys) if self.config.surveys else None
        return read_stations(source, self.waveforms.span_ns, name, wells)

    @cached_property
    def stations(self) -> list[Station]:
        """The stations that were open during the waveforms, at the positions that are in use."""
        span_ns = self.waveforms.span_ns
        if span_ns is None:
            return [positions[0] for positions in self.listed.values()]
        current = [
            [each for each in own if each.away_ns(*span_ns) <= EPOCH_SLACK_NS]
            for own in self.listed.values()
        ]
        if not any(current):
            when = f"from {format_time(span_ns[0])} to {format_time(span_ns[1])}"
            file = self.source if isinstance(self.source, str | PathLike) else None
            raise InputError(f"no station is open {when}.", file=file, remedy="Check its dates.")
        if self.waveforms.streamed or max(map(len, current)) == 1:
            return [station for own in current for station in own]  # Any of them may join a stream.
        used = self._select(self.waveforms).matched
        return [s for own in current for s in [each for each in own if each in used] or own[:1]]

    def choose_channels(self, waveforms: Waveforms, stations: Sequence[Station]) -> Selection:
        """Return the channels in use at some stations, and the reason for each one left out."""
        selection, given = self._select(waveforms), {(s.name, s.epochs): s for s in stations}
        unused = self.listed.keys() - {station.name for station in stations}
        dropped = {name: why for name, why in selection.dropped.items() if name not in unused}
        for station, own in selection.matched.items():
            if (station.name, station.epochs) not in given:
                dropped |= dict.fromkeys(map(str, own), "its station has no travel times")
        found = {(station.name, station.epochs): own for station, own in selection.matched.items()}
        matched = {station: found[key] for key, station in given.items() if key in found}
        if not matched:
            raise _nothing_matched(self.source, stations, sorted(waveforms.channels), dropped)
        _warn_of_idle_patterns(self.config.signal, waveforms.channels, stations)
        self._warn_of_positions(matched)
        return Selection(matched, dropped, {} if waveforms.streamed else selection.parts)

    def _select(self, waveforms: Waveforms) -> Selection:
        channels, patterns = waveforms.channels, self.config.signal.exclude
        excluded = {c for c in channels if any(_names(c, pattern) for pattern in patterns)}
        offered = {channel: held for channel, held in channels.items() if channel not in excluded}
        if waveforms.streamed and (span_ns := waveforms.span_ns):  # It keeps its first epochs.
            offered = {c: replace(held, spans_ns=(span_ns,)) for c, held in offered.items()}
        stations = [station for own in self.listed.values() for station in own]
        if span_ns := waveforms.span_ns:  # A closed station must not contest a code that is reused.
            opened = [each for each in stations if each.away_ns(*span_ns) <= EPOCH_SLACK_NS]
            names, codes = {s.name for s in opened}, {s.code.upper() for s in opened}
            stations = [s for s in stations if s.name in names or s.code.upper() not in codes]
        selection = select_channels(stations, offered, self.config.signal.patterns)
        emptied = {c.station.upper() for c in excluded} - {c.station.upper() for c in offered}
        named = [s.name for s in stations if s.code.upper() in emptied] + sorted(map(str, excluded))
        return replace(selection, dropped=selection.dropped | dict.fromkeys(named, _EXCLUDED))

    def _warn_of_positions(self, matched: Mapping[Station, Sequence[ChannelId]]) -> None:
        uses = Counter(station.name for station in matched)
        if changed := [name for name, count in uses.items() if count > 1]:
            logger.warning(
                "%s: the sensor in use moves or turns. Each sample keeps the position and "
                "direction of its own epoch.",
                few(changed),
            )
        guessed = [
            str(channel)
            for station, own in matched.items()
            for channel in (each.as_recorded for each in own if len(self.listed[station.name]) > 1)
            if all(e.channel and e.unlike(channel.code, channel.location) for e in station.epochs)
        ]
        if guessed:
            logger.warning("%s: not listed, so put at the most similar channel.", few(guessed))


def _oriented(stations: Sequence[Station], path: Path) -> list[Station]:
    """Return stations with the directions that a file gives to their channels."""
    given = read_orientations(path)
    if unknown := sorted(given.keys() - {station.name for station in stations}):
        logger.warning("%s: %s: not in the station list.", path, few(unknown))

    def turned(station: Station) -> Station:
        rows = given[station.name]
        angles = {row.channel: (row.azimuth_deg, row.dip_deg) for row in rows}
        return replace(
            station,
            orientations={**station.orientations, **angles},
            orientation_error_deg=max(row.error_deg for row in rows),
        )

    return [turned(station) if station.name in given else station for station in stations]


def _nothing_matched(
    source: Any, stations: Sequence[Station], channels: list[ChannelId], dropped: dict[str, str]
) -> InputError:
    listed = {station.code.upper() for station in stations}
    if known := [
        channel
        for channel in channels
        if channel.station.upper() in listed and str(channel) in dropped
    ]:
        return InputError(
            f"no channel can be used; {known[0]}, for one: {dropped[str(known[0])]}.",
            remedy="Check the list's networks and dates, and [signal] channels and exclude.",
        )
    recorded = sorted({channel.station_name for channel in channels})
    return InputError(
        "the station list and the records have no station in common: the list has "
        f"{few([s.name for s in stations])} and the records have {few(recorded)}.",
        file=source if isinstance(source, str | PathLike) else None,
        remedy="Make the codes in the list match those in the records' headers.",
    )


def _warn_of_idle_patterns(
    signal: SignalConfig, channels: Collection[ChannelId], stations: Sequence[Station]
) -> None:
    """Name the patterns that fit nothing: a slip in one would change the result unnoticed."""
    listed = [ChannelId(station.network, station.code, "", "") for station in stations]
    for pattern in signal.exclude:
        if not any(_names(channel, pattern) for channel in (*channels, *listed)):
            logger.warning("[signal] exclude: %r fits no station or channel.", pattern)
    for phase, patterns in (signal.patterns or {}).items():
        if patterns and not phase_channels(list(channels), phase, signal.patterns):
            logger.warning(
                "[signal] channels: no channel fits %s, so %s is not used. The records have %s.",
                " or ".join(patterns),
                phase,
                few(sorted({channel.code for channel in channels})),
            )


def _names(channel: ChannelId, pattern: str) -> bool:
    names = str(channel), f"{channel.network}.{channel.station}", channel.station
    return any(fnmatchcase(name.upper(), pattern.upper()) for name in names)

"""A project's stations, and the channels that each of them uses."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any

from gpuloc.config.root import Config
from gpuloc.config.signal import SignalConfig
from gpuloc.core.errors import InputError
from gpuloc.core.records import ChannelId, Coverage
from gpuloc.core.station import Station
from gpuloc.core.units import few
from gpuloc.formats.stations.lists import read_stations
from gpuloc.formats.waveforms.archive import header_stations
from gpuloc.project.waveforms import Waveforms
from gpuloc.signal.channels import Selection, phase_channels, select_channels

logger = logging.getLogger(__name__)

_EXCLUDED = "named in [signal] exclude"


@dataclass(frozen=True, eq=False)
class Network:
    """The stations as they are listed, read when first needed."""

    source: Any
    """A path or an ObsPy Inventory. With None, the positions are in the waveforms' headers."""
    waveforms: Waveforms

    @cached_property
    def stations(self) -> list[Station]:
        if self.source is not None:
            return read_stations(self.source, self.waveforms.span_ns)
        if self.waveforms.source is None:
            raise InputError(
                "the configuration names no stations.",
                remedy='Add a line such as: stations = "stations.csv"',
            )
        return header_stations(self.waveforms.archive)


def choose_channels(
    config: Config, stations: Sequence[Station], channels: Mapping[ChannelId, Coverage]
) -> Selection:
    """Return the channels in use, and the reason for each one left out."""
    signal = config.signal
    excluded = {c for c in channels if any(_names(c, pattern) for pattern in signal.exclude)}
    offered = {channel: held for channel, held in channels.items() if channel not in excluded}
    selection = select_channels(stations, offered, signal.patterns)
    emptied = {c.station.upper() for c in excluded} - {c.station.upper() for c in offered}
    dropped = selection.dropped | {
        station.name: _EXCLUDED for station in stations if station.code.upper() in emptied
    }
    dropped |= {str(channel): _EXCLUDED for channel in sorted(excluded)}
    if not selection.matched:
        raise _nothing_matched(config, stations, sorted(channels), dropped)
    _warn_of_idle_patterns(signal, channels, stations)
    return Selection(selection.matched, dropped)


def _nothing_matched(
    config: Config, stations: Sequence[Station], channels: list[ChannelId], dropped: dict[str, str]
) -> InputError:
    listed = {station.code.upper() for station in stations}
    if known := [channel for channel in channels if channel.station.upper() in listed]:
        return InputError(
            f"no channel can be used; {known[0]}, for one: {dropped[str(known[0])]}.",
            remedy="Check the networks in the station list, and [signal] channels and exclude.",
        )
    recorded = sorted({channel.station_name for channel in channels})
    return InputError(
        "the station list and the records have no station in common: the list has "
        f"{few([s.name for s in stations])} and the records have {few(recorded)}.",
        file=config.stations,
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

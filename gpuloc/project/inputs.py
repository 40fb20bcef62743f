"""A configuration with everything that it names, each part loaded when first needed."""

import logging
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from gpuloc.config.load import load_config
from gpuloc.config.root import Config
from gpuloc.config.signal import SignalConfig
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.records import ChannelId
from gpuloc.core.station import Station
from gpuloc.core.times import TravelTimes
from gpuloc.core.units import few
from gpuloc.formats.stations.lists import read_stations
from gpuloc.formats.waveforms.archive import IndexedArchive, header_stations, open_archive
from gpuloc.project.travel_times import fixed_frame, load_model, open_times, stations_with_times
from gpuloc.project.volume import FARTHEST_M, choose_grid, choose_projection
from gpuloc.signal.channels import Selection, phase_channels, select_channels
from gpuloc.traveltime.models import VelocityModel

logger = logging.getLogger(__name__)

ConfigSource = Config | str | PathLike[str]
_EXCLUDED = "named in [signal] exclude"


@dataclass(frozen=True, eq=False)
class Project:
    """The stations, records, grid and travel times that a job works with."""

    config: Config
    waveform_source: Any = None
    """A path or an ObsPy Stream."""
    station_source: Any = None
    """A path or an ObsPy Inventory."""
    threads: int | None = None
    scheduler: str | None = None
    """With ``threads``, where missing travel times are computed."""
    fixed: dict[str, Any] = field(default_factory=dict)
    """Parts that are given, not loaded."""

    def __post_init__(self) -> None:
        self.__dict__.update(self.fixed)

    @classmethod
    def open(
        cls,
        config: ConfigSource,
        *,
        waveforms: Any = None,
        stations: Any = None,
        threads: int | None = None,
        scheduler: str | None = None,
    ) -> "Project":
        """Read a configuration. ``waveforms`` and ``stations`` replace those that it names."""
        if isinstance(config, str | PathLike):
            config = load_config(config)
        elif not isinstance(config, Config):
            raise InputError(
                f"a configuration is a path or comes from load_config, not {type(config).__name__}."
            )
        waveforms = config.waveforms if waveforms is None else waveforms
        stations = config.stations if stations is None else stations
        return cls(config, waveforms, stations, threads, scheduler)

    def with_grid(self, grid: Grid) -> "Project":
        """Return the project on another grid in the same frame."""
        return self._with(stations=self.stations, grid=grid)

    def with_stations(self, stations: Sequence[Station]) -> "Project":
        """Return the project with some of its stations; a derived grid follows them."""
        completed = (replace(s, place=self.projection.complete(s.place)) for s in stations)
        return self._with(stations=tuple(completed))

    def around_records(self) -> "Project":
        """Return the project for the stations that have records.

        Derived limits are drawn round them, and only they need travel times.
        """
        if len(self.matched) == len(self.stations):
            return self
        names = {station.name for station in self.matched}
        parts = {"archive": self.archive, "_listed": self._listed, "_needed": names}
        given = self.config.grid
        limits = given.x_m or given.longitude, given.y_m or given.latitude, given.depth_m
        if not (all(limits) or self._frame or len(names) == 1):
            recorded = [station for station in self._listed if station.name in names]
            projection = choose_projection(given, recorded)
            placed = [replace(s, place=projection.complete(s.place)) for s in recorded]
            parts |= {
                "projection": projection,
                "grid": choose_grid(given, projection, placed, None),
            }
        return replace(self, fixed=self.fixed | parts)

    def _with(self, **parts: Any) -> "Project":
        loaded = {name: vars(self)[name] for name in ("archive", "model") if name in vars(self)}
        # The store that the configuration names is for the configured grid and stations.
        model = self.config.model.model_copy(update={"cubes": None})
        return replace(
            self,
            config=self.config.model_copy(update={"model": model}),
            fixed=self.fixed | loaded | {"projection": self.projection} | parts,
        )

    @cached_property
    def archive(self) -> IndexedArchive:
        if self.waveform_source is None:
            raise InputError(
                "the configuration names no records.",
                remedy='Add a line such as: waveforms = "records/*.mseed"',
            )
        return open_archive(self.waveform_source)

    @cached_property
    def _listed(self) -> list[Station]:
        if self.station_source is not None:
            return read_stations(self.station_source, self._span_ns())
        if self.waveform_source is None:
            raise InputError(
                "the configuration names no stations.",
                remedy='Add a line such as: stations = "stations.csv"',
            )
        return header_stations(self.archive)

    def _span_ns(self) -> tuple[int, int] | None:
        """Return the time of the records, if there are any: it chooses among station epochs."""
        try:
            return self.archive.span_ns
        except InputError:
            return None

    @cached_property
    def _frame(self) -> tuple[Grid, Projection] | None:
        return fixed_frame(self.config.model)

    @cached_property
    def projection(self) -> Projection:
        return self._frame[1] if self._frame else choose_projection(self.config.grid, self._listed)

    @cached_property
    def stations(self) -> tuple[Station, ...]:
        usable = stations_with_times(self.config.model, self._listed)
        with np.errstate(invalid="ignore"):  # The projection does not reach round the globe.
            placed = [replace(s, place=self.projection.complete(s.place)) for s in usable]
        given = self.config.grid
        is_centred = "grid" in self.fixed or (given.latitude and given.longitude)
        return tuple(_within_reach(placed) if is_centred and not self._frame else placed)

    @cached_property
    def grid(self) -> Grid:
        default = self._frame[0] if self._frame else None
        return choose_grid(self.config.grid, self.projection, self.stations, default)

    @cached_property
    def model(self) -> VelocityModel:
        return load_model(self.config.model, self.projection)

    @cached_property
    def times(self) -> TravelTimes:
        return open_times(
            self.config.model,
            self.grid,
            self.projection,
            self.stations,
            threads=self.threads,
            scheduler=self.scheduler,
            needed=self.fixed.get("_needed"),
        )

    @cached_property
    def selection(self) -> Selection:
        """The channels in use, and the reason for each one left out."""
        signal, channels = self.config.signal, self.archive.channels
        excluded = {c for c in channels if any(_names(c, pattern) for pattern in signal.exclude)}
        offered = {channel: held for channel, held in channels.items() if channel not in excluded}
        selection = select_channels(self.stations, offered, signal.patterns)
        emptied = {c.station.upper() for c in excluded} - {c.station.upper() for c in offered}
        dropped = selection.dropped | {
            station.name: _EXCLUDED for station in self.stations if station.code.upper() in emptied
        }
        dropped |= {str(channel): _EXCLUDED for channel in sorted(excluded)}
        if not selection.matched:
            raise self._nothing_matched(dropped)
        _warn_of_idle_patterns(signal, channels, self.stations)
        return Selection(selection.matched, dropped)

    @property
    def matched(self) -> dict[Station, list[ChannelId]]:
        return self.selection.matched

    @property
    def channels(self) -> list[ChannelId]:
        """Those of all matched stations."""
        return [channel for own in self.matched.values() for channel in own]

    def _nothing_matched(self, dropped: dict[str, str]) -> InputError:
        channels = sorted(self.archive.channels)
        listed = {station.code.upper() for station in self.stations}
        if known := [channel for channel in channels if channel.station.upper() in listed]:
            return InputError(
                f"no channel can be used; {known[0]}, for one: {dropped[str(known[0])]}.",
                remedy="Check the networks in the station list, and [signal] channels and exclude.",
            )
        recorded = sorted({channel.station_name for channel in channels})
        return InputError(
            "the station list and the records have no station in common: the list has "
            f"{few([s.name for s in self.stations])} and the records have {few(recorded)}.",
            file=self.config.stations,
            remedy="Make the codes in the list match those in the records' headers.",
        )


def _within_reach(stations: list[Station]) -> list[Station]:
    """Leave out what a world-wide list holds far from the origin of a map's projection."""
    near, far = [], []
    for station in stations:
        place = station.place
        if place.is_geographic and not math.hypot(place.x_m, place.y_m) < FARTHEST_M:
            far.append(station.name)
        else:
            near.append(station)
    if near and far:
        logger.warning("left out %s: over %.0f km from the grid.", few(far), FARTHEST_M / 1000)
    return near or stations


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

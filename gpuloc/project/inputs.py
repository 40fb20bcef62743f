"""A configuration with everything that it names, each part loaded when first needed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

from gpuloc.config.load import as_config
from gpuloc.config.root import Config
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.records import ChannelId, Coverage
from gpuloc.core.station import Station, positions
from gpuloc.core.times import TravelTimes
from gpuloc.formats.waveforms.archive import IndexedArchive
from gpuloc.imaging.ground import is_underground
from gpuloc.project.network import Network
from gpuloc.project.sources import sort_sources
from gpuloc.project.table_cache import TableCache
from gpuloc.project.travel_times import load_model
from gpuloc.project.volume import SearchVolume
from gpuloc.project.waveforms import Waveforms
from gpuloc.signal.sensors import Selection
from gpuloc.traveltime.models import Profile, VelocityModel

ConfigSource = Config | str | PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Project:
    """The waveforms, the network and the search volume that a job works with."""

    config: Config
    waveforms: Waveforms
    network: Network
    volume: SearchVolume
    threads: int | None = None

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
        config = as_config(config)
        if not isinstance(waveforms, Waveforms):
            waveforms = Waveforms(config.waveforms if waveforms is None else waveforms)
        stations = config.stations if stations is None else stations
        sources = sort_sources(config, stations, waveforms.source)
        if sources.fibres:
            waveforms = replace(waveforms, fibres=sources.fibres, beside_fibres=sources.waveforms)
        else:
            waveforms = replace(waveforms, source=sources.waveforms)
        network = Network(sources.stations, waveforms, config)
        cache = TableCache(config.model.cubes, threads, scheduler)
        volume = SearchVolume(config.grid, config.model, network, cache)
        return cls(config, waveforms, network, volume, threads)

    def with_grid(self, grid: Grid) -> "Project":
        """Return the project on another grid in the same coordinates."""
        return replace(self, volume=self.volume.changed(self.stations, grid))

    def with_stations(self, stations: Sequence[Station]) -> "Project":
        """Return the project with some of its stations; a derived grid follows them."""
        return replace(self, volume=self.volume.changed(stations, self.volume.given_grid))

    def around_records(self) -> "Project":
        """Return the project for the stations that have waveforms.

        Derived limits are drawn round them, and only they need travel times.
        """
        if len(self.matched) == len(self.stations):
            return self
        return replace(self, volume=self.volume.around({station.name for station in self.matched}))

    @cached_property
    def archive(self) -> IndexedArchive:
        """The stored waveforms, each channel in use cut to the time for which it is used."""
        return self.waveforms.archive.narrowed(self.selection.parts)

    @property
    def coverage(self) -> Mapping[ChannelId, Coverage]:
        """What there is of each channel, stored or streamed."""
        return self.waveforms.streamed or self.archive.channels

    @property
    def projection(self) -> Projection:
        return self.volume.projection

    @property
    def stations(self) -> tuple[Station, ...]:
        return self.volume.stations

    @property
    def grid(self) -> Grid:
        return self.volume.grid

    @property
    def times(self) -> TravelTimes:
        return self.volume.times

    @cached_property
    def is_downhole(self) -> bool:
        """Whether the stations spread in depth as no relief does: in wells, or in a mine."""
        return is_underground(positions(list(self.matched)))

    @cached_property
    def model(self) -> VelocityModel:
        return load_model(self.config.model, self.projection)

    @property
    def anisotropic_model(self) -> Profile | None:
        """The model, if it has any of Thomsen's parameters."""
        model = None if self.config.model.nonlinloc else self.model
        return model if isinstance(model, Profile) and model.thomsen is not None else None

    @cached_property
    def selection(self) -> Selection:
        return self.network.choose_channels(self.waveforms, self.stations)

    @property
    def matched(self) -> dict[Station, list[ChannelId]]:
        return self.selection.matched

    @property
    def channels(self) -> list[ChannelId]:
        """Those of all matched stations."""
        return [channel for own in self.matched.values() for channel in own]

"""The volume that is searched: its coordinate system, its grid and its travel times."""

import logging
import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuloc.config.grid import GridConfig
from gpuloc.config.model import ModelConfig
from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.place import Place, Projection
from gpuloc.core.station import Station, positions
from gpuloc.core.times import TravelTimes
from gpuloc.core.units import few, with_unit
from gpuloc.imaging.extent import enclosing_limits, node_spacing
from gpuloc.project.imported_times import imported_grid, stations_with_grids
from gpuloc.project.network import Network
from gpuloc.project.table_cache import TableCache
from gpuloc.project.travel_times import ModelTimes, adjusted_times, model_times

logger = logging.getLogger(__name__)

FARTHEST_M = 2_000_000.0
"""A grid this far from every station is a mistake in the coordinates."""
_DEEPEST_M = 800_000.0
_HIGH_SHARE = 0.15
"""Of the grid's height: what may lie above every station with no warning."""
_OUTLYING = 20
"""Times the usual distance of a station from the middle of the network."""


@dataclass(frozen=True, eq=False)
class SearchVolume:
    """A grid with a network placed around it. What is not given is derived when first needed."""

    limits: GridConfig
    model: ModelConfig
    network: Network
    cache: TableCache
    given_projection: Projection | None = None
    given_grid: Grid | None = None
    given_stations: tuple[Station, ...] | None = None
    needed: Collection[str] | None = None
    """The names of the only stations that travel times must be solved for."""

    @cached_property
    def imported(self) -> tuple[Grid, Projection] | None:
        """The grid and projection that come with NonLinLoc's time grids."""
        return imported_grid(self.model.nonlinloc) if self.model.nonlinloc else None

    @cached_property
    def projection(self) -> Projection:
        if self.imported:
            return self.imported[1]
        return self.given_projection or choose_projection(self.limits, self.network.stations)

    @cached_property
    def stations(self) -> tuple[Station, ...]:
        listed = self.given_stations or self.network.stations
        if self.model.nonlinloc:
            return _placed(stations_with_grids(self.model.nonlinloc, listed), self.projection)
        placed = _placed(listed, self.projection)
        is_centred = self.given_grid or (self.limits.latitude and self.limits.longitude)
        return _within_reach(placed) if is_centred else placed

    @cached_property
    def grid(self) -> Grid:
        default = self.imported[0] if self.imported else None
        return self.given_grid or choose_grid(self.limits, self.projection, self.stations, default)

    @cached_property
    def model_times(self) -> ModelTimes:
        """The times of the model alone, with no curves, delays or corrections."""
        where = self.grid, self.projection, self.stations
        return model_times(self.model, *where, self.cache, self.needed)

    @cached_property
    def times(self) -> TravelTimes:
        return adjusted_times(self.model, self.model_times, self.projection)

    def changed(self, stations: Sequence[Station], grid: Grid | None) -> "SearchVolume":
        """Return another volume in the same coordinates. [model] cubes is not its store."""
        return replace(
            self,
            model=self.model.model_copy(update={"cubes": None}),
            cache=replace(self.cache, named_file=None),
            given_projection=self.projection,
            given_grid=grid,
            given_stations=tuple(stations),
        )

    def around(self, names: Collection[str]) -> "SearchVolume":
        """Return the volume whose derived limits are drawn round some of the stations."""
        given = self.limits
        limits = given.x_m or given.longitude, given.y_m or given.latitude, given.depth_m
        if all(limits) or self.imported or len(names) == 1:
            return replace(self, needed=names)
        named = [station for station in self.network.stations if station.name in names]
        projection = choose_projection(given, named)
        grid = choose_grid(given, projection, _placed(named, projection), None)
        return replace(self, needed=names, given_projection=projection, given_grid=grid)


def _placed(stations: Sequence[Station], projection: Projection) -> tuple[Station, ...]:
    if not projection.is_geographic:
        return tuple(stations)
    with np.errstate(invalid="ignore"):  # The projection does not reach round the globe.
        return tuple(replace(s, place=projection.complete(s.place)) for s in stations)


def _within_reach(stations: tuple[Station, ...]) -> tuple[Station, ...]:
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
    return tuple(near) or stations


def choose_projection(config: GridConfig, stations: Sequence[Station]) -> Projection:
    """Return a projection centred on the grid, or on the stations if it has no limits."""
    geographic = stations[0].place.is_geographic
    if geographic and (config.x_m or config.y_m):
        raise InputError(
            "it has x or y limits, but the stations have latitudes and longitudes.",
            place="[grid]",
            remedy="Give the limits as latitude and longitude.",
        )
    if not geographic and (config.latitude or config.longitude):
        raise InputError(
            "it has latitude or longitude limits, but the stations are in local coordinates.",
            place="[grid]",
            remedy="Give the limits as x_m and y_m.",
        )
    if config.latitude and config.longitude:
        return Projection.centred(sum(config.latitude) / 2, sum(_eastwards(config.longitude)) / 2)
    return Projection.around(station.place for station in stations)


def choose_grid(
    config: GridConfig, projection: Projection, stations: Sequence[Station], default: Grid | None
) -> Grid:
    """Return the configured grid. What it leaves out is the default's, or suits the stations."""
    if default and config == GridConfig():
        return default
    stations_m = positions(stations)
    derived = enclosing_limits(stations_m, is_geographic=projection.is_geographic)
    limits = np.c_[default.low_m, default.high_m] if default else derived
    given = [config.x_m, config.y_m, config.depth_m]
    if config.latitude or config.longitude:
        box = _projected_box(config, projection, projection.place(limits.mean(axis=1)))
        given[:2] = box[0] if config.longitude else None, box[1] if config.latitude else None
    if not all(given) and not np.ptp(stations_m, axis=0).any():
        raise InputError(
            "it cannot be derived, because all stations are in one place.",
            place="[grid]",
            remedy="Check the station list, or give the grid's limits.",
        )
    if not default and not all(given[:2]):
        _warn_of_outlier(stations)
    for axis, pair in enumerate(given):
        limits[axis] = pair or limits[axis]
    outside_m = np.linalg.norm(stations_m - np.clip(stations_m, *limits.T), axis=1)
    if not np.any(outside_m < FARTHEST_M):
        raise InputError(
            f"no station is within {FARTHEST_M / 1000:.0f} km of it.",
            place="[grid]",
            remedy="Check the signs and units of its limits and of the stations' coordinates.",
        )
    _check_units_and_signs(config, limits, stations_m)
    spacing_m = config.spacing_m or (
        default.spacing_m if default else node_spacing(limits, stations_m)
    )
    return Grid.spanning(limits[:, 0], limits[:, 1], spacing_m)


def _warn_of_outlier(stations: Sequence[Station]) -> None:
    stations_m = positions(stations)
    away_m = np.linalg.norm(stations_m - np.median(stations_m, axis=0), axis=1)
    if away_m.max() > _OUTLYING * np.median(away_m) > 0:
        logger.warning(
            "%s is %s from most stations, and makes the derived grid wide and coarse. Check its "
            "position, or give the limits of [grid].",
            stations[int(away_m.argmax())].name,
            with_unit(away_m.max(), "m"),
        )


def _check_units_and_signs(config: GridConfig, limits: FloatArray, stations_m: FloatArray) -> None:
    """Catch metres given as kilometres, and elevations given as depths."""
    remedy = "Keys that end in _km are in kilometres, and those in _m in metres."
    if config.depth_m and config.depth_m[1] > _DEEPEST_M:
        raise InputError(
            f"its bottom, {with_unit(config.depth_m[1], 'm')} down, is below any earthquake.",
            place="[grid]",
            remedy=remedy,
        )
    extent_m = np.ptp(limits, axis=1)
    if config.spacing_m and extent_m.any() and np.min(config.spacing_m) > extent_m.max():
        raise InputError(
            f"its spacing, {with_unit(float(np.min(config.spacing_m)), 'm')}, is more than its "
            f"longest side, {with_unit(extent_m.max(), 'm')}.",
            place="[grid]",
            remedy=remedy,
        )
    has_no_ground = config.topography is False or stations_m[:, 2].min() > 0
    above_m = stations_m[:, 2].min() - limits[2, 0]
    if config.depth_m and np.mean(config.depth_m) < min(0, stations_m[:, 2].min()):
        logger.warning(
            "[grid]: most of it is above the highest station. Depth is positive down from sea "
            "level: check its sign, and the stations' elevations."
        )
    elif (
        has_no_ground
        and config.depth_m
        and above_m > max(_HIGH_SHARE * extent_m[2], np.ptp(stations_m[:, 2]))
    ):
        logger.warning(
            "[grid]: its top is %s above the highest station. An event below the stations fits "
            "its mirror image there as well. Unless events can be there, start depth_km at %.4g.",
            with_unit(above_m, "m"),
            stations_m[:, 2].min() / 1000,
        )


def _eastwards(longitude: tuple[float, float]) -> tuple[float, float]:
    return longitude[0], longitude[0] + (longitude[1] - longitude[0]) % 360


def _projected_box(
    config: GridConfig, projection: Projection, middle: Place
) -> list[tuple[float, float]]:
    """Return the x and y limits of the rectangle that holds a range of degrees."""
    latitude = np.linspace(*config.latitude or (middle.latitude,) * 2, 9)
    longitude = np.linspace(*_eastwards(config.longitude or (middle.longitude,) * 2), 9)
    xy: tuple[FloatArray, ...] = projection.to_xy(*np.meshgrid(latitude, longitude))
    return [(float(axis.min()), float(axis.max())) for axis in xy]

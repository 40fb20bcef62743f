"""What the jobs that start from picks share: the stations picked, and grids to search."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.grid import Grid
from gpuloc.core.station import positions
from gpuloc.core.units import with_unit
from gpuloc.picks.matching import StationNames, name_events
from gpuloc.project.inputs import Project
from gpuloc.project.volume import FARTHEST_M

logger = logging.getLogger(__name__)

_MARGIN_SHARE = 0.25
"""Of `station_distance_m`: how far events have room to move."""
_CELLS_ALONG = 100


def station_names(events: Iterable[Event]) -> set[str]:
    return {pick.station for event in events for pick in event.picks}


def with_named_stations(project: Project, names: set[str]) -> Project:
    """Return the project without the stations that no name means, to spare their cubes."""
    index = StationNames(project.stations)
    named = {station.name for name in names for station in index.candidates(name)}
    if not named:
        raise InputError(
            f"the picks name none of its stations: it has {project.stations[0].name}, "
            f"for one, and they have {min(names)}.",
            file=project.config.stations,
            remedy="Make the codes in the list match those of the picks.",
        )
    return project.with_stations([s for s in project.stations if s.name in named])


def in_frame(project: Project, events: Sequence[Event]) -> list[Event]:
    """Return events with x and y in the project's coordinates. An unusable place is dropped."""
    stations_m = positions(project.stations)
    placed, astray = [], []
    for event in events:
        place = event.place and project.projection.complete(event.place)
        if place and not np.linalg.norm(stations_m[0] - place.xyz) < 5 * FARTHEST_M:
            place = None
            astray.append(event.id)
        placed.append(replace(event, place=place))
    if astray:
        cause = "the place given is far from the stations, or in other coordinates"
        logger.warning("%s, and is not used: %s", cause, name_events(astray))
    return placed


def station_distance_m(project: Project, points_m: FloatArray) -> float:
    """Return the usual distance from an event to its fourth nearest station."""
    from scipy.spatial import KDTree

    stations_m = positions(project.stations)
    distance_m, _ = KDTree(stations_m).query(points_m, k=[min(4, len(stations_m))])
    return float(np.median(distance_m)) or 1.0


def around_events(project: Project, points_m: FloatArray) -> Project:
    """Return the project on a grid that holds some events with room to spare.

    It goes no higher than the highest station or event. Ready-made time grids keep their own.
    """
    if project.volume.imported:
        return project
    stations_m = positions(project.stations)
    margin_m = _MARGIN_SHARE * station_distance_m(project, points_m)
    low_m, high_m = points_m.min(axis=0) - margin_m, points_m.max(axis=0) + margin_m
    low_m[2] = max(low_m[2], min(stations_m[:, 2].min(), points_m[:, 2].min()))
    return project.with_grid(Grid.spanning(low_m, high_m, (high_m - low_m).max() / _CELLS_ALONG))


def at_depth(grid: Grid, depth_m: float, setting: str) -> Grid:
    """Return a grid's one plane at the depth that a setting gives."""
    top_m, bottom_m = grid.low_m[2], grid.high_m[2]
    if not top_m <= depth_m <= bottom_m:
        ends = with_unit((top_m, bottom_m), "m", " to ")
        raise InputError(
            f"{with_unit(depth_m, 'm')} is outside the grid, which runs from {ends}.",
            place=setting,
            remedy="Change it, or the depths in [grid].",
        )
    return replace(grid, origin_m=(*grid.origin_m[:2], depth_m), shape=(*grid.shape[:2], 1))

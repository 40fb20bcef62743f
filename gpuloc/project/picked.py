"""What the jobs that start from picks share: the stations picked, and grids to search."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event, Pick
from gpuloc.core.grid import Grid
from gpuloc.core.station import EPOCH_SLACK_NS, Station, positions, station_at
from gpuloc.core.units import few, with_unit
from gpuloc.picks.matching import StationNames, name_events
from gpuloc.project.inputs import Project
from gpuloc.project.volume import FARTHEST_M

logger = logging.getLogger(__name__)

_MARGIN_SHARE = 0.25
"""Of `station_distance_m`: how far events have room to move."""
_CELLS_ALONG = 100


def station_names(events: Iterable[Event]) -> dict[str, list[Pick]]:
    """Return the names that picks give to stations, each with its picks."""
    picks = defaultdict(list)
    for pick in (pick for event in events for pick in event.picks):
        picks[pick.station].append(pick)
    return dict(picks)


def with_named_stations(project: Project, names: Mapping[str, Sequence[Pick]]) -> Project:
    """Return the project with only the stations named, where they stood at their picks' times.

    A position whose waveforms are in use is kept too, and wins where a pick names no channel.
    """
    recorded = set(project.network.stations) if project.waveforms.span_ns else set()
    listed = {
        name: sorted(own, key=lambda station: station not in recorded)
        for name, own in project.network.listed.items()
    }
    index = StationNames([own[0] for own in listed.values()])
    named, closed = set[Station](), set()
    for name, picks in names.items():
        candidates = [listed[station.name] for station in index.candidates(name)]
        for own in [each for each in candidates if _was_open(each, picks)] or candidates:
            named.update(recorded.intersection(own) or ([] if picks else own))
            for pick in picks:
                named.add(found := station_at(own, pick.time_ns, pick.channel))
                if found.away_ns(pick.time_ns, pick.time_ns) > EPOCH_SLACK_NS:
                    closed.add(found.name)
    if closed:
        cause = "no epoch holds some of the picks, so the nearest in time is used"
        logger.warning("%s: %s.", few(sorted(closed)), cause)
    if not named:
        raise InputError(
            f"the picks name none of its stations: it has {next(iter(listed))}, "
            f"for one, and they have {min(names)}.",
            file=listed_in if isinstance(listed_in := project.config.stations, Path) else None,
            remedy="Make the codes in the list match those of the picks.",
        )
    return project.with_stations([s for own in listed.values() for s in own if s in named])


def _was_open(namesakes: Sequence[Station], picks: Sequence[Pick]) -> bool:
    """Tell a station from one that had its code in another network, at another time."""
    return any(not s.away_ns(pick.time_ns, pick.time_ns) for pick in picks for s in namesakes)


def in_coordinates(project: Project, events: Sequence[Event]) -> list[Event]:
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

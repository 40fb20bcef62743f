"""Shots: events whose positions are known, and whose origin times are not."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.line import Line
from gpuloc.core.station import positions
from gpuloc.core.time import NS_PER_S, format_time, to_ns
from gpuloc.core.times import TravelTimes
from gpuloc.core.units import few
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.picks.arrivals import first_pick_ns
from gpuloc.picks.hypocentres import UNKNOWNS
from gpuloc.picks.locator import LEAST_STATIONS, Matched
from gpuloc.pipeline.orienting import ShotOrientation
from gpuloc.project.inputs import Project
from gpuloc.project.picked import in_coordinates

logger = logging.getLogger(__name__)

_LATEST_S = 2.0
"""How far a shot's stated time may be from its origin, beyond what its rounding explains."""


def read_shots(project: Project, source: Any) -> list[Event]:
    """Return a catalogue of shots in the project's coordinates."""
    shots = in_coordinates(project, read_catalog(source))
    if unplaced := [shot.id for shot in shots if not shot.place or np.isnan(shot.place.xyz).any()]:
        raise InputError(
            f"a shot needs a position, and {few(unplaced)} has none.",
            file=_named(source),
            remedy="Give its depth, and its coordinates in the way that the station list does.",
        )
    if not shots:
        raise InputError("it holds no shots.", file=_named(source))
    return shots


def pair_shots(
    shots: Sequence[Event], events: Sequence[Event], matched: Sequence[Matched], times: TravelTimes
) -> dict[Event, Event]:
    """Return the shot of each picked event that is one: that of its id, or else of its time."""
    picked = {event: own for event, own in zip(events, matched, strict=True) if is_usable(own)}
    by_id = {event.id: event for event in picked}
    paired = {by_id[shot.id]: shot for shot in shots if shot.id in by_id}
    unpaired = []
    for shot in (shot for shot in shots if shot.id not in by_id):
        others = {event: picks for event, picks in picked.items() if event not in paired}
        if event := _at_its_time(shot, others, times):
            paired[event] = shot
        else:
            unpaired.append(shot.id)
    if shots and not paired:
        raise InputError(
            f"no picked event has the id or the time of a shot, such as {shots[0].id} at "
            f"{format_time(shots[0].time_ns)}.",
            remedy="Check that the shots' times are UTC, and that the picks cover them.",
        )
    if unpaired:
        logger.warning("no well-picked event has the id or the time of %s.", few(unpaired))
    return dict(sorted(paired.items(), key=lambda pair: pair[1].time_ns))


def is_usable(picks: Matched) -> bool:
    """Tell whether an event has more picks than a hypocentre uses up, at enough stations."""
    used = [pick for pick in picks.values() if pick.weight]
    return len(used) > UNKNOWNS and len({pick.station for pick in used}) >= LEAST_STATIONS


def shot_errors(
    project: Project,
    shots: Sequence[Event],
    origins_ns: Sequence[int],
    located_m: FloatArray,
    orientation: ShotOrientation | None,
) -> list[dict[str, Any]]:
    """Return a row for each shot, given where travel times put it when it is left out.

    Beside a line of sensors, its azimuth comes from its motion. Failing that, the error is only
    that of its offset and its depth.
    """
    line, rows = Line.through(positions(project.stations)), []
    for number, (shot, found_m) in enumerate(zip(shots, located_m, strict=True)):
        assert shot.place is not None
        turned_m = orientation.left_out(number, found_m) if orientation else None
        miss_m = (found_m if turned_m is None else turned_m) - shot.place.xyz
        figures_m = {
            "error_m": np.linalg.norm(miss_m),
            **dict(zip(("error_x_m", "error_y_m", "error_depth_m"), miss_m, strict=True)),
            **dict(zip(("x_m", "y_m", "depth_m"), shot.place.xyz, strict=True)),
        }
        rows.append(
            {
                "shot": shot.id,
                "time": format_time(round(origins_ns[number], -3)),
                **{name: round(float(value), 3) for name, value in figures_m.items()},
                "flags": "no_azimuth" if line and turned_m is None else "",
            }
        )
    return rows


def fit_origin(times: TravelTimes, point_m: FloatArray, picks: Matched) -> tuple[int, float]:
    """Return the origin time of a source at a point, and the median size of its residuals."""
    start_ns = first_pick_ns(picks)
    arrivals_s = np.array([(pick.time_ns - start_ns) / NS_PER_S for pick in picks.values()])
    origins_s = arrivals_s - times.at(point_m[None])[0, list(picks)]
    origin_s = float(np.median(origins_s))
    return start_ns + to_ns(origin_s), float(np.median(np.abs(origins_s - origin_s)))


def _at_its_time(shot: Event, picked: Mapping[Event, Matched], times: TravelTimes) -> Event | None:
    """Return the event that is nearest to a shot in time.

    A whole second or minute may have been rounded or cut. Of the events that it can stand for, the
    one that fits the shot's position best is taken.
    """
    assert shot.place is not None
    unit_s = next((unit for unit in (60, 1) if shot.time_ns % (unit * NS_PER_S) == 0), 0)
    reach_s = unit_s + _LATEST_S + 2 * float(times.at(shot.place.xyz[None]).max())
    ranks = {}
    for event, picks in picked.items():
        if abs(event.time_ns - shot.time_ns) <= to_ns(reach_s):
            origin_ns, misfit_s = fit_origin(times, shot.place.xyz, picks)
            later_s = (origin_ns - shot.time_ns) / NS_PER_S
            if (gap_s := max(-unit_s / 2 - later_s, later_s - unit_s, 0)) <= _LATEST_S:
                ranks[event] = gap_s, misfit_s
    return min(ranks, key=ranks.__getitem__, default=None)


def _named(source: Any) -> Any:
    return "the shots" if hasattr(source, "resource_id") else source

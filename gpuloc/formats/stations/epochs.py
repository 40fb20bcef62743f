"""From the epochs and channels of a station list to one position for each station."""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from gpuloc.core.errors import InputError
from gpuloc.core.place import Place
from gpuloc.core.station import Station
from gpuloc.core.time import format_time
from gpuloc.formats.tabular.places import METRES_PER_DEGREE

SAME_PLACE_M = 5.0
"""Metadata are often rounded differently from one epoch or channel to the next."""

_INSTRUMENTS = "HPLN"
"""Seismometers, geophones, low-gain seismometers and accelerometers, the likeliest used first."""

logger = logging.getLogger(__name__)


class Epoch(NamedTuple):
    """Where a station, or one of its channels, was for a time."""

    station: Station
    location: str = ""
    channel: str = ""
    start_ns: float = -math.inf
    end_ns: float = math.inf
    line: int = 0


def choose_epochs(
    epochs: Sequence[Epoch], span_ns: tuple[int, int] | None, name: str
) -> list[Station]:
    """Return each station as it was for most of a span, or else as it was last."""
    start, end = span_ns or (-math.inf, math.inf)
    by_station: dict[str, list[Epoch]] = defaultdict(list)
    for epoch in epochs:
        if epoch.start_ns <= end and epoch.end_ns > start:
            by_station[epoch.station.name.upper()].append(epoch)
    closed = sorted({epoch.station.name.upper() for epoch in epochs} - by_station.keys())
    if closed and span_ns:
        when = f"from {format_time(span_ns[0])} to {format_time(span_ns[1])}"
        if not by_station:
            raise InputError(f"no station is open {when}.", file=name, remedy="Check its dates.")
        logger.warning("%s: left out, having no epoch %s: %s.", name, when, ", ".join(closed))
    return [_choose(found, span_ns, name) for found in by_station.values()]


def _choose(epochs: Sequence[Epoch], span_ns: tuple[int, int] | None, name: str) -> Station:
    def rank(epoch: Epoch) -> tuple[bool, float, int, str]:
        instrument = _INSTRUMENTS.find(epoch.channel[1:2]) % 5
        if span_ns:
            covered = min(epoch.end_ns, span_ns[1]) - max(epoch.start_ns, span_ns[0])
        else:
            covered = epoch.end_ns
        return instrument == len(_INSTRUMENTS), -covered, instrument, epoch.location

    best, *others = ranked = sorted(epochs, key=rank)
    for other in others:
        apart_m = _distance_m(best.station.place, other.station.place)
        if other[1:5] == best[1:5] and other.line and _differ(best.station, other.station):
            raise InputError(
                f"{best.station.name} is also on line {best.line}, with other values.",
                file=name,
                place=f"line {other.line}",
                remedy="Keep one row, or give each sensor a code of its own.",
            )
        if apart_m > SAME_PLACE_M and rank(other)[0] == rank(best)[0]:
            logger.warning("%s: %s", name, _explain(best, other, apart_m))
            break
    orientations = {
        channel: angles
        for epoch in reversed(ranked)
        for channel, angles in epoch.station.orientations.items()
    }
    return replace(best.station, orientations=dict(sorted(orientations.items())))


def _differ(one: Station, other: Station) -> bool:
    is_apart = _distance_m(one.place, other.place) > 0
    return is_apart or (one.group, one.delays_s) != (other.group, other.delays_s)


def _explain(best: Epoch, other: Epoch, apart_m: float) -> str:
    station = best.station.name
    if other.end_ns <= best.start_ns or best.end_ns <= other.start_ns:
        side = "after" if best.start_ns > other.start_ns else "before"
        when = format_time(int(max(best.start_ns, other.start_ns)))
        return (
            f"{station} moved {apart_m:.0f} m at {when}. Its position {side} that is used "
            "throughout; process the records on each side apart."
        )
    return (
        f"{station} has sensors {apart_m:.0f} m apart. That of {best.location}.{best.channel} "
        f"is used, not {other.location}.{other.channel}; list only the sensor that you want."
    )


def _distance_m(one: Place, other: Place) -> float:
    east_m, north_m = other.x_m - one.x_m, other.y_m - one.y_m
    if one.is_geographic:
        east = (other.longitude - one.longitude + 180) % 360 - 180
        east_m = east * math.cos(math.radians(one.latitude)) * METRES_PER_DEGREE
        north_m = (other.latitude - one.latitude) * METRES_PER_DEGREE
    return math.hypot(east_m, north_m, other.depth_m - one.depth_m)

"""The wells and cables of a finished run, as lines to draw."""

import logging
from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.cable import cables
from gpuloc.core.errors import InputError
from gpuloc.core.line import SLENDER, Line
from gpuloc.core.station import Station, positions
from gpuloc.formats.stations.surveys import read_surveys
from gpuloc.runtime.manifest import RunRecord

logger = logging.getLogger(__name__)

_POINTS = 200


def well_paths(record: RunRecord) -> list[FloatArray]:
    """Return points (n, 3) along each surveyed well, cable and other string of sensors."""
    surveyed = {}
    try:
        wells = read_surveys(record.config.surveys) if record.config.surveys else {}
    except InputError as error:
        logger.warning("the surveys are left out of the report: %s", error)
        wells = {}
    for name, well in wells.items():
        places = well.places(np.linspace(0, well.measured_m[-1], _POINTS))
        surveyed[name] = np.array([record.projection.complete(place).xyz for place in places])
    others = [each for each in record.stations if not each.group or each.group not in surveyed]
    return [*surveyed.values(), *_strings(others)]


def _strings(stations: Sequence[Station]) -> Iterator[FloatArray]:
    """Yield cables, and steep lines of stations that share a group or a place on the map."""
    yield from (positions(stations)[own] for own in cables(stations))
    groups = defaultdict(list)
    for station, xy_m in zip(stations, positions(stations)[:, :2].round(3).tolist(), strict=True):
        if station.cable_m is None:
            groups[station.group or tuple(xy_m)].append(station)
    for points_m in (positions(own) for own in groups.values() if len(own) > 1):
        if (line := Line.through(points_m, SLENDER)) and abs(line.axis[2]) > 0.7:
            yield points_m[np.argsort(line.along_m(points_m))]

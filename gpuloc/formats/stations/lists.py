"""Station lists in any of their forms, told apart by their contents."""

import logging
import math
import os
import re
from collections import defaultdict
from typing import TYPE_CHECKING

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.place import Place
from gpuloc.core.spans import ALWAYS
from gpuloc.core.station import ChannelEpoch, Station
from gpuloc.core.units import few
from gpuloc.formats.stations import lines as station_lines
from gpuloc.formats.stations import stationxml
from gpuloc.formats.stations.epochs import SAME_PLACE_M, Listing, gather_stations
from gpuloc.formats.stations.surveys import MEASURED_DEPTH, Wells, surveyed_places
from gpuloc.formats.tabular.cells import DURATION, LENGTH, is_missing, words
from gpuloc.formats.tabular.frames import FRAME, is_frame
from gpuloc.formats.tabular.places import (
    HIGHEST_M,
    PLACE_COLUMNS,
    read_places,
    refuse_unclear_vertical,
)
from gpuloc.formats.tabular.table import Columns, Table, read_table
from gpuloc.formats.text import read_text
from gpuloc.formats.times import day_comes_first, parse_time

if TYPE_CHECKING:
    from obspy import Inventory

MAX_STATIONS = 100_000

STATION_COLUMNS: Columns = {
    "station": (
        *("station_code", "sta", "stn", "kstnm", "code", "station_id", "station_name"),
        *("name", "receiver", "receiver_id", "sensor", "sensor_id", "id", "label", "site"),
    ),
    "network": ("network_code", "net", "knetwk"),
    **PLACE_COLUMNS,
    **{
        key: (*PLACE_COLUMNS[key], f"station_{key}", f"station_{short}", f"sta_{short}")
        for key, short in (("latitude", "lat"), ("longitude", "lon"), ("elevation", "elev"))
    },
    "sensor_depth": ("burial", "burial_depth", "local_depth", "borehole_depth", "stdp"),
    **MEASURED_DEPTH,
    "group": ("well", "patch", "string", "array"),
    **{
        f"{phase}_delay": (f"delay_{phase}", f"{phase}_correction", f"{phase}_corr")
        for phase in "ps"
    },
    "location": ("location_code", "loc"),
    "channel": ("channel_code", "chan", "cha"),
    "azimuth": (),
    "dip": (),
    "start_time": ("start_date", "start", "on_date"),
    "end_time": ("end_date", "end", "off_date"),
}
_QUAKEMIGRATE_HEADER = {"latitude", "longitude", "elevation", "name"}
_SEEMS_USEFUL = re.compile(
    r"elev|depth|height|altit|delay|buri|below|tvd|\b(?:md|z|dep|m?bgl|m?bgs|m?b[sm]l|m?a[sm]+l)\b"
)
"""In the words of a heading."""
_ELEVATIONS_M = (-13_000, HIGHEST_M)
_DEPTHS_M = (-HIGHEST_M, 13_000)
_FAR_YEAR = re.compile(r"(?<![\d,])(?<!:\d\d\.)(?<!\d{3}\.)(?:2[3-9]|[3-9]\d)\d\d(?!\d)")
"""An open epoch ends in a year like 2599 or 9999. The decimals of a second are no year."""

logger = logging.getLogger(__name__)


def read_stations(
    source: "str | os.PathLike[str] | Inventory",
    span_ns: tuple[int, int] | None = None,
    name: str = "",
    wells: Wells | None = None,
) -> list[Station]:
    """Read a table, station metadata, FDSN text, GTSRCE lines, hypoDD's list or an ObsPy inventory.

    A station comes once for each position that it has had: see `gather_stations`. A table may
    place its stations at measured depths in ``wells``.
    """
    if isinstance(source, str | os.PathLike):
        name, listings = str(source), _read_listings(source, wells or {})
    elif is_frame(source):
        name, listings = str(FRAME), _from_table(read_table(source, STATION_COLUMNS), wells or {})
    elif hasattr(source, "networks"):
        name = name or "the inventory"
        listings = stationxml.from_obspy(source, name)
    else:
        kind = type(source).__name__
        raise InputError(f"stations are a path, a DataFrame or an ObsPy Inventory, not {kind}.")
    if not listings:
        raise InputError("no stations are listed.", file=name, remedy="Add one to a row.")
    count = len({listing.station.name for listing in listings})
    if count > MAX_STATIONS:
        raise InputError(f"{count:,} stations are over the limit of {MAX_STATIONS:,}.", file=name)
    return gather_stations(listings, span_ns, name)


def _read_listings(path: str | os.PathLike[str], wells: Wells) -> list[Listing]:
    if stationxml.is_stationxml(path):
        return stationxml.from_obspy(stationxml.open_inventory(path), str(path))
    text = read_text(path)
    if listed := station_lines.read_gtsrce(text, path) or station_lines.read_hypodd(text, path):
        return listed
    return _from_table(read_table(path, STATION_COLUMNS, text), wells)


def station_places(table: Table, wells: Wells) -> list[Place | None]:
    """Return each row's position, or None where it has none. A measured depth comes first."""
    surveyed = _surveyed(table, wells)
    if surveyed and not any(key in table for key in ("x", "y", "latitude", "longitude")):
        return [surveyed.get(row) for row in range(len(table))]
    if "x" not in table and "y" not in table:
        table.require("latitude", "longitude")
    _check_unknown_columns(table)
    depths_m = _depths_m(table, math.nan if surveyed else None)
    if "latitude" in table and len(table):
        _check_depths(table, np.nan_to_num(depths_m))
    listed = read_places(table, depths_m)
    listed = [place if place and not math.isnan(place.depth_m) else None for place in listed]
    places = [surveyed.get(row, place) for row, place in enumerate(listed)]
    if surveyed and len({place.is_geographic for place in places if place}) > 1:
        cause = "of this table and the surveys, one has latitudes and the other x and y."
        raise table.error(cause, remedy="Use one kind of coordinates in both.")
    return places


def _surveyed(table: Table, wells: Wells) -> dict[int, Place]:
    """Return the places of the rows that have measured depths, or say why those are not used."""
    if "measured_depth" not in table:
        return {}
    if wells:
        return surveyed_places(table, wells)
    if "depth" not in table and "sensor_depth" not in table:
        doubt = table.error(
            f"{table.label('measured_depth')} is not used without the wells' surveys.",
            remedy='Add a line such as surveys = "surveys.csv" to the configuration. If the wells '
            "are vertical, name the column sensor_depth_m.",
        )
        if "elevation" not in table:
            raise doubt
        logger.warning("%s", doubt)
    return {}


def _from_table(table: Table, wells: Wells) -> list[Listing]:
    table.require("station")
    places = station_places(table, wells)
    networks, codes = table.texts("network", ""), table.texts("station")
    groups = table.texts("group", "")
    delays = {p: table.quantities(f"{p.lower()}_delay", DURATION, math.nan) for p in "PS"}
    locations, channels = table.texts("location", ""), table.texts("channel", "")
    angles = np.column_stack([table.numbers(key, math.nan) for key in ("azimuth", "dip")]).tolist()
    starts, ends = (
        _instants(table, "start_time", ALWAYS[0]),
        _instants(table, "end_time", ALWAYS[1]),
    )
    listings = []
    for row, place in enumerate(places):
        if place is None:
            raise table.error(f"{codes[row]} has no position.", row, "Fill it in.")
        network, code = networks[row], codes[row]
        if not network and (dotted := re.fullmatch(r"(?!\d+\.)(\w{1,2})\.([^.]+)", code)):
            network, code = dotted.groups()
        is_oriented = channels[row] and not np.isnan(angles[row]).any()
        station = Station(
            network=network,
            code=code,
            place=place,
            group=groups[row],
            delays_s={p: float(d[row]) for p, d in delays.items() if not math.isnan(d[row])},
            orientations={channels[row]: tuple(angles[row])} if is_oriented else {},
        )
        sensor = (locations[row].strip("- "), channels[row]) if channels[row] else ("", "")
        epoch = ChannelEpoch(*sensor, starts[row], ends[row])
        listings.append(Listing(station, epoch, table.line(row)))
    return listings


def _check_unknown_columns(table: Table) -> None:
    """Speak up about a column that seems to matter, but has none of the known names."""
    for label in table.others():
        if not _SEEMS_USEFUL.search(" ".join(words(label))):
            continue
        remedy = "Name it elevation_m, depth_m, sensor_depth_m, p_delay_s or s_delay_s to use it."
        if "elevation" not in table and "depth" not in table and "delay" not in label.lower():
            raise table.error(f"the meaning of {label!r} is not known.", remedy=remedy)
        logger.warning("%s: the column %r is not used. %s", table.path, label, remedy)


def _depths_m(table: Table, blank: float | None) -> FloatArray:
    """Return depths below sea level. Beside an elevation, a depth is below the ground."""
    refuse_unclear_vertical(table)
    is_fdsn = {"network", "station", "starttime", "endtime"} <= {h.lower() for h in table.header}
    unit = "m" if is_fdsn else ""
    below = "sensor_depth" if "sensor_depth" in table else "depth"
    if "depth" in table and "sensor_depth" in table:
        unused = table.label("depth" if "elevation" in table else "sensor_depth")
        logger.warning("%s: of its two depths, %s is not used.", table.path, unused)
    if "elevation" not in table:
        if "depth" in table:
            return table.quantities("depth", LENGTH, blank, unit=unit, plausible=_DEPTHS_M)
        logger.warning("%s: no elevations, so the ground is taken to be at sea level.", table.path)
        return table.quantities(below, LENGTH, 0.0, plausible=_DEPTHS_M)
    elevations_m = table.quantities(
        "elevation", LENGTH, blank, unit=unit or _quakemigrate_unit(table), plausible=_ELEVATIONS_M
    )
    buried_m = table.quantities(below, LENGTH, 0.0, unit=unit, plausible=_DEPTHS_M)
    if is_fdsn and "channel" in table:
        buried_m = _fdsn_burials_m(table, elevations_m, buried_m)
    elif below == "depth" and buried_m.any():
        if np.allclose(buried_m, -elevations_m):
            return buried_m
        logger.warning(
            "%s: %s is read as the sensor's depth below the ground at %s. If that is meant, "
            "name it sensor_depth_m; if not, keep one of the two.",
            table.path,
            table.label("depth"),
            table.label("elevation"),
        )
    return buried_m - elevations_m


def _fdsn_burials_m(table: Table, elevations_m: FloatArray, depths_m: FloatArray) -> FloatArray:
    """Return how far each channel is below its elevation.

    Some data centres give the sensor's elevation, and others the ground's. A station with
    sensors at several depths shows which.
    """
    by_station = defaultdict(list)
    for row, codes in enumerate(zip(table.texts("network"), table.texts("station"), strict=True)):
        by_station[".".join(codes)].append(row)
    is_placeholder = np.abs(depths_m) > stationxml.DEEPEST_BOREHOLE_M
    if named := [name for name, rows in by_station.items() if is_placeholder[rows].any()]:
        logger.warning("%s: %s: %s.", table.path, few(named), stationxml.NO_DEPTH)
    depths_m = np.where(is_placeholder, 0, depths_m)
    burials_m, unclear = depths_m.copy(), []
    for name, rows in by_station.items():
        own_m, tolerance_m = depths_m[rows], np.ptp(depths_m[rows]) / 2
        if np.ptp(elevations_m[rows] + own_m) < tolerance_m:
            burials_m[rows] = 0
        elif own_m.max() > SAME_PLACE_M and np.ptp(elevations_m[rows]) >= tolerance_m:
            unclear.append(name)
    if unclear:
        logger.warning(
            "%s: Depth is taken off Elevation at %s. If Elevation is already the sensor's, "
            "set Depth to 0, or use StationXML, which tells.",
            table.path,
            few(unclear),
        )
    return burials_m


def _check_depths(table: Table, depths_m: FloatArray) -> None:
    highest, lowest = int(depths_m.argmin()), int(depths_m.argmax())
    if -depths_m[highest] > HIGHEST_M:
        cause = f"{-depths_m[highest]:g} m is above any mountain."
        raise table.error(cause, highest, "Check its unit.")
    if depths_m[lowest] > stationxml.DEEPEST_BOREHOLE_M:
        message = "%s, line %d: %g m down is below any borehole. Check its value and unit."
        logger.warning(message, table.path, table.line(lowest), depths_m[lowest])


def _quakemigrate_unit(table: Table) -> str:
    """Return km for QuakeMigrate's station file, unless its elevations can only be metres."""
    if {label.lower() for label in table.header if label} != _QUAKEMIGRATE_HEADER:
        return ""
    if not 0 < np.abs(table.numbers("elevation")).max(initial=0) <= HIGHEST_M / 1000:
        return ""
    logger.warning(
        "%s: Elevation names no unit. Read as km, as is usual in QuakeMigrate's station file; "
        "name it elevation_m if it is in metres.",
        table.path,
    )
    return "km"


def _instants(table: Table, key: str, default: int) -> list[int]:
    texts = table.texts(key, "")
    day_first = day_comes_first(texts)
    found = []
    for row, text in enumerate(texts):
        is_open = is_missing(text) or _FAR_YEAR.search(text)
        try:
            found.append(default if is_open else parse_time(text, day_first=day_first))
        except InputError as error:
            raise table.error(str(error), row) from error
    return found

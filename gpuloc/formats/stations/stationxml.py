"""StationXML, SeisComP XML, dataless SEED and RESP files, through ObsPy."""

import io
import logging
import os
import re
import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gpuloc.core.errors import InputError
from gpuloc.core.spans import ALWAYS
from gpuloc.core.station import ChannelEpoch, Station
from gpuloc.core.units import few
from gpuloc.formats.finding import find_files
from gpuloc.formats.stations.epochs import Listing, distance_m
from gpuloc.formats.tabular.places import HIGHEST_M, geographic
from gpuloc.formats.text import is_xml, plain_xml, read_bytes

if TYPE_CHECKING:
    from obspy import Inventory

DEEPEST_BOREHOLE_M = 12_262
NO_DEPTH = "the depth given fits no borehole, so the sensor is put at its elevation"

_DATALESS = re.compile(rb"\d{6}V[ *]")
_RESP = re.compile(rb"(?m)^B05[02]F\d\d\s")
_START_BYTES = 4000
_FAR_FROM_STATION_M = 10_000

logger = logging.getLogger(__name__)


class _OtherXml(InputError):
    """Sound XML that holds something else."""


def is_stationxml(path: str | os.PathLike[str]) -> bool:
    """Tell whether a path is for `open_inventory`: a file of its kinds, a folder or a pattern."""
    if Path(path).is_dir() or (re.search(r"[*?[]", str(path)) and not Path(path).exists()):
        return True
    start = read_bytes(path, _START_BYTES)
    return is_xml(start) or bool(_DATALESS.match(start) or _RESP.search(start))


def open_inventory(path: str | os.PathLike[str]) -> "Inventory":
    """Read the station metadata in a file, or in all the files of a folder or pattern."""
    if Path(path).is_file() or not is_stationxml(path):
        return _read_file(path)
    inventories, strays = [], []
    for file in find_files(Path(path).absolute()):
        try:
            if is_stationxml(file):
                inventories.append(_read_file(file))
                continue
        except _OtherXml:
            pass
        strays.append(file.name)
    if not inventories:
        raise InputError(
            "no StationXML, dataless SEED or RESP file is there.",
            file=path,
            remedy="Name a table, or any other station list, as a single file.",
        )
    if strays:
        logger.warning("%s: skipped as not station metadata: %s.", path, few(strays))
    inventories[0].networks = [network for each in inventories for network in each]
    return inventories[0]


def _read_file(path: str | os.PathLike[str]) -> "Inventory":
    """ObsPy gets the file's bytes, for it takes some names as URLs."""
    from obspy import read_inventory

    data = read_bytes(path)
    kind: str | None = "SEED" if _DATALESS.match(data) else "RESP"
    if kind == "RESP" and not _RESP.search(data[:_START_BYTES]):
        data, root = plain_xml(data, path)
        if root not in ("FDSNStationXML", "seiscomp"):
            raise _OtherXml(f"this XML holds <{root}>, not stations.", file=path)
        kind = "STATIONXML" if root == "FDSNStationXML" else None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return read_inventory(io.BytesIO(data), format=kind)
    except Exception as error:  # ObsPy raises bare exceptions.
        raise InputError(
            f"the station metadata cannot be read ({error}).",
            file=path,
            remedy="Check that each station has a code, latitude, longitude and elevation.",
        ) from error


def from_obspy(inventory: "Inventory", source: str) -> list[Listing]:
    """Return an entry for each channel epoch, or for the station where it lists no channels."""
    stations = [(network.code, station) for network in inventory for station in network]
    listings = [
        _listing(network, station, channel)
        for network, station in stations
        for channel in station.channels or [None]
        if _has_position(station) or (channel and _has_position(channel))
    ]
    if stations and not listings:
        raise InputError(
            "this gives no positions, as RESP files never do.",
            file=source,
            remedy="Name it as [magnitude] responses, and a station list as `stations`.",
        )
    return listings


def epoch_ns(station: Any, channel: Any) -> tuple[int, int]:
    """Return when a channel opened and closed. Where it does not say, its station does."""
    start, end = channel.start_date or station.start_date, channel.end_date or station.end_date
    return ALWAYS[0] if start is None else start.ns, ALWAYS[1] if end is None else end.ns


def _has_position(entry: Any) -> bool:
    """ObsPy fills in what a RESP file lacks with an elevation of 123456 m at 0°, 0°."""
    return bool(entry.latitude or entry.longitude or abs(entry.elevation) < HIGHEST_M)


def _listing(network: str, station: Any, channel: Any) -> Listing:
    sensor, orientations, doubt = channel or station, {}, ""
    ground_m, height_m = float(station.elevation), float(sensor.elevation)
    at = sensor if sensor.latitude or sensor.longitude else station
    if (at.latitude, at.longitude) != (sensor.latitude, sensor.longitude):
        height_m, doubt = ground_m, "the position given is 0°, 0°, so the station's is used"
    if not -DEEPEST_BOREHOLE_M < height_m < HIGHEST_M:
        is_known = -DEEPEST_BOREHOLE_M < ground_m < HIGHEST_M
        height_m = ground_m = ground_m if is_known else 0.0
        doubt = "the elevation given is not on Earth, so the station's or sea level is used"
    if channel:
        if not abs(channel.depth) <= DEEPEST_BOREHOLE_M:
            doubt = doubt or NO_DEPTH
        # By the standard a channel's elevation is the sensor's, but many repeat the ground's.
        elif abs(height_m - ground_m) < channel.depth / 2:
            height_m -= channel.depth
        if channel.azimuth is not None and channel.dip is not None:
            orientations[channel.code] = (float(channel.azimuth), float(channel.dip))
        elif channel.dip is not None and abs(channel.dip) == 90:
            orientations[channel.code] = (0.0, float(channel.dip))
    place = geographic(at.latitude, at.longitude, -height_m)
    above = geographic(station.latitude, station.longitude, -height_m)
    if _has_position(station) and distance_m(place, above) > _FAR_FROM_STATION_M:
        doubt = "the position given, which is used, is over 10 km from the station's"
    location, code = (channel.location_code.strip("- "), channel.code) if channel else ("", "")
    return Listing(
        Station(network=network, code=station.code, place=place, orientations=orientations),
        ChannelEpoch(location, code, *epoch_ns(station, sensor)),
        doubt=doubt,
    )

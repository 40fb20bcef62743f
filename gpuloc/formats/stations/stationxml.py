"""StationXML, SeisComP XML and dataless SEED, through ObsPy."""

import io
import math
import os
import re
import warnings
from typing import TYPE_CHECKING, Any

from gpuloc.core.errors import InputError
from gpuloc.core.station import Station
from gpuloc.formats.stations.epochs import Epoch
from gpuloc.formats.tabular.places import geographic
from gpuloc.formats.text import is_xml, plain_xml, read_bytes

if TYPE_CHECKING:
    from obspy import Inventory


_DATALESS = re.compile(rb"\d{6}V[ *]")


def is_stationxml(path: str | os.PathLike[str]) -> bool:
    """Tell whether a station list is for `open_inventory`, rather than a table."""
    start = read_bytes(path, 400)
    return is_xml(start) or bool(_DATALESS.match(start))


def open_inventory(path: str | os.PathLike[str]) -> "Inventory":
    """Read a file of station metadata. ObsPy gets its bytes, for it takes some names as URLs."""
    from obspy import read_inventory

    data = read_bytes(path)
    kind: str | None = "SEED"
    if not _DATALESS.match(data):
        data, root = plain_xml(data, path)
        if root not in ("FDSNStationXML", "seiscomp"):
            raise InputError(f"this XML holds <{root}>, not stations.", file=path)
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


def from_obspy(inventory: "Inventory") -> list[Epoch]:
    """Return an epoch for each channel, or for the station where it lists none."""
    return [
        _epoch(network.code, station, channel)
        for network in inventory
        for station in network
        for channel in station.channels or [None]
    ]


def _epoch(network: str, station: Any, channel: Any) -> Epoch:
    sensor = channel or station
    height_m, orientations = float(sensor.elevation), {}
    if channel:
        # By the standard a channel's elevation is the sensor's, but many repeat the ground's.
        if abs(height_m - station.elevation) < channel.depth / 2:
            height_m -= channel.depth
        if channel.azimuth is not None and channel.dip is not None:
            orientations[channel.code] = (float(channel.azimuth), float(channel.dip))
    place = geographic(sensor.latitude, sensor.longitude, -height_m)
    start, end = sensor.start_date or station.start_date, sensor.end_date or station.end_date
    return Epoch(
        Station(network=network, code=station.code, place=place, orientations=orientations),
        channel.location_code if channel else "",
        channel.code if channel else "",
        -math.inf if start is None else start.ns,
        math.inf if end is None else end.ns,
    )

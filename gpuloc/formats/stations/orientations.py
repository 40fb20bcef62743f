"""The directions in which channels point, as `calibrate` writes them."""

import os
from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

from gpuloc.formats.tabular.cells import protect
from gpuloc.formats.tabular.table import Columns, read_table, write_table

_COLUMNS: Columns = {"station": (), "channel": (), "azimuth": (), "dip": (), "error": ()}


class ChannelOrientation(NamedTuple):
    station: str
    channel: str
    azimuth_deg: float
    """Clockwise from north."""
    dip_deg: float
    """Down from horizontal."""
    error_deg: float
    """The standard error of the turn of its sensor."""


def write_orientations(rows: Iterable[ChannelOrientation], path: str | os.PathLike[str]) -> None:
    cells = (
        [protect(station), protect(channel), *(f"{angle:z.2f}" for angle in angles)]
        for station, channel, *angles in rows
    )
    write_table(path, ChannelOrientation._fields, cells)


def read_orientations(path: str | os.PathLike[str]) -> dict[str, list[ChannelOrientation]]:
    """Return the channels of each station, by its name. Errors may be left out."""
    table = read_table(path, _COLUMNS)
    angles = table.numbers("azimuth"), table.numbers("dip"), table.numbers("error", 0.0)
    columns = table.texts("station"), table.texts("channel"), *(own.tolist() for own in angles)
    by_station = defaultdict[str, list[ChannelOrientation]](list)
    for row, each in enumerate(map(ChannelOrientation, *columns)):
        if abs(each.dip_deg) > 90:
            raise table.error(f"a dip of {each.dip_deg:g}° is outside -90 to 90.", row)
        if any(other.channel == each.channel for other in by_station[each.station]):
            raise table.error(f"{each.station} {each.channel} comes twice.", row, "Keep one row.")
        by_station[each.station].append(each)
    return dict(by_station)

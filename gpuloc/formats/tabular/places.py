"""The position columns that station lists and catalogues share."""

import logging
import math
import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.place import Place
from gpuloc.formats.tabular.cells import LENGTH, words
from gpuloc.formats.tabular.table import Columns, Table

METRES_PER_DEGREE = 111_195.0
HIGHEST_M = 9_000
"""No ground is higher."""

PLACE_COLUMNS: Columns = {
    "latitude": ("lat", "stla", "evla"),
    "longitude": ("lon", "long", "lng", "stlo", "evlo"),
    "x": ("easting", "east"),
    "y": ("northing", "north"),
    "depth": ("dep", "evdp"),
    "elevation": ("elev", "ele", "elv", "altitude", "alt", "height", "stel"),
    "z": (),
}

logger = logging.getLogger(__name__)


def geographic(latitude: float, longitude: float, depth_m: float) -> Place:
    """Return a place with its longitude in -180..180, or raise ValueError with the cause.

    >>> geographic(64.7, 343.1, 0.0).longitude
    -16.9
    """
    if not abs(latitude) <= 90:
        raise ValueError(
            f"latitude {latitude:g} is outside -90..90. Are latitude and longitude swapped?"
        )
    if not abs(longitude) <= 360:
        raise ValueError(f"longitude {longitude:g} is outside -360..360. Is it in degrees?")
    if abs(longitude) > 180:
        longitude = round(longitude - math.copysign(360, longitude), 11)
    return Place(latitude=float(latitude), longitude=float(longitude), depth_m=float(depth_m) + 0.0)


def refuse_unclear_vertical(table: Table) -> None:
    """Refuse a table whose vertical coordinate does not say which way is up, or says both."""
    unclear = [
        key
        for key, opposite in (("depth", "am?sl|abovesea"), ("elevation", "bsl"))
        if key in table and re.search(opposite, "".join(words(table.label(key))))
    ]
    if "z" in table and "depth" not in table and "elevation" not in table:
        unclear.append("z")
    if unclear:
        unit = table.unit(unclear[0]) or "m"
        raise table.error(
            f"{table.label(unclear[0])} could be depth or elevation.",
            remedy=f"Name the column depth_{unit} (down) or elevation_{unit} (up).",
        )


def warn_of_kilometres(places: Iterable[Place], name: object) -> None:
    """Warn where a format fixes metres, but heights such as 1.381 look like kilometres."""
    heights_m = np.abs([place.depth_m for place in places if place.is_geographic])
    if heights_m.max(initial=0) <= HIGHEST_M / 1000 and (heights_m.round(1) != heights_m).any():
        logger.warning(
            "%s: elevations are read as metres, but none is over %g. If they are in km, "
            "use a station list with a column elevation_km.",
            name,
            heights_m.max(),
        )


def read_places(table: Table, depths_m: FloatArray) -> list[Place | None]:
    """Return each row's place: by latitude and longitude, else by x and y, else None."""
    absent = np.full(len(table), math.nan)
    latitudes = longitudes = xs = ys = absent
    if "latitude" in table or "longitude" in table:
        table.require("latitude", "longitude")
        latitudes, longitudes = (table.degrees(key, math.nan) for key in ("latitude", "longitude"))
        _refuse_split_angles(table, np.r_[latitudes, longitudes])
    is_local = np.isnan(latitudes).all()
    if is_local and ("x" in table or "y" in table):
        table.require("x", "y")
    if "x" in table and "y" in table and (is_local or (table.unit("x") and table.unit("y"))):
        xs, ys = (table.quantities(key, LENGTH, math.nan) for key in "xy")
    places: list[Place | None] = []
    rows = np.column_stack([latitudes, longitudes, xs, ys, depths_m]).tolist()
    for row, (latitude, longitude, x_m, y_m, depth_m) in enumerate(rows):
        if math.isnan(latitude) != math.isnan(longitude) or math.isnan(x_m) != math.isnan(y_m):
            raise table.error("one of two coordinates is empty.", row, "Fill it in.")
        if math.isnan(latitude):
            local = Place(x_m=x_m, y_m=y_m, depth_m=depth_m + 0.0)
            places.append(local if is_local and not math.isnan(x_m) else None)
            continue
        try:
            place = geographic(latitude, longitude, depth_m)
            places.append(place if math.isnan(x_m) else replace(place, x_m=x_m, y_m=y_m))
        except ValueError as error:
            raise table.error(str(error), row) from error
    return places


def _refuse_split_angles(table: Table, degrees: FloatArray) -> None:
    """Refuse a column of minutes or of hemispheres, without which a place would be far off."""
    are_whole = np.isfinite(degrees).any() and not (degrees % 1 > 0).any()
    for label, cells in table.others().items():
        name = "".join(words(label))
        is_minutes = are_whole and re.fullmatch(r"(?:lat|lon).*m(?:in.*)?|min(?:utes)?", name)
        is_side = re.fullmatch(r"ns|ew|.*(?:hem|lat|lon).*", name) and {"S", "W"} & set(cells)
        if is_minutes or (is_side and set(cells) <= {"N", "S", "E", "W", ""}):
            raise table.error(
                f"{label!r} holds a part of a latitude or longitude.",
                remedy="Give each as one number of degrees, negative to the south and west.",
            )

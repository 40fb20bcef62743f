"""Deviation surveys, and the rows of other tables that lie at measured depths in their wells."""

import logging
import math
import os
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.place import Place
from gpuloc.core.units import few
from gpuloc.core.well import Well
from gpuloc.formats.tabular.cells import LENGTH
from gpuloc.formats.tabular.places import HIGHEST_M, PLACE_COLUMNS, read_places
from gpuloc.formats.tabular.table import Columns, Table, read_table

Wells = Mapping[str, Well]

MEASURED_DEPTH: Columns = {"measured_depth": ("md", "mdkb", "md_kb", "along_hole_depth")}
_COLUMNS: Columns = {
    "well": ("well_name", "well_id", "borehole", "name"),
    **MEASURED_DEPTH,
    "inclination": ("inc", "incl", "deviation", "devi"),
    "azimuth": ("azi", "azim", "az"),
    **{key: PLACE_COLUMNS[key] for key in ("latitude", "longitude", "x", "y")},
    "elevation": (*PLACE_COLUMNS["elevation"], "kb", "kb_elevation"),
}
_HEAD = "Give x_m and y_m, or latitude and longitude, with elevation_m on its first row."

logger = logging.getLogger(__name__)


def read_surveys(path: str | os.PathLike[str]) -> dict[str, Well]:
    """Read the wells of a table by name. Without a column of names, there is one with none."""
    table = read_table(path, _COLUMNS)
    table.require("measured_depth", "inclination", "azimuth")
    if not len(table):
        raise table.error("the survey has no rows.")
    if "elevation" not in table:
        logger.warning("%s: no elevations, so the wellheads are taken to be at sea level.", path)
    blank = math.nan if "elevation" in table else 0.0
    elevations_m = table.quantities("elevation", LENGTH, blank, plausible=(-HIGHEST_M, HIGHEST_M))
    places = read_places(table, -elevations_m)
    measured_m = table.quantities("measured_depth", LENGTH)
    angles_deg = np.array([_angles_deg(table, "inclination"), _angles_deg(table, "azimuth")])
    for row in np.flatnonzero(np.abs(angles_deg[0] - 90) > 90)[:1]:
        cause = f"an inclination of {angles_deg[0, row]:g}° is outside 0 to 180."
        raise table.error(cause, row, "It is the angle from straight down, not a dip.")

    names = np.array(table.texts("well") if "well" in table else [""] * len(table))
    wells = {}
    for name in dict.fromkeys(names.tolist()):
        rows = np.flatnonzero(names == name)
        _check_depths(table, rows, measured_m[rows])
        head = _head(table, rows, [places[row] for row in rows], measured_m[rows[0]])
        points = np.vstack([measured_m, angles_deg])[:, rows]
        if points[0, 0] > 0:  # A hole starts straight down.
            points = np.c_[np.zeros(3), points]
        wells[name] = Well(head, *points)
    return wells


def well_names(table: Table, wells: Wells) -> list[str]:
    """Return the well of each row of a station list. With one well, rows need not name it."""
    return table.texts("group", next(iter(wells)) if len(wells) == 1 else "")


def surveyed_places(table: Table, wells: Wells) -> dict[int, Place]:
    """Return the place of each row that has a measured depth, by the row's number."""
    measured_m = table.quantities("measured_depth", LENGTH, math.nan)
    names, places = np.array(well_names(table, wells)), dict[int, Place]()
    for name in dict.fromkeys(names[~np.isnan(measured_m)].tolist()):
        rows = np.flatnonzero((names == name) & ~np.isnan(measured_m))
        if (well := well_named(wells, name)) is None:
            cause = f"the well {name} has no survey." if name else "this row names no well."
            raise table.error(cause, rows[0], f"In a column well, name one of {few(list(wells))}.")
        deepest_m = well.measured_m[-1]
        for row in rows[(measured_m[rows] < 0) | (measured_m[rows] > deepest_m)][:1]:
            cause = f"{measured_m[row]:g} m is off the survey, which runs to {deepest_m:g} m."
            raise table.error(cause, row, "Check the units of both, or extend the survey.")
        places.update(zip(rows.tolist(), well.places(measured_m[rows]), strict=True))
    return places


def well_named(wells: Wells, name: str) -> Well | None:
    """Return a well. One that was surveyed under no name answers to any."""
    return wells.get(name) or wells.get("")


def _angles_deg(table: Table, key: str) -> FloatArray:
    if table.unit(key) not in ("", "deg"):
        raise table.error(f"{table.label(key)} is not in degrees.", remedy="Convert it.")
    return table.numbers(key)


def _check_depths(table: Table, rows: IntArray, measured_m: FloatArray) -> None:
    if measured_m[0] < 0 or measured_m[-1] == 0:
        raise table.error("the survey needs measured depths above zero.", rows[0])
    for row in rows[1:][np.diff(measured_m) <= 0][:1]:
        remedy = "Sort the rows, or tell the wells apart in a column well."
        raise table.error("the measured depth does not rise.", row, remedy)


def _head(table: Table, rows: IntArray, places: list[Place | None], first_m: float) -> Place:
    """Return the position on a well's first row, unless that is a point down the hole."""
    if (head := places[0]) is None or math.isnan(head.depth_m):
        raise table.error("this well's head has no position.", rows[0], _HEAD)
    if first_m > 0 and len({repr(replace(place, depth_m=0)) for place in places if place}) > 1:
        cause = "the rows have positions of their own, and none is the wellhead's."
        raise table.error(cause, rows[0], "Start the well with a row at a measured depth of 0.")
    return head

"""Catalogues as tables: those of users, of other programs, and of a run's folder."""

import logging
import math
import os
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from operator import attrgetter
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event, Magnitude, StationMagnitude
from gpuloc.core.place import Place
from gpuloc.formats.column_text import number_texts
from gpuloc.formats.events import quakeml
from gpuloc.formats.events import rows as event_rows
from gpuloc.formats.events.ids import ids_from_times
from gpuloc.formats.events.stream import Contents, TextFormat, write_formats
from gpuloc.formats.tabular.cells import LENGTH, protect, whole_ids
from gpuloc.formats.tabular.places import (
    HIGHEST_M,
    PLACE_COLUMNS,
    read_places,
    refuse_unclear_vertical,
)
from gpuloc.formats.tabular.table import Columns, Table, or_none, read_table
from gpuloc.formats.tabular.time_columns import TIME_COLUMNS, read_times

_COLUMNS: Columns = {
    "event_id": (
        *("evid", "id", "event", "event_name", "public_id", "cusp_id", "name"),
        *("event_index", "event_idx", "idx"),
    ),
    **TIME_COLUMNS,
    "time": ("origin_time", "time", *TIME_COLUMNS["time"], "ot", "event_time", "dt"),
    "date": ("origin_date", "date"),
    **PLACE_COLUMNS,
    "magnitude": ("mag", "mw", "ml"),
    "magnitude_type": ("mag_type",),
    "magnitude_uncertainty": ("mag_error", "magnitude_error"),
    **event_rows.OWN_COLUMNS,
}
_STATION_MAGNITUDES = {
    **{"station": "station", "magnitude": "value"},
    **{
        name: name
        for name in ("amplitude", "rejected", "channels", "left_out", "mw", "mw_rejected")
    },
}
"""The columns after the event's id, and the fields that they hold."""
_NUMBERS = ("value", "amplitude", "mw")
_TYPE = re.compile(r"(?:event[ _]?)?type", re.IGNORECASE)
_DEPTHS_M = (-HIGHEST_M, 800_000)

logger = logging.getLogger(__name__)


def read_event_table(path: str | os.PathLike[str], text: str | None = None) -> list[Event]:
    """Read a table of events. ``text`` is the file's, if the caller has read it already."""
    return _from_table(read_table(path, _COLUMNS, text))


def write_csv(events: Sequence[Event], path: str | os.PathLike[str]) -> None:
    write_formats(events, {path: events_format(Contents.of(events))})


def events_format(contents: Contents) -> TextFormat:
    """Return events.csv. An event that failed keeps its row, with no position."""
    header = event_rows.header(contents)

    def rows(event: Event) -> list[list[str]]:
        return [list(map(_cell, map(event_rows.to_row(event).get, header)))]

    return TextFormat.table(header, rows)


def station_magnitudes_format(contents: Contents) -> TextFormat:
    """Return the table of each station's magnitude of each event, and why any was rejected."""
    columns = {k: f for k, f in _STATION_MAGNITUDES.items() if contents.station_mw or "mw" not in k}

    def rows(event: Event) -> Iterable[Sequence[str]]:
        stations = event.magnitude.stations if event.magnitude else ()
        cells: list[Iterable[str]] = [[protect(event.id)] * len(stations)]
        for field in columns.values():
            values = list(map(attrgetter(field), stations))
            cells.append(
                number_texts(values, "%.7g") if field in _NUMBERS else map(protect, values)
            )
        return zip(*cells, strict=True)

    return TextFormat.table(["event_id", *columns], rows)


def _cell(value: str | float | None) -> str:
    return protect(value) if isinstance(value, str) else "" if value is None else repr(value)


def _from_table(table: Table) -> list[Event]:
    times_ns = read_times(table)
    places: list[Place | None] = [None] * len(table)
    if _is_associators(table) and "latitude" not in table:
        message = "%s: x and y are in the associator's own projection, so only the times are used."
        logger.warning(message, table.path)
    else:
        places = read_places(table, _depths_m(table))
    if unplaced := sum(place is not None and math.isnan(place.depth_m) for place in places):
        logger.warning(
            "%s: %d events have no depth, so only their times are used.", table.path, unplaced
        )
    placed = [place if place and not math.isnan(place.depth_m) else None for place in places]
    rows = zip(_ids(table, times_ns), times_ns, placed, _magnitudes(table), strict=True)
    events = [
        Event(id=name, time_ns=time_ns, place=place, magnitude=magnitude)
        for name, time_ns, place, magnitude in rows
    ]
    if "reason" in table and "cov_xx_m2" in table:
        events = event_rows.with_own_columns(events, table)
    others = table.others()
    kinds = next((others[label] for label in others if _TYPE.fullmatch(label)), None)
    return quakeml.without_withdrawn(events, kinds, str(table.path)) if kinds else events


def _is_associators(table: Table) -> bool:
    """Tell the events of GaMMA and of PyOcto."""
    return "gamma_score" in table.header or {"idx", "z", "picks"} <= set(table.header)


def _ids(table: Table, times_ns: Sequence[int]) -> list[str]:
    given = zip(whole_ids(table.texts("event_id", "")), ids_from_times(times_ns), strict=True)
    rows: dict[str, int] = {}
    for row, name in enumerate(own or made for own, made in given):
        if rows.setdefault(name, row) != row:
            cause = f"the id {name!r} is also on line {table.line(rows[name])}."
            raise table.error(
                cause, row, "Give each event its own; a spreadsheet rounds long ones."
            )
    return list(rows)


def _depths_m(table: Table) -> FloatArray:
    if not any(key in table for key in ("latitude", "x")):
        return np.full(len(table), math.nan)
    refuse_unclear_vertical(table)
    if "elevation" in table and "depth" not in table:
        return -table.quantities("elevation", LENGTH, math.nan, plausible=(-800_000, HIGHEST_M))
    # The tables of the USGS and of PyOcto name no unit, and are in kilometres.
    is_usgs = {"magtype", "place", "updated"} <= {label.lower() for label in table.header}
    unit = "km" if is_usgs or _is_associators(table) else ""
    depths_m = table.quantities("depth", LENGTH, math.nan, unit=unit, plausible=_DEPTHS_M)
    if (too_deep := np.flatnonzero(depths_m > 1e6)).size and table.unit("depth") == "km":
        cause = f"{depths_m[too_deep[0]] / 1000:g} km is deeper than any earthquake."
        raise table.error(cause, int(too_deep[0]), "If it is in metres, name the column depth_m.")
    if "latitude" in table and (too_high := np.flatnonzero(depths_m < -HIGHEST_M)).size:
        message = "%s, line %d: this depth is above any mountain. Depth is positive down."
        logger.warning(message, table.path, table.line(int(too_high[0])))
    return depths_m


def is_placeholder(magnitude: float) -> bool:
    """Tell the numbers that catalogues write for no magnitude, such as -9, -9.99 and 999."""
    return magnitude == -9 or abs(magnitude) >= 9.9


def _magnitudes(table: Table) -> list[Magnitude | None]:
    label = table.label("magnitude").lower() if "magnitude" in table else ""
    named, kinds = {"ml": "ML", "mw": "Mw"}.get(label, ""), table.texts("magnitude_type", "")
    values, errors = (_optional(table, key) for key in ("magnitude", "magnitude_uncertainty"))
    values = [None if value is None or is_placeholder(value) else value for value in values]
    return [
        Magnitude(value=value, kind=kind or named, uncertainty=error)
        if kind or value is not None
        else None
        for value, kind, error in zip(values, kinds, errors, strict=True)
    ]


def _optional(table: Table, key: str) -> list[float | None]:
    return or_none(table.numbers(key, math.nan))


def read_run_events(folder: Path) -> list[Event]:
    """Return a run's events with their stations' magnitudes, and without their picks."""
    if not (folder / "events.csv").is_file():
        raise InputError(
            "this folder has no events.csv.",
            file=folder,
            remedy="Name a catalogue, or the folder of a run that has finished.",
        )
    events = read_event_table(folder / "events.csv")
    if not (folder / "station_magnitudes.csv").is_file():
        return events
    columns = dict.fromkeys(("event_id", *_STATION_MAGNITUDES), ())
    table, by_event = read_table(folder / "station_magnitudes.csv", columns), defaultdict(list)
    fields: dict[str, list[Any]] = {
        field: _optional(table, key) if field in _NUMBERS else table.texts(key, "")
        for key, field in _STATION_MAGNITUDES.items()
    }
    readings = map(StationMagnitude, *(fields[name] for name in StationMagnitude.__match_args__))
    for name, reading in zip(table.texts("event_id"), readings, strict=True):
        by_event[name].append(reading)
    return [
        replace(event, magnitude=replace(event.magnitude, stations=tuple(by_event[event.id])))
        if event.magnitude
        else event
        for event in events
    ]

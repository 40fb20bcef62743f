"""An event as JSON values and back, losing nothing, for the parts of a run that can resume."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import replace
from operator import attrgetter
from typing import Any

import numpy as np

from gpuloc.core.errors import InputError
from gpuloc.core.event import Event, Magnitude, Mechanism, Pick, StationMagnitude
from gpuloc.core.picks import Picks
from gpuloc.core.place import Place
from gpuloc.formats.tabular.table import or_none

VERSION = 2
"""Picks and station magnitudes are columns. In version 1 each was an object."""
_PLAIN = frozenset({str, int, float, type(None)})
_PACKED = {
    **dict.fromkeys(("time_ns", "polarity"), "<i8"),
    **dict.fromkeys(("uncertainty_s", "weight", "snr", "residual_s"), "<f8"),
    **dict.fromkeys(("value", "amplitude", "mw"), "<f8"),
}
"""The columns that are kept as base64, and their types. None is NaN."""
_STATION_FIELDS: tuple[str, ...] = StationMagnitude.__match_args__


def to_json(event: Event) -> dict[str, Any]:
    """Return plain values for `json.dumps`, which writes what is not known as ``NaN``."""
    values = {"version": VERSION, **_plain(vars(event) | {"picks": None, "magnitude": None})}
    values["picks"] = _packed(vars(Picks.of(event.picks)))
    if magnitude := event.magnitude:
        columns = {name: [*map(attrgetter(name), magnitude.stations)] for name in _STATION_FIELDS}
        values["magnitude"] = _plain(replace(magnitude, stations=())) | {
            "stations": _packed(columns)
        }
    return values


def from_json(values: dict[str, Any]) -> Event:
    """Undo `to_json`."""
    if values.get("version") not in (1, VERSION):
        raise InputError(
            f"an event is stored in format {values.get('version')}, not {VERSION}.",
            remedy="Use the version that wrote it, or start the run again.",
        )
    covariance = values["covariance_m2"]
    return Event(
        id=values["id"],
        time_ns=values["time_ns"],
        place=values["place"] and Place(**values["place"]),
        covariance_m2=None if covariance is None else np.array(covariance, dtype=float),
        picks=_picks(values["picks"]),
        magnitude=values["magnitude"] and _magnitude(values["magnitude"]),
        mechanism=values["mechanism"] and _mechanism(values["mechanism"]),
        measures=values["measures"],
        flags=tuple(values["flags"]),
        reason=values["reason"],
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [item if type(item) in _PLAIN else _plain(item) for item in value]
    if names := getattr(value, "__dataclass_fields__", None):
        value = {name: getattr(value, name) for name in names}
    if isinstance(value, dict):
        return {key: item if type(item) in _PLAIN else _plain(item) for key, item in value.items()}
    return value


def _packed(columns: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: base64.b64encode(np.asarray(column, _PACKED[name]).tobytes()).decode()
        if name in _PACKED
        else list(column)
        for name, column in columns.items()
    }


def _unpacked(columns: Mapping[str, Any]) -> dict[str, Any]:
    return {
        name: np.frombuffer(base64.b64decode(column), _PACKED[name])
        if name in _PACKED
        else np.array(column, object)
        for name, column in columns.items()
    }


def _picks(stored: Any) -> Sequence[Pick]:
    if isinstance(stored, list):
        return tuple(Pick(**pick) for pick in stored)
    return Picks(**_unpacked(stored)) if stored["station"] else ()


def _magnitude(values: dict[str, Any]) -> Magnitude:
    if isinstance(stored := values["stations"], list):
        stations = tuple(StationMagnitude(**station) for station in stored)
    else:
        arrays = _unpacked(stored)
        columns = (or_none(arrays[n]) if n in _PACKED else arrays[n] for n in _STATION_FIELDS)
        stations = tuple(map(StationMagnitude, *columns))
    return replace(Magnitude(**values), stations=stations)


def _mechanism(values: dict[str, Any]) -> Mechanism:
    first, second = values["planes_deg"]
    planes_deg = tuple(first), tuple(second)
    return Mechanism(tensor=tuple(values["tensor"]), planes_deg=planes_deg, fit=values["fit"])

"""An event as JSON values and back, losing nothing, for the parts of a run that can resume."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuloc.core.errors import InputError
from gpuloc.core.event import Event, Magnitude, Mechanism, Pick, StationMagnitude
from gpuloc.core.place import Place

VERSION = 1
_PLAIN = frozenset({str, int, float, type(None)})


def to_json(event: Event) -> dict[str, Any]:
    """Return plain values for `json.dumps`, which writes what is not known as ``NaN``."""
    return {"version": VERSION, **_plain(event)}


def from_json(values: dict[str, Any]) -> Event:
    """Undo `to_json`."""
    if values.get("version") != VERSION:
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
        picks=tuple(Pick(**pick) for pick in values["picks"]),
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
        return [_plain(item) for item in value]
    if names := getattr(value, "__dataclass_fields__", None):
        value = {name: getattr(value, name) for name in names}
    if isinstance(value, dict):
        return {key: item if type(item) in _PLAIN else _plain(item) for key, item in value.items()}
    return value


def _magnitude(values: dict[str, Any]) -> Magnitude:
    stations = tuple(StationMagnitude(**station) for station in values["stations"])
    return replace(Magnitude(**values), stations=stations)


def _mechanism(values: dict[str, Any]) -> Mechanism:
    first, second = values["planes_deg"]
    planes_deg = tuple(first), tuple(second)
    return Mechanism(tensor=tuple(values["tensor"]), planes_deg=planes_deg, fit=values["fit"])

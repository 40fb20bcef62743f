"""An event as a row of events.csv, and the columns that only gpuloc writes read back."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gpuloc.core.event import Event, Mechanism
from gpuloc.core.place import Place
from gpuloc.core.time import format_time
from gpuloc.core.units import round_to_digits
from gpuloc.formats.events.stream import Contents
from gpuloc.formats.tabular.cells import unprotect
from gpuloc.formats.tabular.table import Columns, Table

Row = dict[str, str | float | None]

_COVARIANCE = {
    f"cov_{'xyz'[row]}{'xyz'[column]}_m2": (row, column)
    for row, column in ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
}
_PLANES = tuple(f"{angle}{n}_deg" for n in ("", "2") for angle in ("strike", "dip", "rake"))
_TENSOR = ("m_rr", "m_tt", "m_pp", "m_rt", "m_rp", "m_tp")
_MECHANISM = (*_PLANES, *_TENSOR, "mechanism_fit")
_FIRST = (
    *("event_id", "time", "latitude", "longitude", "depth_km"),
    *("magnitude", "magnitude_type", "magnitude_uncertainty", "x_m", "y_m", *_COVARIANCE),
)
_LAST = ("flags", "reason")
_NAMES = re.compile(r"(?:.*_)?(?:station|id|name|group|template)")
_WHOLE_NUMBER = re.compile(r"0|-?[1-9]\d{0,17}")
_NUMBER = re.compile(r"-?(?:(?:0|[1-9]\d*)(?:[.,]\d+)?(?:e[+-]?\d+)?|inf)", re.IGNORECASE)

OWN_COLUMNS: Columns = dict.fromkeys((*_COVARIANCE, *_MECHANISM, *_LAST), ())


def to_row(event: Event) -> Row:
    """Return an event's values by column, rounded, with None for what is not known."""
    row: Row = dict.fromkeys(_FIRST)
    row |= {"event_id": event.id, "time": format_time(event.time_ns)}
    if event.place:
        row |= _position(event.place)
    if magnitude := event.magnitude:
        row["magnitude"] = _rounded(magnitude.value, 3)
        row["magnitude_type"] = magnitude.kind
        row["magnitude_uncertainty"] = _rounded(magnitude.uncertainty, 3)
    if event.covariance_m2 is not None:
        row |= {name: significant(event.covariance_m2[at], 9) for name, at in _COVARIANCE.items()}
    for name, value in event.measures.items():
        row.setdefault(name, value if isinstance(value, str) else significant(value))
    if mechanism := event.mechanism:
        angles = [_rounded(angle, 2) for plane in mechanism.planes_deg for angle in plane]
        rest = [_rounded(value, 6) for value in (*mechanism.tensor, mechanism.fit)]
        row |= zip(_MECHANISM, angles + rest, strict=True)
    return row | {"flags": " ".join(event.flags), "reason": event.reason}


def header(contents: Contents) -> list[str]:
    """Return the fixed columns, then any others that some event has, then flags and reason."""
    names = dict.fromkeys([*_FIRST, *contents.measures, *_MECHANISM * contents.mechanisms])
    return [name for name in names if name not in _LAST] + list(_LAST)


def significant(value: float | None, digits: int = 7) -> float | None:
    """Return a number without the digits that mean nothing. Integers stay as they are."""
    if isinstance(value, int | np.integer | np.bool_):
        return int(value)
    return None if value is None or math.isnan(value) else round_to_digits(value, digits)


def with_own_columns(events: Sequence[Event], table: Table) -> list[Event]:
    """Add to the events of a table that gpuloc wrote what its further columns hold."""
    covariances = np.empty((len(table), 3, 3))
    for name, (row, column) in _COVARIANCE.items():
        covariances[:, row, column] = covariances[:, column, row] = table.numbers(name, math.nan)
    mechanisms = np.column_stack([table.numbers(name, math.nan) for name in _MECHANISM]).tolist()
    measures = {name: _measures(name, cells) for name, cells in table.others().items()}
    flags, reasons = table.texts("flags", ""), table.texts("reason", "")
    return [
        replace(
            event,
            covariance_m2=None if np.isnan(covariances[row]).any() else covariances[row],
            mechanism=_mechanism(mechanisms[row]),
            measures={name: found[row] for name, found in measures.items() if found[row] != ""},
            flags=tuple(flags[row].split()),
            reason=reasons[row],
        )
        for row, event in enumerate(events)
    ]


def _position(place: Place) -> Row:
    """Round to a millimetre on the globe, and to a micrometre in a local project."""
    decimals = 3 if place.is_geographic else 6
    return {
        "latitude": _rounded(place.latitude, 8),
        "longitude": _rounded((place.longitude + 180) % 360 - 180, 8),
        "depth_km": _rounded(place.depth_m / 1000, decimals + 3),
        "x_m": _rounded(place.x_m, decimals),
        "y_m": _rounded(place.y_m, decimals),
    }


def _rounded(value: float | None, decimals: int) -> float | None:
    return None if value is None or math.isnan(value) else round(float(value), decimals) + 0.0


def _mechanism(values: list[float]) -> Mechanism | None:
    if any(math.isnan(value) for value in values[:-1]):
        return None
    planes = (values[0], values[1], values[2]), (values[3], values[4], values[5])
    return Mechanism(planes_deg=planes, tensor=tuple(values[6:12]), fit=values[12])


def _measures(name: str, cells: list[str]) -> list[float | str]:
    """Return a column as numbers, unless it holds names, which may well look like numbers."""
    if _NAMES.fullmatch(name) or not all(_NUMBER.fullmatch(cell) for cell in cells if cell):
        return [unprotect(cell) for cell in cells]
    return [
        cell and (int(cell) if _WHOLE_NUMBER.fullmatch(cell) else float(cell.replace(",", ".")))
        for cell in cells
    ]

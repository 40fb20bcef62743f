"""Events and picks as a notebook takes them: pandas' tables, and HTML."""

from collections.abc import Sequence
from html import escape
from typing import Any

from gpuloc.core.errors import require
from gpuloc.core.event import POLARITIES, Event
from gpuloc.formats.events import rows as event_rows
from gpuloc.formats.events.stream import Contents

_SHOWN = {
    "event_id": "",
    "time": ".23",
    "latitude": ".4f",
    "longitude": ".4f",
    "x_m": ".5g",
    "y_m": ".5g",
    "depth_km": ".4g",
    "magnitude": ".2f",
    "probability": ".2f",
    "quality": "",
    "flags": "",
    "reason": "",
}
"""The columns of the HTML table, and their formats."""
_ROWS_AT_EACH_END = 5
_TEXT_COLUMNS = ("event_id", "magnitude_type", "quality", "flags", "reason")
_PICK_COLUMNS = {
    **{"event_id": str, "station": str, "phase": str, "time": "int64", "uncertainty_s": float},
    **{"weight": float, "snr": float, "channel": str, "residual_s": float, "polarity": str},
}


def events_frame(events: Sequence[Event]) -> Any:
    """Return the columns of events.csv, with times in UTC and NaN for what is not known."""
    pandas, rows = require("pandas", "notebook"), [event_rows.to_row(event) for event in events]
    contents, columns = Contents.of(events), {}
    # A filter on these must also work on an hour with no event.
    contents.measures = contents.measures or dict.fromkeys(("quality", "probability"))
    for name in event_rows.header(contents):
        cells = [row.get(name) for row in rows]
        if name in _TEXT_COLUMNS or any(isinstance(cell, str) for cell in cells):
            columns[name] = pandas.Series([cell or "" for cell in cells], dtype=str)
        else:
            columns[name] = pandas.to_numeric(cells)
    columns["time"] = pandas.to_datetime([event.time_ns for event in events], unit="ns", utc=True)
    return pandas.DataFrame(columns)


def picks_frame(events: Sequence[Event]) -> Any:
    """Return the columns of picks.csv."""
    pandas = require("pandas", "notebook")
    rows = [
        vars(p) | {"event_id": e.id, "time": p.time_ns, "polarity": POLARITIES.get(p.polarity, "")}
        for e in events
        for p in e.picks
    ]
    frame = pandas.DataFrame(rows, columns=list(_PICK_COLUMNS)).astype(_PICK_COLUMNS)
    return frame.assign(time=pandas.to_datetime(frame["time"], unit="ns", utc=True))


def html_table(events: Sequence[Event], caption: str) -> str:
    """Return the main columns of the first and the last events."""
    ends = _ROWS_AT_EACH_END
    is_cut = len(events) > 2 * ends
    rows = [event_rows.to_row(e) for e in ([*events[:ends], *events[-ends:]] if is_cut else events)]
    names = [name for name in _SHOWN if any(row.get(name) not in (None, "") for row in rows)]
    names = [name for name in names if not ("latitude" in names and name in ("x_m", "y_m"))]
    cells = [[_cell(row.get(name), _SHOWN[name]) for name in names] for row in rows]
    cells[ends:ends] = [["…"] * len(names)] * is_cut
    head, body = _row(names, "th"), "".join(_row(own, "td") for own in cells)
    return f"<p>{escape(caption)}</p><table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _cell(value: str | float | None, form: str) -> str:
    return "" if value is None or value == "" else format(value, form)


def _row(cells: Sequence[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

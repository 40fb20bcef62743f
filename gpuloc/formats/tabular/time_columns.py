"""The time columns that catalogues and picks share."""

import logging
import re

import numpy as np

from gpuloc.core.errors import InputError
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.formats.tabular.cells import is_missing
from gpuloc.formats.tabular.table import Columns, Table
from gpuloc.formats.times import day_comes_first, finest_part, parse_time

TIME_COLUMNS: Columns = {
    "time": ("date_time", "timestamp", "utc"),
    "date": (),
    "year": ("yr", "yyyy"),
    "month": ("mo", "mon"),
    "day": ("dy",),
    "hour": ("hr",),
    "minute": ("min", "mi"),
    "second": ("sec", "sc", "seconds"),
    "millisecond": ("msec", "milliseconds"),
    "time_zone": ("tz", "utc_offset"),
}

_STANDARD = re.compile(r"(?:1[7-9]|2[01])\d\d-\d\d-\d\dT\d\d:\d\d:\d\d(?:\.\d{1,9})?Z", re.ASCII)
_IS_CLOCK = re.compile(r"\d\d?:|\d{6}(?!\d)")
_FORMAT = re.compile("yy|hh|iso")
_ZONE = re.compile(
    r"local|(?:utc|gmt)(?: ?[+-][\d:]+)?|[+-]\d\d:\d\d|\b[a-z]{1,2}[sde]t\b|[a-z]{5,}/\w+"
)
_DAY_S = 86_400

logger = logging.getLogger(__name__)


def read_times(table: Table) -> list[int]:
    """Return the instant of each row, from any of the `TIME_COLUMNS` that spell it."""
    if "time" in table and table.unit("time") == "s":
        return _counted_ns(table)
    texts = _texts(table)
    if "millisecond" not in table and (standard_ns := _standard_ns(texts)):
        return standard_ns
    day_first, zone = day_comes_first(texts), _heading_zone(table)
    if day_first is None:
        day_first = _heading_has_day_first(table)
    times_ns = []
    for row, (text, own) in enumerate(zip(texts, table.texts("time_zone", ""), strict=True)):
        try:
            in_force = zone if is_missing(own) else own.lower()
            times_ns.append(parse_time(text, day_first=day_first, zone=in_force))
        except InputError as error:
            raise table.error(str(error), row) from error
    parts = [finest_part(text) for text in texts]
    if "day" in parts:
        row = parts.index("day")
        raise table.error(f"{texts[row]!r} has no time of day.", row, "Add it, to the second.")
    if "minute" in parts and "second" not in table:
        message = "%s, line %d: the time has no seconds. Did a spreadsheet drop them?"
        logger.warning(message, table.path, table.line(parts.index("minute")))
    elif "minute" in parts:
        later = zip(times_ns, parts, _later_ns(table, "second", 1), strict=True)
        times_ns = [time_ns + more * (part == "minute") for time_ns, part, more in later]
    if "millisecond" in table:
        finer = zip(times_ns, _later_ns(table, "millisecond", 1e-3), strict=True)
        times_ns = [time_ns + more * (time_ns % NS_PER_S == 0) for time_ns, more in finer]
    return times_ns


def _standard_ns(texts: list[str]) -> list[int] | None:
    """Read a whole column at once, if it is all ISO 8601 in UTC. If not, return None."""
    if not all(map(_STANDARD.fullmatch, texts)):
        return None
    try:
        return np.array([text[:-1] for text in texts], "datetime64[ns]").astype(np.int64).tolist()
    except ValueError:
        return None


def _counted_ns(table: Table) -> list[int]:
    """Return seconds since 1970, which is also when records with no date start."""
    counts_s, label = table.decimals("time"), table.label("time")
    for row, count_s in enumerate(counts_s):
        if abs(count_s) * NS_PER_S >= 2**63:
            cause = f"{label} {count_s} is over 292 years from 1970."
            raise table.error(cause, row, "Is it in seconds?")
        if abs(count_s) < 2 * _DAY_S and ("date" in table or "day" in table):
            cause = f"{label} {count_s} could count from the date beside it, or from 1970."
            raise table.error(cause, row, "Write a time of day as 12:30:05.25, or drop the date.")
    return [int(count_s * NS_PER_S) for count_s in counts_s]


def _later_ns(table: Table, key: str, unit_s: float) -> list[int]:
    """Return a column that is added to a coarser time. Seconds may be 60 or more."""
    values = table.numbers(key).tolist()
    for row, value in enumerate(values):
        if abs(value) >= 1000:
            raise table.error(f"{table.label(key)} {value:g} is too large for a {key}.", row)
    return [to_ns(value * unit_s) for value in values]


def _texts(table: Table) -> list[str]:
    if "time" in table:
        clocks = table.texts("time")
    elif "hour" in table:
        table.require("second")
        parts = zip(table.numbers("hour"), table.numbers("minute"), strict=True)
        clocks = [f"{hour:02g}:{minute:02g}" for hour, minute in parts]
    else:
        return table.texts("date" if "date" in table else "time")
    if "date" in table:
        dates = table.texts("date")
    elif "day" in table:
        days = zip(table.texts("year"), table.texts("month"), table.texts("day"), strict=True)
        dates = ["-".join(part.removesuffix(".0") for part in day) for day in days]
    else:
        return clocks
    return [f"{d} {c}" if _IS_CLOCK.match(c) else c for d, c in zip(dates, clocks, strict=True)]


def _notes(table: Table) -> dict[str, str]:
    """Return what headings such as ``Date (dd/mm/yyyy)`` add to the name of their column."""
    keys = ("time", "date") if "time" in table else ("hour", "date")
    return {key: table.unit(key) for key in keys if key in table}


def _heading_zone(table: Table) -> str:
    notes = _notes(table)
    if notes.get("time") and not _FORMAT.search(notes["time"]):
        return notes["time"]
    found = _ZONE.search(" ".join(notes.values()))
    return found[0] if found else ""


def _heading_has_day_first(table: Table) -> bool | None:
    found = re.search(r"\b(?:(d+[-/]m+)|m+[-/]d+)[-/]y", " ".join(_notes(table).values()))
    return bool(found[1]) if found else None

"""Dates and times as people write them. A time with no zone is UTC."""

import re
import unicodedata
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from decimal import Decimal
from typing import TYPE_CHECKING

from gpuloc.core.errors import InputError
from gpuloc.core.time import NS_PER_S

if TYPE_CHECKING:
    from obspy import UTCDateTime

_REMEDY = "Write times as 2024-03-01T12:30:05.25Z."
_YEARS = range(1678, 2262)  # What 64 bits of nanoseconds hold.
_EPOCH = date(1970, 1, 1)
_MONTHS = "january february march april may june july august september october november december"
# CST, CDT, IST and BST are left out: each names zones in several countries.
_ZONE_HOURS = {
    **{"": 0, "z": 0, "ut": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "cet": 1, "cest": 2},
    **{"eet": 2, "eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13},
    **{"est": -5, "edt": -4, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7, "akst": -9, "akdt": -8},
    "hst": -10,
}

_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_DATES = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        r"(?P<year>\d{4})[-/., 年](?P<month>\d\d?)[-/., 月](?P<day>\d\d?)(?:日|(?!\d))",
        r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4})(?!\d)",
        r"(?P<first>\d\d?)[-/](?P<second>\d\d?)[-/](?P<year>\d{4})(?!\d)",
        _DAY + r"[-/. ]*(?P<name>[a-z]{3,9})[-/., ]*(?P<year>\d{4})(?!\d)",
        r"(?P<name>[a-z]{3,9})[-. ]+" + _DAY + r"[-, ]+(?P<year>\d{4})(?!\d)",
        r"(?P<year>\d{4})[-/ ](?P<name>[a-z]{3,9})[-/ ]" + _DAY + r"(?!\d)",
        r"(?P<year>\d{4})[-.,](?P<ordinal>\d{3})(?!\d)",
        r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    )
]
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? ")
_CLOCK = re.compile(
    r"(?:[t_,: -]|at)*"
    r"(?:(?P<hour>\d\d?)(?P<mark>[:.-]?)(?P<minute>\d\d)"
    r"(?:(?P=mark)(?P<second>\d\d|(?<=:)\d)(?:(?:[.,]|(?<=\d{6}))(?P<fraction>\d*))?)?"
    r" ?(?P<half>[ap]\.?m\.?)?)?"
    r" ?(?P<zone>(?:[a-z+-][^ ]*(?: ?[+-][\d:]+| utc)?)?)",
    re.ASCII,
)
_ZONE = re.compile(r"(?:utc|gmt)? ?([+-])(\d\d?)(?::?([0-5]\d))?(?: utc)?", re.ASCII)
_EPOCH_COUNT = re.compile(r"(?P<s>\d{9,10}(?:[.,]\d*)?)|(?P<ms>1\d{12})", re.ASCII)


def parse_time(
    value: "str | datetime | UTCDateTime", *, day_first: bool | None = None, zone: str = ""
) -> int:
    """Return an instant in nanoseconds since 1970.

    ``day_first`` settles dates like 03/04/2024, and ``zone`` holds for a time that names none.

    >>> parse_time("1970-01-01T00:00:01.000000002Z"), parse_time("1 Jan 1970 1:00:02,5 +01:00")
    (1000000002, 2500000000)
    """
    if type(value).__name__ == "datetime64":
        value = str(value)
    if not isinstance(value, str | date):
        if not hasattr(value, "ns"):
            raise InputError(f"{value!r} is not a time.", remedy=_REMEDY)
        return int(value.ns)
    text = value if isinstance(value, str) else value.isoformat()
    plain = _plain(text)
    if count := _EPOCH_COUNT.fullmatch(plain):
        return int(Decimal(plain.replace(",", ".")) * (NS_PER_S if count["s"] else 1_000_000))
    if re.fullmatch(r"\d{5}[.,]\d+", plain):
        raise InputError(
            f"{text!r} looks like a spreadsheet's count of days, which has two possible origins.",
            remedy="Format the cells as yyyy-mm-dd hh:mm:ss.000 and save again.",
        )
    found, clock = _split(plain)
    if not found or not clock:
        raise InputError(f"{text!r} is not a date and time.", remedy=_REMEDY)
    try:
        days = (_date(found, day_first) - _EPOCH).days
        seconds = days * 86400 + _seconds_of_day(clock) - _offset_s(clock["zone"] or zone)
    except ValueError as error:
        raise InputError(f"{text!r} cannot be read: {error}.", remedy=_REMEDY) from error
    return seconds * NS_PER_S + int((clock["fraction"] or "").ljust(9, "0")[:9])


def day_comes_first(texts: Iterable[str]) -> bool | None:
    """Tell the order of day and month from the first date that shows it, if one does.

    >>> day_comes_first(["03/04/2024", "13/04/2024"]), day_comes_first(["03/04/2024"])
    (True, None)
    """
    for text in texts:
        found = _DATES[2].match(_plain(text))
        if found and max(int(found["first"]), int(found["second"])) > 12:
            return int(found["first"]) > 12
    return None


def finest_part(text: str) -> str:
    """Return how far a readable time goes: to the ``day``, ``minute`` or ``second``."""
    plain = _plain(text)
    _, clock = _split(plain)
    if _EPOCH_COUNT.fullmatch(plain) or not clock or clock["second"]:
        return "second"
    return "minute" if clock["minute"] else "day"


def _plain(text: str) -> str:
    words = unicodedata.normalize("NFKC", text).replace("−", "-").lower().split()
    return _WEEKDAY.sub("", " ".join(words))


def _split(plain: str) -> tuple[re.Match[str] | None, re.Match[str] | None]:
    for pattern in _DATES:
        if found := pattern.match(plain):
            return found, _CLOCK.fullmatch(plain, found.end())
    return None, None


def _date(found: re.Match[str], day_first: bool | None) -> date:
    parts = found.groupdict()
    year = int(parts["year"])
    if year not in _YEARS:
        raise ValueError(f"the year is outside {_YEARS[0]}..{_YEARS[-1]}")
    if "ordinal" in parts:
        day = date(year, 1, 1) + timedelta(int(parts["ordinal"]) - 1)
        if day.year != year:
            raise ValueError(f"{year} has no day {parts['ordinal']}")
        return day
    if "name" in parts:
        for number, month in enumerate(_MONTHS.split(), 1):
            if month.startswith(parts["name"]):
                return date(year, number, int(parts["day"]))
        raise ValueError(f"{parts['name']!r} is not a month in English")
    if "first" in parts:
        first, second = int(parts["first"]), int(parts["second"])
        if day_first is None and first != second and max(first, second) <= 12:
            raise ValueError("nothing shows whether the day or the month comes first")
        is_day = first > 12 if day_first is None else day_first
        return date(year, second, first) if is_day else date(year, first, second)
    return date(year, int(parts["month"]), int(parts["day"]))


def _seconds_of_day(clock: re.Match[str]) -> int:
    hour, minute, second = (int(clock[part] or 0) for part in ("hour", "minute", "second"))
    # Catalogues round 59.996 up to second 60, and ISO 8601 ends a day at 24:00.
    is_valid = (hour < 24 and minute < 60 and second <= 60) or (hour, minute, second) == (24, 0, 0)
    if not is_valid or (clock["half"] and hour > 12):
        raise ValueError("a day has no such time")
    if clock["mark"] != ":" and clock["hour"] and len(clock["hour"]) < 2 and not clock["second"]:
        raise ValueError("the time of day is incomplete")
    if clock["half"]:
        hour = hour % 12 + (12 if clock["half"].startswith("p") else 0)
    return hour * 3600 + minute * 60 + second


def _offset_s(zone: str) -> int:
    if zone in _ZONE_HOURS:
        return _ZONE_HOURS[zone] * 3600
    offset = _ZONE.fullmatch(zone)
    if not offset or int(offset[2]) > 14:
        raise ValueError(f"{zone.upper()!r} is not one known time zone; use an offset like +02:00")
    return int(offset[1] + "1") * (int(offset[2]) * 3600 + int(offset[3] or 0) * 60)

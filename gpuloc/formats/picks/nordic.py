"""SEISAN's Nordic format, old and new: lines of 80 columns, typed by the last one.

ObsPy 1.5 gives the same picks for whole S-files. But it refuses a file with a title, fails on one
with no column heading (line type 7), and names no line when a cell is damaged.
"""

import re
from dataclasses import replace
from pathlib import Path

from gpuloc.core.event import Event, Magnitude, Pick
from gpuloc.core.time import NS_PER_S
from gpuloc.formats.events.ids import ids_from_times
from gpuloc.formats.picks.lines import Line

S_FILES = "[0-9][0-9]-[0-9][0-9][0-9][0-9]-[0-9][0-9]?.S[0-9]*"
"""The names of the files in a SEISAN data base."""

_ORIGIN = re.compile(r"^ \d{4} [ \d]\d[ \d]\d.[ \d]{4} [ \d.]{4}.[LRD ]", re.MULTILINE)
_OLD_CLOCK = re.compile(r"[ \d]{3}\d")
_NOT_ARRIVAL = re.compile(r"$|I?A|IV|END|BAZ|SPEC|CODA")
_WEIGHTS = {" ": 1.0, "0": 1.0, "1": 0.75, "2": 0.5, "3": 0.25, "4": 0.0, "9": 0.0}
_DAY_NS = 86_400 * NS_PER_S

# Where the cells are, as half-open ranges of columns counted from zero.
_DATE = ((1, 5), (6, 8), (8, 10), (11, 13), (13, 15))
_ORIGIN_CELLS = (*_DATE, (16, 20), (23, 30), (30, 38), (38, 43), (55, 59))
_PRECISE_ORIGIN_CELLS = (*_DATE, (16, 22), (23, 32), (33, 43), (44, 52))
"""Year to second, latitude, longitude, depth, and magnitude where there is one."""
_OLD_PICK = ((1, 6), (0, 0), (6, 8), (10, 14), (14, 15), (18, 20), (20, 22), (22, 29))
_OLD_LONG_PICK = (*_OLD_PICK[:3], (10, 18), (8, 9), *_OLD_PICK[5:])
_NEW_PICK = ((1, 6), (10, 12), (6, 9), (16, 24), (24, 25), (26, 28), (28, 30), (31, 37))
"""Station, network, component, phase, weight, hour, minute and second."""


def recognises(text: str) -> bool:
    return bool(_ORIGIN.search(text[:10_000]))


def read(text: str, path: Path) -> list[Event]:
    """Return the events, each with its first origin. Amplitudes and azimuths are passed over."""
    blocks: list[list[tuple[int, str]]] = []
    after_gap = True
    for number, row in enumerate(text.split("\n"), 1):
        if after_gap and _ORIGIN.match(row):
            blocks.append([])
        if row.strip() and blocks:
            blocks[-1].append((number, row.ljust(80)))
        after_gap = not row.strip() or not blocks or (_is_pick(row.ljust(80)))
    return [_event(block, path) for block in blocks]


def _is_pick(row: str) -> bool:
    return row[79] in " 4" and row[0] != "#" and not _ORIGIN.match(row)


def _cells(path: Path, number: int, row: str, columns: tuple[tuple[int, int], ...]) -> Line:
    return Line(path, number, [row[start:stop].strip() for start, stop in columns])


def _event(block: list[tuple[int, str]], path: Path) -> Event:
    origin = _cells(path, *block[0], _ORIGIN_CELLS)
    magnitude = Magnitude(value=origin.value(9, "magnitude")) if origin.cells[9] else None
    precise = [_cells(path, *line, _PRECISE_ORIGIN_CELLS) for line in block if line[1][79] == "H"]
    origin = precise[0] if precise else origin
    origin.cells[5] = origin.cells[5] or "0"
    date = "{}-{:0>2}-{:0>2}".format(*origin.cells[:3])
    time_ns = origin.instant("{}T{:0>2}:{:0>2}".format(date, *origin.cells[3:5]), 5)
    named = (re.search(r"ID:(\d{14})", row) for _, row in block if row[79] == "I")
    name = next((found[1] for found in named if found), ids_from_times([time_ns])[0])
    picks = []
    for number, row in block:
        if _is_pick(row) and (pick := _pick(path, number, row, date)):
            # Some writers start the hours again at midnight, and others count on from 24.
            next_day = pick.time_ns < time_ns - _DAY_NS // 2
            picks.append(replace(pick, time_ns=pick.time_ns + next_day * _DAY_NS))
    place = origin.place(6) if all(origin.cells[6:9]) else None
    return Event(id=name, time_ns=time_ns, place=place, magnitude=magnitude, picks=tuple(picks))


def _pick(path: Path, number: int, row: str, date: str) -> Pick | None:
    columns: tuple[tuple[int, int], ...] = _NEW_PICK
    if _OLD_CLOCK.fullmatch(row[18:22]):
        columns = _OLD_PICK if row[14] in _WEIGHTS and not row[8].isdigit() else _OLD_LONG_PICK
    line = _cells(path, number, row, columns)
    station, network, component, phase, weight = line.cells[:5]
    if _NOT_ARRIVAL.match(phase):
        return None
    line.cells[5] = line.cells[5] or "0"
    minutes = round(60 * line.value(5, "the hour") + line.value(6, "the minute"))
    return Pick(
        station=f"{network}.{station}" if network else station,
        phase=phase,
        time_ns=line.instant(f"{date}T00:00", 7) + minutes * 60 * NS_PER_S,
        weight=_WEIGHTS.get(weight, 1.0),
        channel=component.replace(" ", ""),
    )

"""hypoDD's files: phases (the input of ph2dt), and correlation delays (dt.cc)."""

import logging
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gpuloc.core.delays import Delays
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event, Magnitude, Pick
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.formats.atomic import write_text
from gpuloc.formats.events.table import is_placeholder
from gpuloc.formats.picks.lines import Line, one_cell, split_lines, time_parts
from gpuloc.formats.tabular.cells import is_missing
from gpuloc.formats.text import read_text

logger = logging.getLogger(__name__)

_EVENT = re.compile(r"^[^\S\n]*#[^\S\n]*\d{2,4}(?:[^\S\n]+\d\d?){4}[^\S\n]+\S", re.MULTILINE)
_EVENT_LAYOUT = "# year month day hour minute second lat lon depth_km mag eh ez rms id"
_PAIR = re.compile(r"(?:\S*\d\S* ){2}(?:\S+ )?$")
_NO_CORRECTION = -999.0


class NamedDelays(NamedTuple):
    """Delays, and what their numbers of events and station-phases stand for."""

    delays: Delays
    event_ids: list[str]
    station_phases: list[tuple[str, str]]
    """Station and phase."""
    path: Path


def recognises(text: str) -> bool:
    return bool(_EVENT.search(text[:100_000]))


def read(text: str, path: Path) -> list[Event]:
    """Return the events of a phase file. A negative weight means "always keep" to ph2dt."""
    events = []
    for header, lines in _blocks(text, path, re.compile(r"\d+ \d+ ")):
        event = _event(header)
        picks = tuple(
            Pick(
                station=line.cells[0],
                phase=line.cells[3],
                time_ns=event.time_ns + to_ns(line.seconds(1, "the travel time")),
                weight=abs(line.value(2, "the weight")),
            )
            for line in lines
        )
        events.append(replace(event, picks=picks))
    return events


def write(events: Sequence[Event], path: Path) -> None:
    """Write located events. hypoDD needs whole numbers as ids, so others become 1, 2, 3…"""
    numbered = all(re.fullmatch("[0-9]{1,9}", event.id) for event in events)
    if not numbered:
        logger.warning(
            "%s: hypoDD takes only numbers as ids, so events are numbered in order", path
        )
    lines = []
    for number, event in enumerate(events, 1):
        place = event.place
        if place is None or not place.is_geographic:
            logger.warning(
                "%s: left out event %s, which has no latitude or longitude", path, event.id
            )
            continue
        magnitude = (event.magnitude and event.magnitude.value) or 0.0
        lines.append(
            f"# {' '.join(time_parts(event.time_ns))} {place.latitude:.7f} {place.longitude:.7f} "
            f"{place.depth_m / 1000:.5f} {magnitude:.2f} 0 0 0 {event.id if numbered else number}"
        )
        lines += [
            f"{one_cell(pick.station):7} {(pick.time_ns - event.time_ns) / NS_PER_S:10.6f} "
            f"{pick.weight:6g} {one_cell(pick.phase)}"
            for pick in event.picks
        ]
    write_text(path, "".join(line + "\n" for line in lines))


def read_delays(path: Path) -> NamedDelays:
    """Read dt.cc, and take each pair's correction of origin time from its delays."""
    events: dict[str, int] = {}
    columns: dict[tuple[str, str], int] = {}
    rows, uncorrected = [], []
    for header, lines in _blocks(read_text(path), path, _PAIR):
        correction_s = header.seconds(3, "the correction") if len(header.cells) > 3 else 0.0
        if correction_s == _NO_CORRECTION:
            uncorrected.append(header.number)
            continue
        pair = [events.setdefault(name, len(events)) for name in header.cells[1:3]]
        for line in lines:
            column = columns.setdefault((line.cells[0], line.cells[3]), len(columns))
            delay_s = line.seconds(1, "the delay") - correction_s
            rows.append((*pair, column, delay_s, abs(line.value(2, "the weight"))))
    if not rows:
        remedy = "Give '# id1 id2 correction' for each pair, then 'station delay weight phase'."
        raise InputError("it holds no usable delays.", file=path, remedy=remedy)
    if uncorrected:
        message = "%s, line %d: left out %d pair(s) whose correction of origin time is -999"
        logger.warning(message, path, uncorrected[0], len(uncorrected))
    table = np.array(rows).T
    first, second, numbers = table[:3].astype(np.int32)
    delays = Delays(first, second, numbers, table[3], table[4])
    return NamedDelays(delays, list(events), list(columns), path)


def _blocks(text: str, path: Path, is_header: re.Pattern[str]) -> Iterator[tuple[Line, list[Line]]]:
    """Yield each header with the lines under it. Other lines that start with # are remarks."""
    header, lines = None, list[Line]()
    for line in split_lines(text, path):
        cells = line.cells
        if cells[:1] == ["#"]:
            if is_header.match(" ".join(cells[1:]) + " "):
                if header:
                    yield header, lines
                header, lines = line, []
            elif sum(cell.lstrip("-")[:1].isdigit() for cell in cells) > len(cells) / 2:
                raise line.error("this looks like a header, but cannot be read as one.")
        elif cells and header:
            line.require(4, "station, time, weight, phase")
            if not cells[3][0].isalpha():
                raise line.error(f"{cells[3]!r} is no phase.", "Give station, time, weight, phase.")
            lines.append(line)
        elif len(cells) == 4 and cells[3] in ("P", "S"):
            raise line.error("no header comes before this line.", "Start the header with #.")
    if header:
        yield header, lines


def _event(line: Line) -> Event:
    line.require(15, _EVENT_LAYOUT)
    if len(line.cells[1]) != 4:
        raise line.error(f"the year {line.cells[1]} has no century.", "Give four digits.")
    minute = "{}-{:0>2}-{:0>2}T{:0>2}:{:0>2}".format(*line.cells[1:6])
    place, time_ns = line.place(7), line.instant(minute, 6)
    value = None if is_missing(line.cells[10]) else line.value(10, "magnitude")
    magnitude = None if value is None or is_placeholder(value) else Magnitude(value=value)
    return Event(id=line.cells[14], time_ns=time_ns, place=place, magnitude=magnitude)

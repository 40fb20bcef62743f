"""NonLinLoc's NLLOC_OBS: one line a pick, and an empty line after each event."""

import re
from collections.abc import Sequence
from pathlib import Path

from gpuloc.core.event import Event, Pick
from gpuloc.formats.atomic import write_text
from gpuloc.formats.events.catalog import ids_from_times
from gpuloc.formats.picks.lines import Line, first_time_ns, one_cell, split_lines, time_parts

_PICK = re.compile(r"^[^\S\n]*(?:\S+[^\S\n]+){9}(?:GAU|BOX|FIX)\s", re.MULTILINE | re.IGNORECASE)
_LAYOUT = "station instrument component onset phase motion date hhmm seconds GAU error"
_UNUSED_ERROR_S = 999.0
"""NonLinLoc's users switch a pick off with an error of 9999 s or so."""


def recognises(text: str) -> bool:
    return bool(_PICK.search(text[:100_000]))


def read(text: str, path: Path) -> list[Event]:
    """Return the events. One with no PUBLIC_ID is named after the time of its first pick."""
    events: list[Event] = []
    picks: list[Pick] = []
    name = ""
    for line in split_lines(text + "\n", path):
        word = line.cells[0] if line.cells else ""
        if picks and word in ("", "PUBLIC_ID", "END_PHASE"):
            events.append(_event(name, picks))
            name, picks = "", []
        if word == "PUBLIC_ID":
            name = " ".join(line.cells[1:])
        elif word not in ("", "#", "END_PHASE") and (picks or events or _is_dated(line)):
            picks.append(_pick(line))
    return events


def write(events: Sequence[Event], path: Path) -> None:
    blocks = (
        f"PUBLIC_ID {one_cell(event.id)}\n" + "".join(map(_line, event.picks)) + "\n"
        for event in events
        if event.picks
    )
    write_text(path, "".join(blocks))


def _is_dated(line: Line) -> bool:
    """Tell the first pick, even a damaged one, from a title above it."""
    return any(cell.upper() == "GAU" or re.fullmatch(r"\d{8}", cell) for cell in line.cells[5:])


def _event(name: str, picks: list[Pick]) -> Event:
    time_ns = first_time_ns(picks)
    return Event(id=name or ids_from_times([time_ns])[0], time_ns=time_ns, picks=tuple(picks))


def _pick(line: Line) -> Pick:
    line.require(11, _LAYOUT)
    station, _, component, _, phase, _, date, clock = line.cells[:8]
    if not re.fullmatch(r"\d{8} \d{1,4}", f"{date} {clock}"):
        raise line.error(f"{date} {clock} is not a date and time.", f"Give: {_LAYOUT}.")
    error_s = line.value(10, "the error")
    has_weight = len(line.cells) > 14 and line.cells[14][0] not in ">#"
    weight = line.value(14, "the weight") if has_weight else 1.0
    return Pick(
        station=station,
        phase=phase,
        time_ns=line.instant(f"{date}T{clock:0>4}", 8),
        uncertainty_s=error_s if 0 < error_s < _UNUSED_ERROR_S else None,
        weight=0.0 if error_s >= _UNUSED_ERROR_S else 1.0 if weight < 0 else weight,
        channel=component.strip("?"),
    )


def _line(pick: Pick) -> str:
    time = "{}{}{} {}{} {}".format(*time_parts(pick.time_ns))
    component = one_cell(pick.channel.rpartition(".")[2])
    return (
        f"{one_cell(pick.station):6} ? {component:4} ? {one_cell(pick.phase):6} ? {time} "
        f"GAU {pick.uncertainty_s or 0:.3e} -1 -1 -1 {pick.weight:g}\n"
    )

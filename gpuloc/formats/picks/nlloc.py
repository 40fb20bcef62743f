"""NonLinLoc's NLLOC_OBS: one line a pick, and an empty line after each event.

Lines that start with a keyword may stand above the picks. A ``.hyp`` file is the same with many of
them, among which is the hypocentre.
"""

import re
from collections.abc import Sequence
from pathlib import Path

from gpuloc.core.event import Event, Pick
from gpuloc.core.place import Place
from gpuloc.formats.atomic import write_text
from gpuloc.formats.events.ids import ids_from_times
from gpuloc.formats.picks.lines import Line, first_time_ns, one_cell, split_lines, time_parts

_PICK = re.compile(r"^[^\S\n]*(?:\S+[^\S\n]+){9}(?:GAU|BOX|FIX)\s", re.MULTILINE | re.IGNORECASE)
_HYP = re.compile(r'^NLLOC +"', re.MULTILINE)
_KEYWORD = re.compile(
    r"!?END_\w+|QML_\w+|NLLOC|PUBLIC_ID|SIGNATURE|COMMENT|GRID|SEARCH|HYPOCENTER|GEOGRAPHIC"
    r"|QUALITY|VPVSRATIO|STATISTICS|STAT_GEOG|TRANSFORM|FOCALMECH|PHASE"
)
_ORIGIN_LAYOUT = "GEOGRAPHIC OT year month day hour minute second Lat lat Long lon Depth km"
_LAYOUT = "station instrument component onset phase motion date hhmm seconds GAU error"
_UNUSED_ERROR_S = 999.0
"""NonLinLoc's users switch a pick off with an error of 9999 s or so."""


def recognises(text: str) -> bool:
    return has_hypocentres(text) or bool(_PICK.search(text[:100_000]))


def has_hypocentres(text: str) -> bool:
    return bool(_HYP.search(text[:10_000]))


def hypocentre_files(folder: Path) -> list[Path]:
    """Return the files of a run's events, without the summary and the copy that repeat them."""
    return sorted(path for path in folder.glob("*.loc.hyp") if ".sum." not in path.name)


def read(text: str, path: Path) -> list[Event]:
    """Return the events. One with no PUBLIC_ID is named after its origin time or first pick."""
    blocks: list[tuple[dict[str, Line], list[Pick]]] = [({}, [])]
    for line in split_lines(text, path):
        word, (header, picks) = line.cells[0] if line.cells else "", blocks[-1]
        is_keyword = _KEYWORD.fullmatch(word) and not _PICK.match(" ".join(line.cells) + " ")
        if is_keyword or not word:
            if word in ("NLLOC", "END_NLLOC") or (picks and "NLLOC" not in header):
                blocks.append(({}, []))
            blocks[-1][0][word] = line
        elif "NLLOC" in header and ("PHASE" not in header or "END_PHASE" in header):
            continue  # Some programs add lines of their own, or a cloud of samples.
        elif word != "#" and (picks or len(blocks) > 1 or _is_dated(line)):
            picks.append(_pick(line))
    return [_event(header, picks) for header, picks in blocks if picks or "GEOGRAPHIC" in header]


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


def _event(header: dict[str, Line], picks: list[Pick]) -> Event:
    name = " ".join(header["PUBLIC_ID"].cells[1:]) if "PUBLIC_ID" in header else ""
    if origin := header.get("GEOGRAPHIC"):
        origin.require(14, _ORIGIN_LAYOUT)
        time_ns = origin.instant("{}-{:0>2}-{:0>2}T{:0>2}:{:0>2}".format(*origin.cells[2:7]), 7)
    else:
        time_ns = first_time_ns(picks)
    name = ids_from_times([time_ns])[0] if name in ("", "None") else name
    return Event(id=name, time_ns=time_ns, place=_place(header), picks=tuple(picks))


def _place(header: dict[str, Line]) -> Place | None:
    """Return the hypocentre, unless NonLinLoc rejected it."""
    origin, status = header.get("GEOGRAPHIC"), header.get("NLLOC")
    if origin is None or (status and '"LOCATED"' not in status.cells):
        return None
    is_local = "TRANSFORM" in header and header["TRANSFORM"].cells[1:2] == ["NONE"]
    if not is_local:
        return origin._replace(cells=origin.cells[9:14:2]).place(0)
    y_m, x_m, depth_m = (1000 * origin.value(at, "a coordinate") for at in (9, 11, 13))
    return Place(x_m=x_m, y_m=y_m, depth_m=depth_m)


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

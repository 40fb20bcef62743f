"""Files of picks. The reader tells formats by content, and the writer by suffix."""

import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.formats.events import quakeml
from gpuloc.formats.events.ids import with_distinct_ids
from gpuloc.formats.events.objects import from_objects
from gpuloc.formats.events.table import read_run_events
from gpuloc.formats.picks import hypodd, nlloc, nordic, table
from gpuloc.formats.picks.strays import without_strays
from gpuloc.formats.tabular.frames import FRAME, frame_text, is_frame
from gpuloc.formats.text import decode, is_xml, read_bytes

TableReader = Callable[[Path, str], list[Event]]

_WRITERS: dict[str, Callable[[Sequence[Event], Path], None]] = {
    ".csv": table.write,
    ".xml": quakeml.write_quakeml,
    ".obs": nlloc.write,
    ".pha": hypodd.write,
}


def read_picks(source: Any) -> list[Event]:
    """Return events with their picks, from a file, a run's folder, or one of Nordic or .hyp files.

    ``source`` may also be a `Result`, an ObsPy ``Catalog`` or a ``DataFrame`` of picks. An event
    has a place and an origin time if the source gives them. If not, its time is that of its first
    pick.
    """
    events = read_events(source, table.read)
    if not any(event.picks for event in events):
        name = source if isinstance(source, str | os.PathLike) else "the catalogue"
        raise InputError("it holds no picks.", file=name, remedy="Check that it is the right one.")
    return events


def read_events(source: Any, from_table: TableReader, joins_run: bool = True) -> list[Event]:
    """Return the events of any source. A table, which may be of events or picks, goes to a reader.

    With ``joins_run``, the events.csv or picks.csv of a run stands for both.
    """
    if isinstance(source, str | os.PathLike):
        path = Path(source)
        is_run = path.name in ("picks.csv", "events.csv") and path.with_name("run.json").is_file()
        events = _read_path(path.parent if is_run and joins_run else path, from_table)
    elif is_frame(source):
        events = from_table(FRAME, frame_text(source))
    else:
        events = from_objects(source)
    plain = (e if type(e.picks) is tuple else replace(e, picks=tuple(e.picks)) for e in events)
    return with_distinct_ids([without_strays(event) for event in plain])


def read_run(folder: Path) -> list[Event]:
    """Return a run's events with their picks as columns, but for rows deleted from events.csv."""
    return [
        event for event in map(without_strays, _read_run(folder)) if event.place or event.reason
    ]


def write_picks(events: Any, path: str | os.PathLike[str]) -> None:
    """Write picks as CSV (.csv), QuakeML (.xml), NLLOC_OBS (.obs) or hypoDD phases (.pha).

    ``events`` are one or many, a `Result`, an ObsPy ``Catalog`` or a ``DataFrame`` of picks.
    """
    path = Path(path)
    if path.suffix.lower() not in _WRITERS:
        remedy = f"End the name with one of {', '.join(_WRITERS)}."
        raise InputError("the suffix names no format of picks.", file=path, remedy=remedy)
    if not isinstance(events, Sequence):
        events = read_picks(events) if is_frame(events) else from_objects(events)
    _WRITERS[path.suffix.lower()](events, path)


def _read_path(path: Path, from_table: TableReader) -> list[Event]:
    if not path.is_dir():
        return _read_file(path, from_table)
    if (path / "events.csv").is_file():
        return _read_run(path)
    if files := sorted(path.rglob(nordic.S_FILES)) or nlloc.hypocentre_files(path):
        return [event for file in files for event in _read_file(file, from_table)]
    raise InputError(
        "this folder holds no finished run, Nordic S-files or NonLinLoc .hyp files.",
        file=path,
        remedy="Name a file of picks, or the output folder of locate, scan or invert.",
    )


def _read_file(path: Path, from_table: TableReader) -> list[Event]:
    data = read_bytes(path)
    if is_xml(data):
        return quakeml.read_quakeml(path)
    text = decode(data, path)
    for module in (nordic, nlloc, hypodd):
        if module.recognises(text):
            return module.read(text, path)
    return from_table(path, text)


def _read_run(folder: Path) -> list[Event]:
    """Join a run's catalogue and its picks."""
    file = folder / "picks.csv"
    picked = {event.id: event for event in _read_file(file, table.read)} if file.is_file() else {}
    events = [
        replace(event, picks=picked.pop(event.id).picks) if event.id in picked else event
        for event in read_run_events(folder)
    ]
    return events + list(picked.values())

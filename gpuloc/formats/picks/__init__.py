"""Files of picks. The reader tells formats by content, and the writer by suffix."""

import logging
import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.formats.events import quakeml
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.formats.picks import hypodd, nlloc, nordic, table
from gpuloc.formats.text import decode, is_xml, read_bytes

if TYPE_CHECKING:
    from obspy import Catalog

logger = logging.getLogger(__name__)

_WRITERS: dict[str, Callable[[Sequence[Event], Path], None]] = {
    ".csv": table.write,
    ".xml": quakeml.write_quakeml,
    ".obs": nlloc.write,
    ".pha": hypodd.write,
}


def read_picks(source: "str | os.PathLike[str] | Catalog") -> list[Event]:
    """Return events with their picks, from a file, a run's folder, or one of Nordic or .hyp files.

    An event has a place and an origin time if the source gives them. If not, its time is that
    of its first pick.
    """
    if isinstance(source, str | os.PathLike):
        events, name = _read_path(Path(source)), source
    else:
        events, name = quakeml.from_obspy(source), "the catalogue"
    if not any(event.picks for event in events):
        raise InputError("it holds no picks.", file=name, remedy="Check that it is the right one.")
    return with_distinct_ids(events)


def write_picks(events: Sequence[Event], path: str | os.PathLike[str]) -> None:
    """Write picks as CSV (.csv), QuakeML (.xml), NLLOC_OBS (.obs) or hypoDD phases (.pha)."""
    path = Path(path)
    if path.suffix.lower() not in _WRITERS:
        remedy = f"End the name with one of {', '.join(_WRITERS)}."
        raise InputError("the suffix names no format of picks.", file=path, remedy=remedy)
    _WRITERS[path.suffix.lower()](events, path)


def _read_path(path: Path) -> list[Event]:
    if path.name in ("picks.csv", "events.csv") and path.with_name("run.json").is_file():
        path = path.parent
    if not path.is_dir():
        return _read_file(path)
    if (path / "events.csv").is_file():
        return _read_run(path)
    if files := sorted(path.rglob(nordic.S_FILES)) or nlloc.hypocentre_files(path):
        return [event for file in files for event in _read_file(file)]
    raise InputError(
        "this folder holds no finished run, Nordic S-files or NonLinLoc .hyp files.",
        file=path,
        remedy="Name a file of picks, or the output folder of locate, scan or invert.",
    )


def _read_file(path: Path) -> list[Event]:
    data = read_bytes(path)
    if is_xml(data):
        return quakeml.read_quakeml(path)
    text = decode(data, path)
    for module in (nordic, nlloc, hypodd):
        if module.recognises(text):
            return module.read(text, path)
    return table.read(text, path)


def _read_run(folder: Path) -> list[Event]:
    """Join a run's catalogue and its picks."""
    file = folder / "picks.csv"
    picked = {event.id: event for event in _read_file(file)} if file.is_file() else {}
    events = [
        replace(event, picks=picked.pop(event.id).picks) if event.id in picked else event
        for event in read_catalog(folder)
    ]
    return events + list(picked.values())


def with_distinct_ids(events: list[Event]) -> list[Event]:
    """Return events of which any that repeats an id is numbered, with a warning."""
    taken = {event.id for event in events}
    seen: Counter[str] = Counter()
    distinct = []
    for event in events:
        seen[event.id] += 1
        if (number := seen[event.id]) > 1:
            while (name := f"{event.id}-{number}") in taken:
                number += 1
            logger.warning("two events have the id %s; the later one becomes %s", event.id, name)
            taken.add(name)
            event = replace(event, id=name)
        distinct.append(event)
    return distinct

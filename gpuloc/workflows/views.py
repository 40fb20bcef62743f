"""The files of a run's folder that figures and the report are made from."""

import hashlib
import re
from collections.abc import Sequence
from pathlib import Path

from gpuloc.core.event import Event
from gpuloc.core.station import Station
from gpuloc.formats.atomic import atomic_path
from gpuloc.report.timeline import Timeline
from gpuloc.report.view import EventView

TIMELINE = Path("views", "timeline")


def file_stem(event_id: str) -> str:
    """Return a name for an event's files that is safe on any file system.

    An id that is not such a name already, whatever the letter case, gains a digest of itself.

    >>> file_stem("20161104064824.680"), file_stem("../a")
    ('20161104064824.680', '___a-61b4c98b')
    """
    reserved = re.match(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)", event_id)
    if re.fullmatch(r"[a-z0-9][a-z0-9._-]{0,79}", event_id) and not reserved:
        return event_id
    digest = hashlib.sha256(event_id.encode(errors="replace")).hexdigest()[:8]
    return f"{re.sub(r'[^A-Za-z0-9-]', '_', event_id)[:60]}-{digest}"


def view_path(folder: Path, event_id: str) -> Path:
    return folder / "views" / "events" / f"{file_stem(event_id)}.json.gz"


def save_timeline(folder: Path, page: Timeline) -> None:
    """Keep one page of the detection trace. Saving the same time again replaces it."""
    _write(folder / TIMELINE / f"{page.start_ns}.json.gz", page.encode())


def save_view(folder: Path, event: Event, view: EventView) -> None:
    """Keep an event's slices and traces for the report."""
    _write(view_path(folder, event.id), view.encode())


def save_figure(folder: Path, event: Event, view: EventView, stations: Sequence[Station]) -> None:
    """Draw a located event into the folder ``figures``."""
    from gpuloc.report.figure import event_png

    _write(folder / "figures" / f"{file_stem(event.id)}.png", event_png(event, view, stations))


def _write(path: Path, data: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with atomic_path(path) as temporary:
        temporary.write_bytes(data)

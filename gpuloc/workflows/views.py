"""The files of a run's folder that figures and the report are made from."""

from collections.abc import Sequence
from pathlib import Path

from gpuloc.core.event import Event
from gpuloc.core.station import Station
from gpuloc.formats.atomic import atomic_path, safe_name
from gpuloc.report.timeline import Timeline
from gpuloc.report.view import EventView

TIMELINE = Path("views", "timeline")


def view_path(folder: Path, event_id: str) -> Path:
    return folder / "views" / "events" / f"{safe_name(event_id)}.json.gz"


def save_timeline(folder: Path, page: Timeline) -> None:
    """Keep one page of the detection trace. Saving the same time again replaces it."""
    _write(folder / TIMELINE / f"{page.start_ns}.json.gz", page.encode())


def save_view(folder: Path, event: Event, view: EventView) -> None:
    """Keep an event's slices and traces for the report."""
    _write(view_path(folder, event.id), view.encode())


def save_figure(folder: Path, event: Event, view: EventView, stations: Sequence[Station]) -> None:
    """Draw a located event into the folder ``figures``."""
    from gpuloc.report.figure import event_png

    _write(folder / "figures" / f"{safe_name(event.id)}.png", event_png(event, view, stations))


def _write(path: Path, data: bytes) -> None:
    with atomic_path(path) as temporary:
        temporary.write_bytes(data)

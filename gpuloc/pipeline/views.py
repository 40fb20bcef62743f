"""The files of a run's folder that figures and the report are made from."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from gpuloc.backends.cpu import usable_cores
from gpuloc.core.event import Event
from gpuloc.core.station import Station
from gpuloc.formats.atomic import safe_name, write_bytes
from gpuloc.plotting.timeline import Timeline
from gpuloc.plotting.view import EventView
from gpuloc.runtime.parallel import run_tasks

logger = logging.getLogger(__name__)

TIMELINE = Path("views", "timeline")
_FIGURES_A_PROCESS = 8
"""It takes about this many to repay a new process's imports."""


def view_path(folder: Path, event_id: str) -> Path:
    return folder / "views" / "events" / f"{safe_name(event_id)}.json.gz"


def timeline_path(folder: Path, page: Timeline) -> Path:
    return folder / TIMELINE / f"{page.start_ns}.json.gz"


def save_timeline(folder: Path, page: Timeline) -> None:
    """Keep one block of the maximum-stack series. Saving the same time again replaces it."""
    write_bytes(timeline_path(folder, page), page.encode())


def save_view(folder: Path, event: Event, view: EventView) -> None:
    """Keep an event's slices and traces for the report."""
    write_bytes(view_path(folder, event.id), view.encode())


def draw_figures(
    folder: Path,
    events: Sequence[Event],
    stations: Sequence[Station],
    *,
    threads: int | None = None,
) -> None:
    """Draw each located event from its stored view, into the folder ``figures``."""
    located = [event for event in events if event.place]
    processes = min(threads or usable_cores(), len(located) // _FIGURES_A_PROCESS)
    draw = partial(_draw, folder, tuple(stations))
    for _ in run_tasks(draw, located, label="Drawing", processes=max(1, processes)):
        pass


def _draw(folder: Path, stations: Sequence[Station], event: Event) -> None:
    from gpuloc.plotting.figure import event_png

    path = view_path(folder, event.id)
    try:
        view = EventView.decode(path.read_bytes()) if path.is_file() else EventView(None, ())
        png = event_png(event, view, stations)
    except Exception as error:  # A figure must not cost the run its catalogue.
        logger.warning("event %s has no figure: %s", event.id, error)
    else:
        write_bytes(folder / "figures" / f"{safe_name(event.id)}.png", png)

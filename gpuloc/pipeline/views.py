"""The files of a run's folder that figures and the report are made from."""

import logging
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Event
from gpuloc.core.station import Station, positions
from gpuloc.formats.atomic import safe_name, write_bytes
from gpuloc.plotting.timeline import Timeline
from gpuloc.plotting.view import EventView
from gpuloc.runtime.files import Views, save_files

if TYPE_CHECKING:
    from gpuloc.plotting.canvas import Canvas

logger = logging.getLogger(__name__)

TIMELINE = "views/timeline/"
_FIGURES_A_PROCESS = 40
"""It takes about this many to repay a new process's imports."""


def view_name(event_id: str) -> str:
    return f"views/events/{safe_name(event_id)}.json.gz"


def timeline_name(block: Timeline) -> str:
    return f"{TIMELINE}{block.start_ns}.json.gz"


def save_timeline(folder: Path, block: Timeline) -> None:
    """Keep one block of the maximum-stack series. Saving the same time again replaces it."""
    save_files(folder, {timeline_name(block): block.encode()})


def save_view(folder: Path, event: Event, view: EventView) -> None:
    """Keep an event's slices and traces for the report."""
    save_files(folder, {view_name(event.id): view.encode()})


def draw_figures(
    folder: Path,
    events: Sequence[Event],
    stations: Sequence[Station],
    *,
    threads: int | None = None,
) -> None:
    """Draw each located event from its stored view, into the folder ``figures``."""
    from gpuloc.backends.cpu import usable_cores  # The report needs neither.
    from gpuloc.runtime.parallel import run_tasks

    processes = max(1, min(threads or usable_cores(), len(events) // _FIGURES_A_PROCESS))
    draw, save = partial(_draw, Views(folder), positions(stations)), partial(_save, folder)
    for _ in run_tasks(draw, events, label="Drawing", finish=save, processes=processes):
        pass


def _draw(views: Views, receivers: FloatArray, event: Event) -> "tuple[str, Canvas | None]":
    from gpuloc.plotting.figure import event_figure

    if event.place is None:
        return event.id, None
    name = view_name(event.id)
    try:
        view = EventView.decode(views[name]) if name in views else EventView(None, ())
        return event.id, event_figure(event, view, receivers)
    except Exception as error:  # A figure must not cost the run its catalogue.
        logger.warning("event %s has no figure: %s", event.id, error)
        return event.id, None


def _save(folder: Path, drawn: "tuple[str, Canvas | None]") -> None:
    """Compress a figure, which leaves Python free to draw the next."""
    event_id, canvas = drawn
    if canvas:
        write_bytes(folder / "figures" / f"{safe_name(event_id)}.png", canvas.png())

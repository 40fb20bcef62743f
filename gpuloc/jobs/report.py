"""The report: one HTML file that shows a run's folder, and works offline."""

import json
import logging
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.picks import Picks
from gpuloc.formats.atomic import atomic_path
from gpuloc.formats.picks import read_run
from gpuloc.picks.matching import StationNames
from gpuloc.pipeline.views import TIMELINE, view_name
from gpuloc.pipeline.well_paths import well_paths
from gpuloc.plotting.page import render
from gpuloc.plotting.page.content import Summary
from gpuloc.plotting.timeline import Timeline
from gpuloc.plotting.view import EventView
from gpuloc.runtime.files import Views
from gpuloc.runtime.manifest import RunRecord, read_record
from gpuloc.runtime.result import Result

logger = logging.getLogger(__name__)

MAX_VIEW_BYTES = 48_000_000
"""Of slices and traces in one page. Past it, those of the smallest events are left out."""
TIMELINE_BINS = 100_000
_LISTED_ELSEWHERE = ("shots", "orientations")

T = TypeVar("T")


def report(folder: str | os.PathLike[str] | Result) -> Path:
    """Write ``report.html`` into the output folder of any job or `Result`, and return its path."""
    if isinstance(folder, Result):
        if folder.folder is None:
            raise InputError("this result has no folder.", remedy="Run its job with out=...")
        folder = folder.folder
    folder = Path(folder)
    record = read_record(folder)
    events, stored = _events(folder, record), Views(folder)
    figure = folder / "calibration.png"
    summary = Summary(
        title=folder.resolve().name,
        job=record.job,
        stations=record.stations,
        projection=record.projection,
        grid=record.grid,
        timeline=_timeline(stored),
        warnings=record.warnings,
        tables=_tables(record),
        calibration_png=figure.read_bytes() if figure.is_file() else None,
        wells_m=well_paths(record),
        shots=record.choices.get("shots", ()),
    )
    path = folder / "report.html"
    with atomic_path(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        file.writelines(render(summary, events, _views(stored, events)))
    return path


def _events(folder: Path, record: RunRecord) -> list[Event]:
    """Return the catalogue in the run's frame, with picks under their stations' full names."""
    names = StationNames(record.stations)

    @cache
    def full_name(name: str) -> str:
        return station.name if (station := names.find(name)) else name

    def completed(event: Event) -> Event:
        picks = Picks.of(event.picks)
        picks = replace(picks, station=np.array([*map(full_name, picks.station)], object))
        return replace(
            event, place=event.place and record.projection.complete(event.place), picks=picks
        )

    return [completed(event) for event in read_run(folder)]


def _read(stored: Views, name: str, decode: Callable[[bytes], T]) -> T | None:
    """Return a stored summary. A damaged one costs the page only what it would have shown."""
    try:
        return decode(stored[name])
    except (ValueError, LookupError, TypeError) as error:
        logger.warning("%s is left out of the report: %s", name, error)
        return None


def _timeline(stored: Views) -> Timeline | None:
    names = sorted(name for name in stored if name.startswith(TIMELINE))
    blocks = [block for name in names if (block := _read(stored, name, Timeline.decode))]
    return Timeline.joined(blocks, TIMELINE_BINS) if blocks else None


def _views(stored: Views, events: Sequence[Event]) -> Iterator[tuple[int, bytes]]:
    """Yield the row and stored view of events, the largest first, until the page is full."""

    def size(row: int) -> float:
        magnitude = events[row].magnitude
        return magnitude.value if magnitude and magnitude.value is not None else -math.inf

    names = [view_name(event.id) for event in events]
    rows = sorted((row for row, name in enumerate(names) if name in stored), key=size, reverse=True)
    room = MAX_VIEW_BYTES
    for done, row in enumerate(rows):
        if room <= 0:
            logger.warning(
                "to stay small, the report leaves out the slices and traces of the %d smallest "
                "events",
                len(rows) - done,
            )
            return
        if data := _read(stored, names[row], _checked_view):
            room -= len(data)
            yield row, data


def _checked_view(data: bytes) -> bytes:
    """Return a stored view as it is, for the page to decode, once it is known to be sound."""
    EventView.decode(data)
    return data


def _tables(record: RunRecord) -> dict[str, Mapping[str, str]]:
    backend = {"back end": ": ".join(record.backend.values())} if record.backend else {}
    choices = {key: value for key, value in record.choices.items() if key not in _LISTED_ELSEWHERE}
    shots = record.choices.get("shots", ())
    return {
        f"Left out ({len(record.dropped)})": record.dropped,
        "Shots, each left out": {shot["shot"]: _shot_text(shot) for shot in shots},
        "Derived settings": _flat(choices),
        "Configuration": _flat(record.config.model_dump(mode="json", exclude_defaults=True)),
        "Arguments": _flat(record.arguments),
        "Time by stage": {stage: f"{seconds:.2f} s" for stage, seconds in record.stages_s.items()},
        "Software": {"started": record.started, **backend, **record.versions},
    }


def _shot_text(shot: Mapping[str, Any]) -> str:
    return "{error_m:.3g} m off, {error_depth_m:+.3g} m in depth {flags}".format(**shot).strip()


def _flat(values: Mapping[str, Any], prefix: str = "") -> dict[str, str]:
    """Return nested values as text under dotted names.

    >>> _flat({"signal": {"band_hz": [2, 16], "function": "onset", "rate_hz": None}})
    {'signal.band_hz': '[2, 16]', 'signal.function': 'onset'}
    """
    flat: dict[str, str] = {}
    for name, value in values.items():
        if isinstance(value, Mapping):
            flat |= _flat(value, f"{prefix}{name}.")
        elif value is not None:
            flat[prefix + name] = value if isinstance(value, str) else json.dumps(value)
    return flat

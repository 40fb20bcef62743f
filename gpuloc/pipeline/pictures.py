"""What is kept of an imaged event for its figure, for the report and for other viewers."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from gpuloc.core.event import Event
from gpuloc.core.grid import Box, Grid
from gpuloc.core.place import Projection
from gpuloc.core.records import Segment
from gpuloc.core.station import Station
from gpuloc.core.time import to_ns
from gpuloc.formats.atomic import safe_name
from gpuloc.formats.volume import write_volume
from gpuloc.imaging.conditions import CONDITIONS
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.hypocentre import Hypocentre
from gpuloc.imaging.search import Search
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.pipeline.views import save_view
from gpuloc.plotting.view import (
    MAX_CELLS,
    EventView,
    PhaseTrace,
    Slices,
    shown_span_s,
    shown_stations,
)
from gpuloc.signal.filters import band_passed

VolumeFormat = Literal["nc", "vti"]


def save_pictures(
    folder: Path,
    event: Event,
    focus: Hypocentre,
    evidence: Evidence,
    search: Search,
    plan: ImagingPlan,
    records: Mapping[Station, Sequence[Segment]],
    projection: Projection,
    volumes: VolumeFormat | None,
) -> None:
    """Keep an event's slices and traces and, on request, its whole image."""
    layout = search.layout
    last = evidence.wide.shape[1] - layout.reach
    start = min(max(0, round(focus.origin) - layout.width), last - 1)
    frames = start, min(start + 2 * layout.width + 1, last)
    slices = _slices(search, evidence, frames, focus)
    save_view(folder, event, EventView.of(event, slices, _traces(event, focus, plan, records)))
    if volumes:
        path = folder / "volumes" / f"{safe_name(event.id)}.{volumes}"
        path.parent.mkdir(exist_ok=True)
        write_volume(
            path, layout.times.grid, projection, {"image": search.image(evidence, *frames)}
        )


def _slices(
    search: Search, evidence: Evidence, frames: tuple[int, int], focus: Hypocentre
) -> Slices:
    """Image the three planes through a hypocentre, at no more nodes than are drawn."""
    grid = search.layout.times.grid
    through = np.rint((focus.xyz_m - grid.low_m) / grid.spacing_m).astype(int)
    steps = np.array([math.ceil(count / MAX_CELLS) for count in grid.shape])
    firsts = through % steps
    boxes: list[Box] = []
    for fixed in (2, 1, 0):
        parts = [slice(*axis) for axis in zip(firsts, grid.shape, steps, strict=True)]
        parts[fixed] = slice(through[fixed], through[fixed] + 1)
        boxes.append((parts[0], parts[1], parts[2]))
    low_m, spacing_m = grid.low_m + firsts * grid.spacing_m, steps * grid.spacing_m
    shape = -((firsts - grid.shape) // steps)
    drawn = Grid(tuple(low_m.tolist()), tuple(spacing_m.tolist()), tuple(shape.tolist()))
    planes = [search.image(evidence, *frames, box) for box in boxes]
    return Slices.from_planes(planes, drawn, CONDITIONS[search.condition].label)


def _traces(
    event: Event, focus: Hypocentre, plan: ImagingPlan, records: Mapping[Station, Sequence[Segment]]
) -> list[PhaseTrace]:
    """Return, for each phase that a figure shows, the longest filtered piece of its channels."""
    cf_maker, band_hz = plan.cf_maker, plan.cf.band_hz
    travel_s = focus.delays * plan.cf.clock.period_s
    span_s = shown_span_s(travel_s.tolist())
    settle_s = 3 / band_hz[0] if band_hz else 0
    start_ns, end_ns = event.time_ns + to_ns(span_s[0] - settle_s), event.time_ns + to_ns(span_s[1])
    recorded = [
        station
        for station, own in records.items()
        if any(segment.start_ns < end_ns and start_ns < segment.end_ns for segment in own)
    ]
    shown = set(shown_stations(focus.xyz_m, recorded))
    traces = []
    for station_phase, feed, time_s in zip(
        cf_maker.station_phases, cf_maker.feeds, travel_s, strict=True
    ):
        own = records[station_phase.station] if station_phase.station in shown else ()
        pieces = (segment.within(start_ns, end_ns) for segment in own if segment.channel in feed)
        piece = max(pieces, key=lambda segment: len(segment.data), default=None)
        if piece and len(piece.data):
            values = band_passed(piece, band_hz) if band_hz else piece.data
            traces.append(
                PhaseTrace(station_phase, piece.start_ns, piece.rate_hz, values, float(time_s))
            )
    return traces

"""What is kept of an imaged event for its figure, for the report and for other viewers."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.event import Event
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.core.records import Segment
from gpuloc.core.station import Station
from gpuloc.core.time import to_ns
from gpuloc.formats.atomic import safe_name
from gpuloc.formats.volume import write_volume
from gpuloc.imaging.detection import Detection
from gpuloc.imaging.search import Search
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.pipeline.slices import slices_through
from gpuloc.plotting.view import (
    EventView,
    PhaseTrace,
    shown_span_s,
    shown_stations,
)
from gpuloc.signal.butterworth import filtered
from gpuloc.signal.filters import Band, design

VolumeFormat = Literal["nc", "vti"]


def event_view(
    event: Event,
    detection: Detection,
    search: Search,
    plan: ImagingPlan,
    records: Mapping[Station, Sequence[Segment]],
) -> EventView:
    """Return an event's traces, and its slices on the nodes that a search stacks."""
    layout, hypocentre, imaging = search.layout, detection.hypocentre, search.imaging
    slices = slices_through(
        hypocentre.xyz_m,
        detection.image.rows,
        _origins(detection),
        search.times,
        layout.clock,
        label=imaging.label,
        condition=imaging.combine,
        groups=layout.groups,
        weigh=search.weigh,
    )
    return EventView.of(event, slices, _traces(event, hypocentre, plan, records))


def save_volume(
    folder: Path,
    event: Event,
    detection: Detection,
    search: Search,
    plan: ImagingPlan,
    suffix: VolumeFormat,
) -> None:
    """Keep an event's whole image."""
    path = folder / "volumes" / f"{safe_name(event.id)}.{suffix}"
    path.parent.mkdir(exist_ok=True)
    image = search.image(detection.image.rows, *_origins(detection))
    write_volume(path, search.times.grid, plan.projection, {"image": image})


def _origins(detection: Detection) -> tuple[int, int]:
    """Return the half-open run of columns over which an event's image is the largest value."""
    layout, origin = detection.image.likelihood.layout, float(detection.hypocentre.origin)
    last = detection.image.rows.shape[1] - layout.reach_samples
    start = min(max(0, round(origin) - layout.peak_samples), last - 1)
    return start, min(start + 2 * layout.peak_samples + 1, last)


def _traces(
    event: Event,
    hypocentre: Hypocentres,
    plan: ImagingPlan,
    records: Mapping[Station, Sequence[Segment]],
) -> list[PhaseTrace]:
    """Return, for each phase that a figure shows, the longest filtered piece of its channels."""
    cf_maker, band_hz = plan.cf_maker, plan.cf.band_hz
    travel_s = hypocentre.delays * plan.cf.clock.period_s
    span_s = shown_span_s(travel_s.tolist())
    settle_s = 3 / band_hz[0] if band_hz else 0
    start_ns, end_ns = event.time_ns + to_ns(span_s[0] - settle_s), event.time_ns + to_ns(span_s[1])

    def shown_ns(segment: Segment) -> int:
        return min(segment.end_ns, end_ns) - max(segment.start_ns, start_ns)

    recorded = [station for station, own in records.items() if any(shown_ns(s) > 0 for s in own)]
    shown = set(shown_stations(hypocentre.xyz_m, recorded))
    pieces, arrivals = [], []
    for station_phase, feed, time_s in zip(
        cf_maker.station_phases, cf_maker.feeds, travel_s, strict=True
    ):
        own = records[station_phase.station] if station_phase.station in shown else ()
        longest = max((s for s in own if s.channel in feed), key=shown_ns, default=None)
        if longest and len((piece := longest.within(start_ns, end_ns)).data):
            pieces.append(piece)
            arrivals.append((station_phase, float(time_s)))
    waves = _band_passed(pieces, band_hz) if band_hz else [piece.data for piece in pieces]
    return [
        PhaseTrace(station_phase, piece.start_ns, piece.rate_hz, values, time_s)
        for (station_phase, time_s), piece, values in zip(arrivals, pieces, waves, strict=True)
    ]


def _band_passed(pieces: Sequence[Segment], band_hz: Band) -> list[FloatArray]:
    """Filter all pieces of one rate in one call, each as if its first sample had always been."""
    found: dict[int, FloatArray] = {}
    for rate_hz in {piece.rate_hz for piece in pieces}:
        own = {n: piece.data for n, piece in enumerate(pieces) if piece.rate_hz == rate_hz}
        raw = np.zeros((len(own), max(map(len, own.values()))))
        for row, data in zip(raw, own.values(), strict=True):
            row[: len(data)] = data
        raw -= raw[:, :1].copy()
        waves = filtered(design(band_hz, rate_hz)[0], raw)
        found |= {n: row[: len(own[n])] for n, row in zip(own, waves, strict=True)}
    return [found[number] for number in range(len(pieces))]

"""What is kept of an imaged event for its figure, for the report and for other viewers."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Literal

from gpuloc.core.event import Event
from gpuloc.core.records import Segment
from gpuloc.core.station import Station
from gpuloc.core.time import to_ns
from gpuloc.formats.atomic import safe_name
from gpuloc.formats.volume import write_volume
from gpuloc.imaging.detection import Detection
from gpuloc.imaging.hypocentre import Hypocentres
from gpuloc.imaging.search import Search
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.pipeline.slices import slices_through
from gpuloc.pipeline.views import save_view
from gpuloc.plotting.view import (
    EventView,
    PhaseTrace,
    shown_span_s,
    shown_stations,
)
from gpuloc.signal.filters import band_passed

VolumeFormat = Literal["nc", "vti"]


def save_pictures(
    folder: Path,
    event: Event,
    detection: Detection,
    search: Search,
    plan: ImagingPlan,
    records: Mapping[Station, Sequence[Segment]],
    volumes: VolumeFormat | None,
) -> None:
    """Keep an event's slices and traces and, on request, its whole image."""
    layout, hypocentre, rows = search.layout, detection.hypocentre, detection.image.rows
    last = rows.shape[1] - layout.reach_samples
    start = min(max(0, round(float(hypocentre.origin)) - layout.peak_samples), last - 1)
    frames = start, min(start + 2 * layout.peak_samples + 1, last)
    imaging = search.imaging
    slices = slices_through(
        hypocentre.xyz_m,
        rows,
        frames,
        layout.times,
        layout.clock,
        label=imaging.label,
        condition=imaging.combine,
        groups=layout.groups,
        weigh=search.weigh,
    )
    save_view(folder, event, EventView.of(event, slices, _traces(event, hypocentre, plan, records)))
    if volumes:
        path = folder / "volumes" / f"{safe_name(event.id)}.{volumes}"
        path.parent.mkdir(exist_ok=True)
        write_volume(
            path, layout.times.grid, plan.projection, {"image": search.image(rows, *frames)}
        )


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
    traces = []
    for station_phase, feed, time_s in zip(
        cf_maker.station_phases, cf_maker.feeds, travel_s, strict=True
    ):
        own = records[station_phase.station] if station_phase.station in shown else ()
        longest = max((s for s in own if s.channel in feed), key=shown_ns, default=None)
        if longest and len((piece := longest.within(start_ns, end_ns)).data):
            values = band_passed(piece, band_hz) if band_hz else piece.data
            traces.append(
                PhaseTrace(station_phase, piece.start_ns, piece.rate_hz, values, float(time_s))
            )
    return traces

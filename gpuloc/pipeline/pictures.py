"""What is kept of an imaged event for its figure, for the report and for other viewers."""

from pathlib import Path
from typing import Literal

from gpuloc.core.block import Block
from gpuloc.core.event import Event
from gpuloc.formats.atomic import safe_name
from gpuloc.formats.volume import write_volume
from gpuloc.imaging.detection import Detection
from gpuloc.imaging.search import Search
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.pipeline.slices import Slicer
from gpuloc.pipeline.traces import TraceCutter
from gpuloc.plotting.view import (
    EventView,
)
from gpuloc.signal.features import CfMaker

VolumeFormat = Literal["nc", "vti"]


class Viewer:
    """Makes the views of a job's events, with slices on the nodes that a search stacks."""

    def __init__(self, search: Search, cf_maker: CfMaker) -> None:
        layout, imaging = search.layout, search.imaging
        self._period_s = layout.clock.period_s
        self._cutter = TraceCutter(cf_maker, layout)
        self._slicer = Slicer(
            search.times, layout.clock, imaging.label, imaging.combine, layout.groups, search.weigh
        )

    def view(self, event: Event, detection: Detection, block: Block) -> EventView:
        xyz_m, travel_s = detection.hypocentre.xyz_m, detection.hypocentre.delays * self._period_s
        slices = self._slicer.through(xyz_m, detection.image.rows, _origins(detection))
        return EventView.of(
            event, slices, self._cutter.traces(block, event.time_ns, xyz_m, travel_s)
        )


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

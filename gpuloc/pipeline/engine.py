"""What `locate`, `scan` and `live` do with a run of records, in whichever process they run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from gpuloc.backends import open_backend
from gpuloc.backends.scatter import in_form
from gpuloc.core.block import Block
from gpuloc.core.event import Event
from gpuloc.core.records import Segment
from gpuloc.core.stack import Backend
from gpuloc.imaging.assessment import as_event
from gpuloc.imaging.detection import Detection, Detector
from gpuloc.imaging.search import Search
from gpuloc.pipeline.location import Located, located
from gpuloc.pipeline.pictures import Viewer, VolumeFormat, save_volume
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.pipeline.views import view_name
from gpuloc.runtime.log import stage
from gpuloc.runtime.parallel import Worker, threads_here


@dataclass(frozen=True)
class Settings:
    """How a job is run. Nothing here changes its events."""

    backend: str = "auto"
    threads: int | None = None
    exhaustive: bool = False
    stack_bytes: int | None = None
    """The memory that the delays may take."""
    folder: Path | None = None
    """Where the pictures of events go."""
    volumes: VolumeFormat | None = None


@dataclass(frozen=True, eq=False)
class Engine(Worker):
    """A plan on a back end: it detects events, and gives each its picks, magnitude and plots."""

    plan: ImagingPlan
    settings: Settings
    thins_time: bool = False
    """Whether detection may skip origin times, which pays in long runs of them."""

    @cached_property
    def backend(self) -> Backend:
        backend = open_backend(self.settings.backend, threads_here(self.settings.threads))
        return in_form(backend, self.plan.config.imaging.form, self.settings.stack_bytes)

    @cached_property
    def detector(self) -> Detector:
        config = self.plan.config.imaging
        layout, thins = self.plan.layout, self.thins_time and config.condition == "geometric"
        search = self._search(layout.stride, layout.time_stride if thins else 1)
        return Detector(search, config.false_alarms_per_hour, config.threshold, config.min_stations)

    @cached_property
    def full_search(self) -> Search:
        """On every node and sample, for volumes and movies."""
        search = self.detector.search
        return search if search.stride == search.time_stride == 1 else self._search(1, 1)

    @cached_property
    def _viewer(self) -> Viewer:
        return Viewer(self.detector.search, self.plan.cf_maker)

    def locate(self, detection: Detection, segments: Sequence[Segment]) -> Located:
        """Time a detection's arrivals in the waveforms, and give it its hypocentre."""
        plan, is_fixed = self.plan, self.detector.is_fixed
        least_snr = plan.config.picks.min_snr
        return located(
            detection, segments, plan.cf_maker, plan.motion, least_snr=least_snr, is_fixed=is_fixed
        )

    def finish(
        self, located: Located, segments: Sequence[Segment], event_id: str, events_per_s: float
    ) -> tuple[Event, dict[str, bytes]]:
        """Return an event with its picks and magnitude, and its view as a file for the caller."""
        plan, search = self.plan, self.detector.search
        event = as_event(
            located.detection,
            located.posterior,
            search.times.grid,
            plan.projection,
            event_id,
            events_per_s,
        )
        event = replace(event, picks=located.picks)
        if plan.magnitudes:
            with stage("source"):
                event = plan.magnitudes.measure(event, segments, self.backend.model)
        if not (folder := self.settings.folder):
            return event, {}
        with stage("pictures"):
            if volumes := self.settings.volumes:
                save_volume(folder, event, located.moved, self.full_search, plan, volumes)
            view = self._viewer.view(event, located.moved, Block.of(segments))
            return event, {view_name(event.id): view.encode()}

    def _search(self, stride: int, time_stride: int) -> Search:
        settings, config = self.settings, self.plan.config.imaging
        return Search(
            self.backend,
            self.plan.layout,
            config.condition,
            config.weights or "equal",
            stride,
            prune=not settings.exhaustive,
            memory_bytes=settings.stack_bytes,
            threads=threads_here(settings.threads),
            timer=stage,
            time_stride=time_stride,
        )

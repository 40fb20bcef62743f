"""What `locate`, `scan` and `live` do with a run of records, in whichever process they run."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from gpuloc.backends import open_backend
from gpuloc.backends.scatter import in_form
from gpuloc.core.event import Event
from gpuloc.core.records import Segment
from gpuloc.core.stack import Backend
from gpuloc.imaging.assessment import as_event
from gpuloc.imaging.detection import Detection, Detector
from gpuloc.imaging.search import Search
from gpuloc.pipeline.location import Located, located
from gpuloc.pipeline.pictures import VolumeFormat, event_view, save_volume
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.pipeline.views import save_view, view_path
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

    def locate(self, detection: Detection, segments: Sequence[Segment]) -> Located:
        """Time a detection's arrivals in the waveforms, and give it its hypocentre."""
        plan, is_fixed = self.plan, self.detector.is_fixed
        least_snr = plan.config.picks.min_snr
        return located(
            detection, segments, plan.cf_maker, plan.motion, least_snr=least_snr, is_fixed=is_fixed
        )

    def finish(
        self,
        found: Detection | Located,
        segments: Sequence[Segment],
        event_id: str,
        events_per_s: float,
        files: dict[str, bytes] | None = None,
    ) -> Event:
        """Return a detection as an event with its picks and magnitude, and keep its pictures.

        With the ``files`` of a part, its view is put among them, and is written when they are.
        """
        found = self.locate(found, segments) if isinstance(found, Detection) else found
        plan, stacked, detection = self.plan, self.detector.search.times.grid, found.detection
        event = as_event(
            detection, found.posterior, stacked, plan.projection, event_id, events_per_s
        )
        event, records = replace(event, picks=found.picks), plan.by_station(segments)
        if plan.magnitudes:
            with stage("source"):
                event = plan.magnitudes.measure(event, records)
        if folder := self.settings.folder:
            with stage("pictures"):
                records = plan.by_station(segments, as_imaged=True)
                view = event_view(event, found.moved, self.detector.search, plan, records)
                if files is None:
                    save_view(folder, event, view)
                else:
                    files[view_path(Path(), event.id).as_posix()] = view.encode()
                if volumes := self.settings.volumes:
                    save_volume(folder, event, found.moved, self.full_search, plan, volumes)
        return event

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

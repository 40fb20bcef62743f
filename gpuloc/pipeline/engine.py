"""What `locate`, `scan` and `live` do with a run of records, in whichever process they run."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

from gpuloc.backends import open_backend
from gpuloc.backends.scatter import in_form
from gpuloc.core.arrays import Float32Array
from gpuloc.core.event import Event
from gpuloc.core.records import Segment
from gpuloc.core.stack import Backend
from gpuloc.imaging.assessment import Finding, as_event
from gpuloc.imaging.conditions import ConditionName
from gpuloc.imaging.detection import Detector
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.layout import Weighting
from gpuloc.imaging.search import Search
from gpuloc.imaging.threshold import automatic_threshold, fixed_threshold
from gpuloc.picks.picker import pick_event
from gpuloc.pipeline.pictures import VolumeFormat, save_pictures
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.runtime.log import stage
from gpuloc.runtime.parallel import Worker, threads_here

logger = logging.getLogger(__name__)

_HOUR_S = 3600.0
_FALSE_SHARE = 0.01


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

    @cached_property
    def backend(self) -> Backend:
        backend = open_backend(self.settings.backend, threads_here(self.settings.threads))
        return in_form(backend, self.plan.config.imaging.form, self.settings.stack_bytes)

    @cached_property
    def detector(self) -> Detector:
        config = self.plan.config.imaging
        search = self._search("geometric", config.weights or "equal")
        is_same = (config.condition, self.plan.weighting) == (search.condition, search.weighting)
        focuser = search if is_same else self._search(config.condition, self.plan.weighting)
        return Detector(search, focuser, config.min_stations)

    def threshold(self, evidence: Evidence, n_samples: int, found: int = 0) -> Float32Array:
        """Return the threshold for the first origin times of some evidence.

        Where many events have been ``found``, a small share of their number may be false.
        """
        config = self.plan.config.imaging
        with stage("threshold"):
            if config.threshold:
                return fixed_threshold(evidence, config.threshold, n_samples)
            duration_s = n_samples * evidence.layout.clock.period_s
            rate = config.false_alarms_per_hour / _HOUR_S + _FALSE_SHARE * found / duration_s
            return automatic_threshold(
                evidence, self.detector.search.weighting, 1 / rate, n_samples
            )

    def finish(
        self, finding: Finding, evidence: Evidence, segments: Sequence[Segment], event_id: str
    ) -> Event:
        """Return a finding as an event with its picks and its size, and keep its pictures."""
        plan = self.plan
        event = as_event(finding, evidence, plan.projection, event_id)
        travel_s = finding.focus.delays * plan.clock.period_s
        records = plan.by_station(segments)
        if band_hz := plan.cf.band_hz:
            with stage("pick"):
                picks = pick_event(
                    event,
                    plan.layout.times.station_phases,
                    travel_s,
                    records,
                    band_hz,
                    least_snr=plan.config.picks.min_snr,
                    patterns=plan.config.signal.patterns,
                )
                event = replace(event, picks=picks)
        if plan.magnitudes:
            with stage("source"):
                event = plan.magnitudes.measure(event, records)
        if folder := self.settings.folder:
            with stage("pictures"):
                save_pictures(
                    folder,
                    event,
                    finding.focus,
                    evidence,
                    self.detector.focuser,
                    plan,
                    records,
                    plan.projection,
                    self.settings.volumes,
                )
        return event

    def _search(self, condition: ConditionName, weighting: Weighting) -> Search:
        settings = self.settings
        return Search(
            self.backend,
            self.plan.layout,
            condition,
            weighting,
            prune=not settings.exhaustive,
            memory_bytes=settings.stack_bytes,
            threads=threads_here(settings.threads),
            timer=stage,
        )

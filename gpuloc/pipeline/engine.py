"""What `locate`, `scan` and `live` do with a run of records, in whichever process they run."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from gpuloc.backends import open_backend
from gpuloc.config.root import Config
from gpuloc.core.arrays import Float32Array
from gpuloc.core.event import Event
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.place import Projection
from gpuloc.core.records import Archive, ChannelId, Segment
from gpuloc.core.stack import Backend
from gpuloc.core.station import Station
from gpuloc.imaging.assessment import Finding, as_event
from gpuloc.imaging.conditions import ConditionName
from gpuloc.imaging.detection import Detector
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.layout import Weighting
from gpuloc.imaging.search import Search
from gpuloc.imaging.threshold import automatic_threshold, fixed_threshold
from gpuloc.picks.picker import pick_event
from gpuloc.pipeline.magnitudes import MagnitudeEstimator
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


@dataclass(eq=False)
class Engine(Worker):
    """The steps from records to finished events."""

    config: Config
    plan: ImagingPlan
    projection: Projection
    magnitudes: MagnitudeEstimator | None
    settings: Settings
    weighting: Weighting
    """Of the search that places events."""

    @cached_property
    def backend(self) -> Backend:
        return open_backend(self.settings.backend, threads_here(self.settings.threads))

    @cached_property
    def detector(self) -> Detector:
        config = self.config.imaging
        search = self._search("geometric", config.weights or "equal")
        is_same = (config.condition, self.weighting) == (search.condition, search.weighting)
        focuser = search if is_same else self._search(config.condition, self.weighting)
        return Detector(search, focuser, config.min_stations)

    @property
    def choices(self) -> dict[str, Any]:
        """The settings in force, by section and key of the configuration."""
        choices = self.plan.choices
        return choices | {"imaging": choices["imaging"] | {"weights": self.weighting}}

    def window_ns(self, start: int, stop: int, origins: tuple[int, int]) -> tuple[int, int]:
        """Return the time of the records for a run of features, and for sizing events in a run."""
        start_ns, end_ns = self.plan.cf_maker.window_ns(start, stop)
        if self.magnitudes is None:
            return start_ns, end_ns
        first_ns, last_ns = self.magnitudes.window_ns(*map(self.plan.cf.clock.time_ns, origins))
        return min(start_ns, first_ns), max(end_ns, last_ns)

    def read(
        self, archive: Archive, start: int, stop: int, origins: tuple[int, int]
    ) -> list[Segment]:
        """Return the records of `window_ns`."""
        with stage("read"):
            return archive.read(*self.window_ns(start, stop, origins), self.plan.all_channels)

    def features(
        self, segments: Sequence[Segment], start: int, stop: int
    ) -> CharacteristicFunctions:
        """Return a run of features, and warn of channels that hold no motion."""
        cf_maker = self.plan.cf_maker
        with stage("features"):
            if cf_maker.cf.band_hz:
                _warn_of_dead(segments)
            return cf_maker.from_segments(segments, start, stop)

    def threshold(self, evidence: Evidence, n_samples: int, found: int = 0) -> Float32Array:
        """Return the threshold for the first origin times of some evidence.

        Where many events have been ``found``, a small share of their number may be false.
        """
        config = self.config.imaging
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
        event = as_event(finding, evidence, self.projection, event_id)
        travel_s = finding.focus.delays * plan.cf.clock.period_s
        records = self._by_station(segments)
        if band_hz := plan.cf.band_hz:
            with stage("pick"):
                picks = pick_event(
                    event,
                    plan.layout.times.station_phases,
                    travel_s,
                    records,
                    band_hz,
                    least_snr=self.config.picks.min_snr,
                    patterns=self.config.signal.patterns,
                )
                event = replace(event, picks=picks)
        if self.magnitudes:
            with stage("source"):
                event = self.magnitudes.measure(event, records)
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
                    self.projection,
                    self.settings.volumes,
                )
        return event

    def _by_station(self, segments: Sequence[Segment]) -> dict[Station, list[Segment]]:
        by_channel = defaultdict(list)
        for segment in segments:
            by_channel[segment.channel].append(segment)
        return {
            station: [segment for channel in own for segment in by_channel[channel]]
            for station, own in self.plan.channels.items()
        }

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


def _warn_of_dead(segments: Sequence[Segment]) -> None:
    moving: dict[ChannelId, bool] = defaultdict(bool)
    for segment in segments:
        if len(segment.data) > 100:
            moving[segment.channel] |= bool(segment.data.min() < segment.data.max())
    by_station = defaultdict(list)
    for channel in moving:
        by_station[channel.station_name].append(channel)
    for station, own in by_station.items():
        dead = [str(channel) for channel in own if not moving[channel]]
        for name in [station] if len(dead) == len(own) else dead:
            logger.warning("%s is constant in places, and counts as a gap there.", name)

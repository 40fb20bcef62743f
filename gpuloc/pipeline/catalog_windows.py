"""The windows round a catalogue's times, imaged a batch at a time."""

from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuloc.core.archive import Archive
from gpuloc.core.errors import EventError, GpulocError, InputError
from gpuloc.core.event import Event
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.records import Segment
from gpuloc.formats.events.catalog import further_id
from gpuloc.imaging.assessment import origin_ns
from gpuloc.imaging.detection import Detection, subtract
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.pipeline.engine import Engine
from gpuloc.pipeline.plan import FEWEST_STATIONS, ImagingPlan
from gpuloc.runtime.part import Part


class Window(NamedTuple):
    """What is read for a time of the catalogue. If that failed, the event has the reason."""

    given: Event
    segments: Sequence[Segment] = ()
    features: CharacteristicFunctions | None = None


def lead_samples(plan: ImagingPlan) -> int:
    """Return the samples before the window: they show each station-phase's background."""
    return plan.layout.reach_samples + 2 * plan.clock.samples(plan.cf.long_s)


@dataclass(frozen=True, eq=False)
class CatalogLocator:
    engine: Engine
    archive: Archive
    half: int
    """Samples searched either side of a catalogue's time."""
    max_events: int
    taken: frozenset[str]
    """The ids of the catalogue."""
    times_ns: Sequence[int]
    """Its times, in order."""

    @property
    def lead(self) -> int:
        return lead_samples(self.engine.plan)

    @property
    def window(self) -> tuple[int, int]:
        """The half-open run of origin times that is searched."""
        return self.lead, self.lead + 2 * self.half + 1

    @property
    def length(self) -> int:
        return 2 * (self.lead + self.half) + 1

    def read(self, events: Sequence[Event]) -> list[Window]:
        return [self._read(event) for event in events]

    def locate(self, windows: Sequence[Window]) -> list[Part]:
        return [self._locate(window) for window in windows]

    def _locate(self, window: Window) -> Part:
        try:
            return self._finish(window, self._detect(window))
        except (EventError, ArithmeticError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            return Part([replace(window.given, reason=str(error))])

    def _read(self, event: Event) -> Window:
        plan = self.engine.plan
        start = plan.clock.sample(event.time_ns) - self.half - self.lead
        origins = start + self.window[0], start + self.window[1]
        try:
            segments = plan.read(self.archive, start, start + self.length, origins)
        except GpulocError as error:
            return Window(replace(event, reason=str(error)))
        features = plan.functions(segments, start, start + self.length, self.engine.backend)
        if (count := self._recording(features)) < FEWEST_STATIONS:
            reason = (
                f"{count} stations have usable records at this time; {FEWEST_STATIONS} are needed"
            )
            return Window(replace(event, reason=reason))
        return Window(event, segments, features)

    def _recording(self, features: CharacteristicFunctions) -> int:
        """Return how many stations have records when arrivals from the window are due."""
        layout, window = self.engine.plan.layout, self.window
        first, last = layout.limits_samples
        is_live = features.live[np.arange(len(first)), window[0] + first]
        for row in np.flatnonzero(~is_live).tolist():
            is_live[row] = features.live[row, window[0] + first[row] : window[1] + last[row]].any()
        return len(set(layout.station_of[is_live].tolist()))

    def _detect(self, window: Window) -> list[Detection]:
        """An event nearer to another time of the catalogue is left to it, if there is a choice."""
        if window.features is None:
            return []
        likelihood, time_ns = (
            self.engine.detector.search.likelihood(window.features),
            window.given.time_ns,
        )
        own = self._strongest(likelihood, time_ns, self._others_ns(time_ns))
        return own or self._strongest(likelihood, time_ns, ())

    def _others_ns(self, time_ns: int) -> Sequence[int]:
        """Return the other times of the catalogue whose windows overlap that of a time."""
        reach_ns = 2 * self.half * self.engine.plan.clock.period_ns
        first, stop = (bisect(self.times_ns, time_ns + side * reach_ns) for side in (-1, 1))
        return [other for other in self.times_ns[first:stop] if other != time_ns]

    def _strongest(
        self, likelihood: Likelihood, given_ns: int, others_ns: Sequence[int]
    ) -> list[Detection]:
        """Return the strongest events in the window, but for any nearer to some other times."""
        detector, strongest, kept = self.engine.detector, list[Detection](), list[Detection]()
        for _ in range(self.max_events + len(others_ns)):
            likelihood = subtract(likelihood, strongest[-1:]) if strongest else likelihood
            detection = detector.strongest(likelihood, *self.window)
            # The catalogue vouches for one event, even in the coda of another.
            earlier = [each.hypocentre for each in strongest] if kept else []
            if strongest and not detector.is_new(likelihood, detection.hypocentre[None], earlier):
                break
            strongest.append(detection)
            time_ns = origin_ns(detection)
            if all(abs(time_ns - other) >= abs(time_ns - given_ns) for other in others_ns):
                kept.append(detection)
            if len(kept) == self.max_events:
                break
        return kept

    def _finish(self, window: Window, detections: Sequence[Detection]) -> Part:
        events, files = list[Event](), dict[str, bytes]()
        events_per_s = self.engine.plan.clock.rate_hz / (2 * self.half)
        for rank, detection in enumerate(detections, 1):
            located = self.engine.locate(detection, window.segments)
            event_id = further_id(window.given.id, rank, self.taken)
            event, view = self.engine.finish(located, window.segments, event_id, events_per_s)
            if not self.window[0] + 1 < detection.hypocentre.origin < self.window[1] - 2:
                event = replace(event, flags=(*event.flags, "window"))
            events.append(event)
            files |= view
        return Part(events or [window.given], files=files)

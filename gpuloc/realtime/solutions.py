"""Final events from completed frames, a hop of time after another.

A hop's samples go into the frames once. `scan`'s detector then works on the latest window of
features, from which the events already written have been taken out. The newest frames are only a
margin: a stronger event that they share arrivals with may be still to come.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from gpuloc.core.arrays import Float32Array
from gpuloc.core.event import Event
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.records import Segment
from gpuloc.core.time import Clock
from gpuloc.formats.events.catalog import ids_from_times
from gpuloc.imaging.assessment import Finding, origin_ns, same_arrivals
from gpuloc.imaging.detection import Thresholds
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.frames import open_frames
from gpuloc.imaging.hypocentre import Hypocentre
from gpuloc.imaging.maxima import FLOOR, Maxima
from gpuloc.picks.association import Alert, Associator
from gpuloc.pipeline.blocks import id_decimals
from gpuloc.pipeline.engine import Engine
from gpuloc.pipeline.rupture import with_rupture
from gpuloc.pipeline.views import save_timeline
from gpuloc.plotting.timeline import MAX_BINS, Timeline
from gpuloc.realtime.buffer import joined
from gpuloc.realtime.rolling import Rolling
from gpuloc.runtime.log import stage

logger = logging.getLogger(__name__)

_LEAST_BLOCK, _LEAST_WINDOW = 256, 4096
"""Samples. The threshold needs a long window to know each station."""
_HOPS_A_PAGE = 16


@dataclass(frozen=True)
class SettledBlock:
    """What a hop settled."""

    events: list[Event]
    retracted: list[Alert]
    end_ns: int
    """The end of the features that it had."""
    final_ns: int
    """All events before this are known."""
    needed_ns: int
    """The records from here on are enough to go on from."""


class FinalSolutions:
    """Takes the features of each hop in turn, the first of which holds the sample ``start``.

    ``written`` are events of an earlier attempt, which found all those before ``final_ns``.
    """

    def __init__(self, engine: Engine, start: int, final_ns: int, written: Sequence[Event]) -> None:
        self._engine, self._layout = engine, engine.plan.layout
        layout, search = self._layout, engine.detector.search
        self._frames = open_frames(search, engine.plan.config.live.frames)
        self.block = max(_LEAST_BLOCK, layout.overlap)
        self.first = start - start % self.block
        # Evidence is widened, so its last samples still depend on those to come.
        self._unsure = math.ceil(3 * layout.tolerance.max()) + 1
        self._open = self._unsure + self._frames.depth - 1
        """How many of the latest frames are not complete."""
        needed = self._open + layout.overlap + self.block + 2 * layout.slack + layout.long
        self._window = max(_LEAST_WINDOW, needed)
        self._features = Rolling(
            (len(layout.times.station_phases),), self._window, self.first, np.float32
        )
        self._value, self._floor = (
            Rolling((), self._window, self.first - self._open, np.float32, blank)
            for blank in (-np.inf, np.inf)
        )
        self._node = Rolling((), self._window, self.first - self._open, np.int32, -1)
        # A source may be earlier than the first record, by as much as its waves take to arrive.
        self._final = max(layout.clock.sample(final_ns), start - int(layout.limits[1].min()))
        self._written, self._still_in = list(written), list(written)
        self._pages: list[Timeline] = []

    def run(
        self,
        new: CharacteristicFunctions,
        records: Sequence[Segment],
        associator: Associator | None,
        alerts: Sequence[Alert],
    ) -> SettledBlock:
        """Take a hop's features; return the events and retractions that are now final."""
        engine, clock = self._engine, self._layout.clock
        complete = new.stop - self._open
        final = complete - self._layout.overlap
        evidence = self._evidence(new, final - self.block)
        n_frames = complete - evidence.start

        def thresholds(found: int) -> Float32Array:
            return engine.threshold(evidence, n_frames, len(self._written) + found)

        threshold = thresholds(0)
        self._stack(evidence, threshold, complete)
        events, alerts = list[Event](), list(alerts)
        if final > self._final:
            for finding in self._detect(evidence, threshold, thresholds, final):
                records = records if events else _whole(records)
                event_id = self._name(finding, evidence, associator, alerts)
                event = engine.finish(finding, evidence, records, event_id)
                events.append(
                    with_rupture(engine.plan, event, records, engine.settings.folder)
                    if self._is_large(event)
                    else event
                )
                self._written.append(events[-1])
            self._final = final
        self._still_in += events
        final_ns = clock.time_ns(self._final)
        return SettledBlock(
            sorted(events, key=lambda event: event.time_ns),
            [alert for alert in alerts if min(alert.onsets_ns.values()) < final_ns],
            clock.time_ns(new.stop),
            final_ns,
            engine.plan.window_ns(evidence.start, new.stop, (self._final, complete))[0],
        )

    def _evidence(self, new: CharacteristicFunctions, final: int) -> Evidence:
        """Return the latest window, without the written events before the sample ``final``."""
        layout, clock, start = self._layout, self._layout.clock, new.stop - self._window
        self._features.write(new.start, np.where(new.live, new.values, np.nan))
        values = self._features.read(start, new.stop)
        with stage("evidence"):
            evidence = Evidence(
                CharacteristicFunctions(start, np.nan_to_num(values), np.isfinite(values)), layout
            )
            due = [event for event in self._still_in if event.time_ns < clock.time_ns(final)]
            for event in [*due, *(e for e in self._written if e not in self._still_in)]:
                assert event.place
                origin = (event.time_ns - clock.time_ns(start)) / clock.period_ns
                focus = Hypocentre.at(layout, event.place.xyz, origin)
                if event in due:
                    evidence.take_out(focus.arrivals, focus.tolerance)
                else:
                    evidence.occupy(focus.arrivals)
        if due:
            self._features.write(start, np.where(evidence.live, evidence.remaining, np.nan))
        self._still_in = [event for event in self._still_in if event not in due]
        self._written = [event for event in self._written if event.time_ns >= clock.time_ns(start)]
        return evidence

    def _stack(self, evidence: Evidence, threshold: Float32Array, complete: int) -> None:
        stop, floor = self._window - self._unsure, np.float32(FLOOR) * threshold[-self.block :]
        floor[: max(0, self._final - self._layout.slack - (complete - self.block))] = np.inf
        with stage("frames"):
            value, node = self._frames.push(evidence.wide[:, stop - self.block : stop], floor)
        for series, values in ((self._value, value), (self._node, node), (self._floor, floor)):
            series.write(complete - self.block, values)

    def _detect(
        self, evidence: Evidence, threshold: Float32Array, thresholds: Thresholds, final: int
    ) -> Iterator[Finding]:
        """Yield the new events with an origin before the sample ``final``."""
        engine, layout, start = self._engine, self._layout, evidence.start
        first, frames = self._final - start, (start, start + len(threshold))
        threshold[: max(0, first - layout.slack)] = np.inf
        margin = final - start + layout.slack
        maxima = Maxima(evidence, engine.detector.search, len(threshold), margin)
        value = self._value.read(*frames)
        maxima.adopt((value.copy(), self._node.read(*frames)), self._floor.read(*frames))
        if engine.settings.folder:
            sketch = engine.detector.search.sketch(evidence, first, final - start)
            value = np.maximum(value[first : final - start], sketch)

        minutes = (self.block + layout.overlap) * layout.clock.period_s / 60
        most = max(2, math.ceil(engine.plan.config.live.max_events_per_minute * minutes))
        findings = engine.detector.step_down(evidence, maxima, threshold, thresholds)
        for count, finding in enumerate(islice(findings, most), 1):
            if finding.focus.origin < final - start and not self._is_written(finding, evidence):
                yield finding
            if count == most:
                logger.warning("a swarm passed [live] max_events_per_minute: weak events are lost.")
        if engine.settings.folder:
            self._keep_timeline(evidence, value, threshold[first : final - start])

    def _is_written(self, finding: Finding, evidence: Evidence) -> bool:
        """Tell whether this is only what is left of an event of an earlier hop."""
        place = self._engine.plan.projection.place(finding.focus.xyz_m)
        event = Event(id="", time_ns=origin_ns(evidence, finding.focus), place=place)
        return any(same_arrivals(event, other, self._layout) for other in self._written)

    def _is_large(self, event: Event) -> bool:
        """Tell whether an event's rupture is wanted, and it is no part of one already imaged."""
        least, layout = self._engine.plan.config.live.rupture_magnitude, self._layout
        size = event.magnitude.value if event.magnitude else None
        ruptures_ns = (e.time_ns for e in self._written if "rupture_length_km" in e.measures)
        apart = (abs(event.time_ns - ns) / layout.clock.period_ns for ns in ruptures_ns)
        is_alone = all(samples > layout.overlap for samples in apart)
        return least is not None and size is not None and size >= least and is_alone

    def _name(
        self,
        finding: Finding,
        evidence: Evidence,
        associator: Associator | None,
        alerts: list[Alert],
    ) -> str:
        """Return the id of the event's alert, which leaves ``alerts``; or else a new one."""
        time_ns = origin_ns(evidence, finding.focus)
        if associator and alerts:
            misfits = [associator.mismatch(alert, finding.focus.xyz_m, time_ns) for alert in alerts]
            if min(misfits) < 1:
                return alerts.pop(int(np.argmin(misfits))).id
        taken = [event.id for event in self._written] + [alert.id for alert in alerts]
        return new_id(self._layout.clock, time_ns, taken)

    def _keep_timeline(
        self, evidence: Evidence, value: Float32Array, threshold: Float32Array
    ) -> None:
        """Add the frames that have become final to the report's detection trace."""
        layout, live = self._layout, evidence.live[:, self._final - evidence.start :]
        value = np.where(np.isinf(threshold), np.nan, value)
        page = Timeline.of(
            layout.clock, self._final, value, threshold, layout.times.station_phases, live
        )
        self._pages = [*self._pages, page] if len(self._pages) < _HOPS_A_PAGE else [page]
        assert self._engine.settings.folder
        save_timeline(self._engine.settings.folder, Timeline.joined(self._pages, 4 * MAX_BINS))


def new_id(clock: Clock, time_ns: int, taken: Sequence[str]) -> str:
    """Return an id like `scan`'s that is not among some others."""
    ids = ids_from_times([time_ns] * (len(taken) + 1), id_decimals(clock))
    return next(name for name in ids if name not in taken)


def _whole(pieces: Sequence[Segment]) -> list[Segment]:
    by_channel = defaultdict(list)
    for piece in pieces:
        by_channel[piece.channel].append(piece)
    return [segment for own in by_channel.values() for segment in joined(own)]

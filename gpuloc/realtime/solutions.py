"""Final events from completed frames, a block of time after another.

A block's samples go into the frames once. `scan`'s detector then works on the latest window of the
characteristic functions, from which the events already written have been subtracted. The newest
frames are only a margin: a stronger event that they share arrivals with may be still to come.
"""

import logging
import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuloc.core.event import Event
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.core.records import Segment
from gpuloc.core.time import Clock
from gpuloc.formats.events.catalog import ids_from_times
from gpuloc.imaging.assessment import origin_ns, same_arrivals
from gpuloc.imaging.detection import Detection, affected
from gpuloc.imaging.frames import open_frames
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.picks.association import Alert, Associator
from gpuloc.pipeline.blocks import id_decimals, timeline_of
from gpuloc.pipeline.engine import Engine
from gpuloc.pipeline.rupture import with_rupture
from gpuloc.pipeline.views import save_timeline
from gpuloc.realtime.buffer import joined
from gpuloc.realtime.rolling import Rolling
from gpuloc.runtime.files import save_files
from gpuloc.runtime.log import stage

logger = logging.getLogger(__name__)

_LEAST_BLOCK, _LEAST_WINDOW = 256, 4096
"""Samples. A long window shows how often each station has peaks."""


@dataclass(frozen=True)
class SettledBlock:
    """What a block settled."""

    events: list[Event]
    retracted: list[Alert]
    end_ns: int
    """The end of the characteristic functions that it had."""
    final_ns: int
    """All events before this are known."""
    needed_ns: int
    """The records from here on are enough to go on from."""


class FinalSolutions:
    """Takes each block's characteristic functions in turn. The first holds the sample ``start``.

    ``written`` are events of an earlier attempt, which found all those before ``final_ns``.
    """

    def __init__(self, engine: Engine, start: int, final_ns: int, written: Sequence[Event]) -> None:
        self._engine, self._layout = engine, engine.plan.layout
        layout, search = self._layout, engine.detector.search
        self._frames = open_frames(search, engine.plan.config.live.frames)
        self.block = max(_LEAST_BLOCK, layout.overlap_samples)
        self.first = start - start % self.block
        # Peaks are blurred, so the last samples of the rows still depend on those to come.
        self._unsure = (
            math.ceil(3 * layout.error_samples(layout.model_error).max()) + layout.short_samples
        )
        self._open = self._unsure + self._frames.depth - 1
        """How many of the latest frames are not complete."""
        needed = self._open + layout.overlap_samples + self.block + layout.repeat_samples
        self._window = max(_LEAST_WINDOW, needed)
        self._features = Rolling(
            (len(layout.times.station_phases),), self._window, self.first, np.float32
        )
        self._value = Rolling((), self._window, self.first - self._open, np.float32, -np.inf)
        self._node = Rolling((), self._window, self.first - self._open, np.int32, -1)
        # A source may be earlier than the first record, by as much as its waves take to arrive.
        self._final = max(
            layout.clock.sample(final_ns), start - int(layout.limits_samples[1].min())
        )
        self._written = list(written)

    def run(
        self,
        new: CharacteristicFunctions,
        records: Sequence[Segment],
        associator: Associator | None,
        alerts: Sequence[Alert],
    ) -> SettledBlock:
        """Take a block's characteristic functions; return the events and retractions now final."""
        engine, clock = self._engine, self._layout.clock
        complete = new.stop - self._open
        final = complete - self._layout.overlap_samples
        with stage("likelihood"):
            likelihood, earlier = self._likelihood(new)
        self._stack(likelihood, complete)
        events, alerts = list[Event](), list(alerts)
        if final > self._final:
            for detection in self._detect(likelihood, earlier, final, complete):
                others_per_s = len(self._written) / likelihood.recorded_s
                records = records if events else whole_segments(records)
                located = engine.locate(detection, records)
                event_id = self._name(located.moved, associator, alerts)
                event, files = engine.finish(located, records, event_id, others_per_s)
                if folder := engine.settings.folder:
                    save_files(folder, files)
                event = replace(event, picks=tuple(event.picks))  # It goes to the user's callback.
                if self._is_large(event):
                    event = with_rupture(engine.plan, event, records, engine.settings.folder)
                events.append(event)
                self._written.append(event)
            self._final = final
        final_ns = clock.time_ns(self._final)
        return SettledBlock(
            sorted(events, key=lambda event: event.time_ns),
            [alert for alert in alerts if min(alert.onsets_ns.values()) < final_ns],
            clock.time_ns(new.stop),
            final_ns,
            engine.plan.window_ns(likelihood.start, new.stop, (self._final, complete))[0],
        )

    def _likelihood(self, new: CharacteristicFunctions) -> tuple[Likelihood, list[Hypocentres]]:
        """Return the latest window without the written events, and those as it shows them."""
        clock, start = self._layout.clock, new.stop - self._window
        self._features.write(new.start, np.where(new.live, new.values, np.nan))
        values = self._features.read(start, new.stop)
        functions = CharacteristicFunctions(start, np.nan_to_num(values), np.isfinite(values))
        likelihood = self._engine.detector.search.likelihood(functions)
        self._written = [event for event in self._written if event.time_ns >= clock.time_ns(start)]
        origins = (
            np.array([e.time_ns - clock.time_ns(start) for e in self._written]) / clock.period_ns
        )
        if not self._written:
            return likelihood, []
        # Their peaks are found again from their hypocentres, which is all that a restart knows.
        points_m = np.array([event.place.xyz for event in self._written if event.place])
        fitted = likelihood.fit(points_m, origins, moves=False)
        return likelihood.without(origins, fitted.observed, fitted.model_error.tolist()), [
            fitted[n] for n in range(len(fitted))
        ]

    def _stack(self, likelihood: Likelihood, complete: int) -> None:
        detector, first = self._engine.detector, complete - self.block
        rows, stop = detector.search.imaging.rows(likelihood), self._window - self._unsure
        floor = detector.level(
            likelihood, rows, first - likelihood.start, complete - likelihood.start
        )
        floor[: max(0, self._final - self._layout.repeat_samples - first)] = np.inf
        with stage("frames"):
            value, node = self._frames.push(rows[:, stop - self.block : stop], floor)
        self._value.write(first, value)
        self._node.write(first, node)

    def _detect(
        self, likelihood: Likelihood, earlier: list[Hypocentres], final: int, complete: int
    ) -> list[Detection]:
        """Return the new events with an origin before the sample ``final``."""
        engine, layout, start = self._engine, self._layout, likelihood.start
        first = max(start, self._final - layout.repeat_samples)
        maxima = self._value.read(first, complete), self._node.read(first, complete)
        is_stale = affected(
            layout, [float(e.origin) + start - first for e in earlier], complete - first
        )
        minutes = (complete - first) * layout.clock.period_s / 60
        most = max(2, math.ceil(engine.plan.config.live.max_events_per_minute * minutes))
        found = engine.detector.detect(
            likelihood,
            first - start,
            complete - start,
            known=(maxima, ~is_stale),
            earlier=earlier,
            most=most,
        )
        if len(found.events) >= most:
            logger.warning("a swarm passed [live] max_events_per_minute: weak events are lost.")
        if folder := engine.settings.folder:
            columns = first - start, max(first, self._final) - start, final - start
            save_timeline(folder, timeline_of(engine.detector.search, likelihood, found, *columns))
        due = [each for each in found.events if each.hypocentre.origin < final - start]
        return [each for each in due if not self._is_written(each)]

    def _is_written(self, detection: Detection) -> bool:
        """Tell whether this is only what is left of an event of an earlier block."""
        place = self._engine.plan.projection.place(detection.hypocentre.xyz_m)
        event = Event(id="", time_ns=origin_ns(detection), place=place)
        return any(same_arrivals(event, other, self._layout) for other in self._written)

    def _is_large(self, event: Event) -> bool:
        """Tell whether an event's rupture is wanted, and it is no part of one already imaged."""
        least, layout = self._engine.plan.config.live.rupture_magnitude, self._layout
        size = event.magnitude.value if event.magnitude else None
        ruptures_ns = (e.time_ns for e in self._written if "rupture_length_km" in e.measures)
        apart = (abs(event.time_ns - ns) / layout.clock.period_ns for ns in ruptures_ns)
        is_alone = all(samples > layout.overlap_samples for samples in apart)
        return least is not None and size is not None and size >= least and is_alone

    def _name(
        self,
        detection: Detection,
        associator: Associator | None,
        alerts: list[Alert],
    ) -> str:
        """Return the id of the event's alert, which leaves ``alerts``; or else a new one."""
        time_ns = origin_ns(detection)
        if associator and alerts:
            misfits = [
                associator.mismatch(alert, detection.hypocentre.xyz_m, time_ns) for alert in alerts
            ]
            if min(misfits) < 1:
                return alerts.pop(int(np.argmin(misfits))).id
        taken = [event.id for event in self._written] + [alert.id for alert in alerts]
        return new_id(self._layout.clock, time_ns, taken)


def new_id(clock: Clock, time_ns: int, taken: Sequence[str]) -> str:
    """Return an id like `scan`'s that is not among some others."""
    ids = ids_from_times([time_ns] * (len(taken) + 1), id_decimals(clock))
    return next(name for name in ids if name not in taken)


def whole_segments(pieces: Sequence[Segment]) -> list[Segment]:
    by_channel = defaultdict(list)
    for piece in pieces:
        by_channel[piece.channel].append(piece)
    return [segment for own in by_channel.values() for segment in joined(own)]

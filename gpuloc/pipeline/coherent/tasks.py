"""The coherent stack's part of `scan`, `locate` and `movie`."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.detection import Detection
from gpuloc.coherent.fit import fit_source
from gpuloc.core.arrays import Float32Array
from gpuloc.core.errors import GpulocError, InputError
from gpuloc.core.event import Event
from gpuloc.core.time import NS_PER_S
from gpuloc.formats.events.catalog import further_id, ids_from_times
from gpuloc.pipeline.blocks import id_decimals
from gpuloc.pipeline.coherent.engine import CoherentEngine, Imaged
from gpuloc.pipeline.coherent.pictures import LABEL
from gpuloc.pipeline.coherent.reader import Window
from gpuloc.pipeline.views import timeline_name
from gpuloc.plotting.timeline import Timeline
from gpuloc.runtime.part import Part
from gpuloc.runtime.run import Run


@dataclass(frozen=True, eq=False)
class BlockScanner:
    engine: CoherentEngine
    within_ns: tuple[float, float] = -np.inf, np.inf
    """The origin times that are asked for."""

    def read(self, origins: range) -> Window:
        return self.engine.reader.read(origins)

    def scan(self, window: Window) -> Part:
        """The next block may time an event on the border a little otherwise, so both report it."""
        engine, clock = self.engine, self.engine.clock
        imaged = engine.image(window)
        detections, slack = imaged.detections(), clock.samples(engine.resolution.period_s)
        in_block = [
            each
            for each in detections
            if -slack <= imaged.origin(each) < len(window.origins) + slack
        ]
        ids = ids_from_times([imaged.origin_ns(each) for each in in_block], id_decimals(clock))
        low_ns, high_ns = np.add(
            self.within_ns, [-slack * clock.period_ns, slack * clock.period_ns]
        )
        named = [
            p for p in zip(in_block, ids, strict=True) if low_ns <= imaged.origin_ns(p[0]) < high_ns
        ]
        others_per_s = (len(detections) - 1) * clock.rate_hz / max(1, len(imaged.scores))
        events, files = engine.finish(imaged, named, others_per_s)
        if engine.settings.folder and (timeline := _timeline(imaged)):
            files[timeline_name(timeline)] = timeline.encode()
        return Part(events, files=files)


def distinct(engine: CoherentEngine, events: Iterable[Event]) -> list[Event]:
    """Return events in order of time, without those that repeat one given before them."""
    array, reach_ns = engine.calibration.array, engine.clock.time_ns(engine.reader.margin)
    kept: dict[int, list[Event]] = {}

    def is_same(one: Event, other: Event) -> bool:
        assert one.place and other.place
        travel_s = array.travel_s(np.array([one.place.xyz, other.place.xyz]))
        apart_s = (one.time_ns - other.time_ns) / NS_PER_S + travel_s[0] - travel_s[1]
        return (
            one.id == other.id
            or np.median(abs(apart_s)) < COHERENT.same_periods * engine.resolution.period_s
        )

    for event in events:
        near = (e for step in (-1, 0, 1) for e in kept.get(event.time_ns // reach_ns + step, ()))
        if not any(is_same(event, other) for other in near):
            kept.setdefault(event.time_ns // reach_ns, []).append(event)
    return sorted((e for together in kept.values() for e in together), key=lambda e: e.time_ns)


@dataclass(frozen=True, eq=False)
class WindowLocator:
    """Gives a catalogue's time the significant events round it: none, if none coheres."""

    engine: CoherentEngine
    half_ns: int
    max_events: int
    catalog: Sequence[Event]

    def read(self, given: Event) -> tuple[Event, Window | None]:
        first, stop = (self.engine.clock.sample(given.time_ns + s * self.half_ns) for s in (-1, 1))
        try:
            return given, self.engine.reader.read(range(first, stop + 1))
        except GpulocError:  # The default detector meets the same error, and reports it.
            return given, None

    def locate(self, prepared: tuple[Event, Window | None]) -> Part:
        (given, window), engine = prepared, self.engine
        if window is None:
            return Part()
        per_s = NS_PER_S / (2 * self.half_ns)
        imaged = engine.image(
            window, engine.resolution.threshold(3600 * per_s * COHERENT.chance_a_window)
        )
        inside = imaged.inside()
        # An event nearer to another time of the catalogue is left to it, if there is a choice.
        own = [each for each in inside if self._is_nearest(given, imaged.origin_ns(each))] or inside
        taken = {event.id for event in self.catalog} if len(own) > 1 else set()
        named = [(each, further_id(given.id, rank, taken)) for rank, each in enumerate(own, 1)]
        events, files = engine.finish(imaged, named[: self.max_events], per_s)
        return Part(events, files=files)

    def _is_nearest(self, given: Event, time_ns: int) -> bool:
        return all(abs(time_ns - e.time_ns) >= abs(time_ns - given.time_ns) for e in self.catalog)


def coherent_movie(
    engine: CoherentEngine, starts: range, run: Run
) -> tuple[Iterator[Float32Array], str, Event]:
    """Return the frames that begin at some samples, what they hold, and their brightest event."""
    imaged = engine.image(engine.reader.read(range(starts.start, starts.stop)))
    traces, balanced = imaged.detector.traces, imaged.detector.balanced
    stack, stop = engine.stack_on(engine.calibration.array.grid), starts.stop - traces.start
    frames = (
        stack.image(balanced, traces.sensitivities, start, min(start + starts.step, stop))
        for start in range(starts.start - traces.start, stop, starts.step)
    )
    best = _brightest(imaged)
    [event_id] = ids_from_times([imaged.origin_ns(best)], id_decimals(engine.clock))
    per_s = engine.clock.rate_hz / len(imaged.window.origins)
    [event], files = engine.finish(imaged, [(best, event_id)], per_s)
    run.save(files)
    return frames, LABEL, event


def _brightest(imaged: Imaged) -> Detection:
    """Return the event with the highest score or, if there is none, the stack's highest peak."""
    if inside := imaged.inside():
        return inside[0]
    detector = imaged.detector
    origins = detector.traces.start + imaged.first + np.arange(len(imaged.scores))
    scores = imaged.scores * np.isin(origins, imaged.window.origins)
    if not scores.any():
        raise InputError("there are no usable waveforms at this time.", remedy="Choose another.")
    peak = int(scores.argmax())
    start = imaged.points_m[peak], (imaged.first + peak) * detector.traces.clock.period_s
    return detector.judge(fit_source(detector.array, detector.traces, detector.period_s, *start))


def _timeline(imaged: Imaged) -> Timeline | None:
    """Return the maximum-stack series of a window's own origin times."""
    detector, origins = imaged.detector, imaged.window.origins
    lead = origins.start - detector.traces.start
    first, stop = (
        max(lead, imaged.first),
        min(lead + len(origins), imaged.first + len(imaged.scores)),
    )
    if first >= stop:
        return None
    return Timeline.of(
        detector.traces.clock,
        detector.traces.start + first,
        imaged.scores[first - imaged.first : stop - imaged.first],
        detector.threshold,
        detector.array.station_phases,
        detector.traces.live[:, first:stop],
    )

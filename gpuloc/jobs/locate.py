"""The job `locate`: image each event of a catalogue."""

import logging
import math
from bisect import bisect
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from itertools import pairwise
from os import PathLike
from typing import Any

from gpuloc.config.size import parse_size
from gpuloc.core.errors import EventError, GpulocError, InputError
from gpuloc.core.event import Event
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.records import Archive, Segment
from gpuloc.core.time import format_time, to_ns
from gpuloc.core.units import few
from gpuloc.formats.events.catalog import further_id, read_catalog
from gpuloc.imaging.assessment import origin_ns, same_arrivals
from gpuloc.imaging.detection import Detection, subtract
from gpuloc.imaging.layout import Layout
from gpuloc.pipeline.coherent.setup import default_plan, open_coherent
from gpuloc.pipeline.coherent.tasks import WindowLocator
from gpuloc.pipeline.engine import Engine, Settings
from gpuloc.pipeline.envelopes import with_envelopes
from gpuloc.pipeline.pictures import VolumeFormat
from gpuloc.pipeline.plan import FEWEST_STATIONS, ImagingPlan
from gpuloc.pipeline.setup import (
    finish_run,
    fit_pool,
    open_pool,
    plan_imaging,
    require_long_records,
    stack_bytes,
)
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.runtime.parallel import Pool
from gpuloc.runtime.part import Part
from gpuloc.runtime.result import Result
from gpuloc.runtime.run import Run

logger = logging.getLogger(__name__)

_WINDOW_S, _WINDOW_SAMPLES, _LONGEST_WINDOW_SAMPLES = 2.0, 1000, 1_000_000


def locate(
    config: ConfigSource,
    catalog: Any,
    *,
    out: str | PathLike[str] | None = None,
    waveforms: Any = None,
    stations: Any = None,
    window_s: float | None = None,
    max_events: int = 1,
    mechanism: bool = False,
    figures: bool | None = None,
    volumes: VolumeFormat | None = None,
    exhaustive: bool = False,
    overwrite: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Image each event of a catalogue: a table, QuakeML or an ObsPy ``Catalog``.

    An origin time is enough, and is searched for ``window_s`` either side. With ``max_events``
    above one, further significant events in a window follow their first as ``ID-2`` and so on.
    ``waveforms`` (a path or ``Stream``) and ``stations`` (a path or ``Inventory``) replace the
    configuration's. Without ``out``, nothing is written.
    """
    project = Project.open(
        config, waveforms=waveforms, stations=stations, threads=threads, scheduler=scheduler
    )
    if max_events < 1 or not (window_s is None or 0 < window_s < math.inf):
        raise InputError("the window and the number of events in it must be above zero.")
    memory_bytes = parse_size(memory)
    arguments = {
        "window_s": window_s,
        "max_events": max_events,
        "mechanism": mechanism,
        "volumes": volumes,
    }
    inputs = [catalog, waveforms, stations]
    with (
        Run(
            "locate", project.config, out, overwrite=overwrite, arguments=arguments, inputs=inputs
        ) as run,
        ExitStack() as exits,
    ):
        wanted = [
            Event(id=e.id, time_ns=e.time_ns, magnitude=e.magnitude) for e in read_catalog(catalog)
        ]
        settings = Settings(backend, threads, exhaustive, volumes=volumes)
        # A worker would need its own copy of a stream, and its own share of a limit on memory.
        is_alone = bool(scheduler or memory_bytes) or hasattr(waveforms, "traces")
        pool = exits.enter_context(open_pool(settings, 0 if is_alone else len(wanted), __name__))
        project = project.around_records()
        plan = plan_imaging(project, settings, mechanism)
        require_long_records(project, plan)
        half = _half_window(plan.layout, window_s)
        _require_records(project, wanted, plan.clock.time_ns(half), catalog)
        times_ns = sorted(event.time_ns for event in wanted)
        coherent = open_coherent(run, project, plan, settings, memory_bytes, scheduler, times_ns)
        plan = with_envelopes(project, default_plan(plan, coherent), settings)
        found: list[Sequence[Event]] = [()] * len(wanted)
        if coherent:
            windows = WindowLocator(coherent, plan.clock.time_ns(half), max_events, wanted)
            found = _located(run, windows, wanted, "Locating coherently", scheduler, None)

        # The default detector takes every time that has no event yet.
        left = [event for event, own in zip(wanted, found, strict=True) if not own]
        if coherent and left:
            logger.warning(
                "%s: no waveforms cohere, so the default detector is used.",
                few([e.id for e in left]),
            )
        room = stack_bytes(plan, memory_bytes, 2 * (_lead(plan) + half) + 1)
        settings = fit_pool(pool, plan, replace(settings, stack_bytes=room, folder=run.staging))
        engine = Engine(plan, settings)
        ids = frozenset(event.id for event in wanted)
        locator = _Locator(engine, project.archive, half, max_events, ids, times_ns)
        others = iter(_located(run, locator, left, "Locating", scheduler, pool))
        pool.shrink(0)
        events = [event for own in found for event in own or next(others)]
        return finish_run(run, project, engine, _flag_repeats(events, plan.layout), figures)


def _located(
    run: Run,
    locator: "_Locator | WindowLocator",
    wanted: Sequence[Event],
    label: str,
    scheduler: str | None,
    pool: Pool | None,
) -> list[Sequence[Event]]:
    """Return the events that a locator finds at each of some times."""
    parts = run.parts(
        locator.locate, wanted, label=label, prepare=locator.read, scheduler=scheduler, pool=pool
    )
    return [part.events for part in parts]


def _lead(plan: ImagingPlan) -> int:
    """Return the samples before the window: they show each station-phase's background."""
    return plan.layout.reach_samples + 2 * plan.clock.samples(plan.cf.long_s)


@dataclass(frozen=True, eq=False)
class _Locator:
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
        return _lead(self.engine.plan)

    @property
    def window(self) -> tuple[int, int]:
        """The half-open run of origin times that is searched."""
        return self.lead, self.lead + 2 * self.half + 1

    @property
    def length(self) -> int:
        return 2 * (self.lead + self.half) + 1

    def read(self, event: Event) -> tuple[Event, Sequence[Segment], CharacteristicFunctions | None]:
        start = self.engine.plan.clock.sample(event.time_ns) - self.half - self.lead
        origins = start + self.window[0], start + self.window[1]
        try:
            segments = self.engine.plan.read(self.archive, start, start + self.length, origins)
        except GpulocError as error:
            return replace(event, reason=str(error)), (), None
        plan, backend = self.engine.plan, self.engine.backend
        return event, segments, plan.functions(segments, start, start + self.length, backend)

    def locate(
        self, prepared: tuple[Event, Sequence[Segment], CharacteristicFunctions | None]
    ) -> Part:
        event, segments, features = prepared
        try:
            return self._events(event, segments, features) if features else Part(events=(event,))
        except (EventError, ArithmeticError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            return Part(events=(replace(event, reason=str(error)),))

    def _events(
        self, given: Event, segments: Sequence[Segment], features: CharacteristicFunctions
    ) -> Part:
        layout, window = self.engine.plan.layout, self.window
        recorded = [
            station
            for station, row, first, last in zip(
                layout.station_of, features.live, *layout.limits_samples, strict=True
            )
            if row[window[0] + first] or row[window[0] + first : window[1] + last].any()
        ]
        if (count := len(set(recorded))) < FEWEST_STATIONS:
            raise EventError(
                f"{count} stations have usable records at this time; {FEWEST_STATIONS} are needed"
            )
        # An event nearer to another time of the catalogue is left to it, if there is a choice.
        others_ns = self._others_ns(given.time_ns)
        own = self._image(given, segments, features, others_ns)
        return own if own.events else self._image(given, segments, features, ())

    def _others_ns(self, time_ns: int) -> Sequence[int]:
        """Return the other times of the catalogue whose windows overlap that of a time."""
        reach_ns = 2 * self.half * self.engine.plan.clock.period_ns
        first, stop = (bisect(self.times_ns, time_ns + side * reach_ns) for side in (-1, 1))
        return [other for other in self.times_ns[first:stop] if other != time_ns]

    def _image(
        self,
        given: Event,
        segments: Sequence[Segment],
        features: CharacteristicFunctions,
        others_ns: Sequence[int],
    ) -> Part:
        """Return the strongest events in the window, but for any nearer to some other times."""
        engine, window = self.engine, self.window
        likelihood, detector = engine.detector.search.likelihood(features), engine.detector
        events, files = list[Event](), dict[str, bytes]()
        found: list[Detection] = []
        for _ in range(self.max_events + len(others_ns)):
            likelihood = subtract(likelihood, found[-1:]) if found else likelihood
            detection = detector.strongest(likelihood, *window)
            # The catalogue vouches for one event, even in the coda of another.
            earlier = [each.hypocentre for each in found] if events else []
            if found and not detector.is_new(likelihood, detection.hypocentre[None], earlier):
                break
            found.append(detection)
            time_ns = origin_ns(detection)
            if any(abs(time_ns - other) < abs(time_ns - given.time_ns) for other in others_ns):
                continue
            event_id = further_id(given.id, len(events) + 1, self.taken)
            event = engine.finish(
                detection, segments, event_id, engine.plan.clock.rate_hz / (2 * self.half), files
            )
            if not window[0] + 1 < detection.hypocentre.origin < window[1] - 2:
                event = replace(event, flags=(*event.flags, "window"))
            events.append(event)
            if len(events) == self.max_events:
                break
        return Part(events=tuple(events), files=files)


def _flag_repeats(events: Sequence[Event], layout: Layout) -> list[Event]:
    """Flag the events that are readings of the same arrivals."""
    located = sorted((event for event in events if event.place), key=lambda event: event.time_ns)
    repeated = {
        event.id for pair in pairwise(located) if same_arrivals(*pair, layout) for event in pair
    }
    return [replace(e, flags=(*e.flags, "repeated")) if e.id in repeated else e for e in events]


def _half_window(layout: Layout, window_s: float | None) -> int:
    clock = layout.clock
    if window_s is None:
        return max(min(clock.samples(_WINDOW_S), _WINDOW_SAMPLES), 2 * layout.peak_samples)
    if clock.samples(window_s) > _LONGEST_WINDOW_SAMPLES:
        raise InputError(
            f"a window of {window_s:g} s is over {_LONGEST_WINDOW_SAMPLES:,} samples each side.",
            remedy="Shorten it, or use scan.",
        )
    return clock.samples(window_s)


def _require_records(project: Project, events: Sequence[Event], half_ns: int, catalog: Any) -> None:
    file = catalog if isinstance(catalog, str | PathLike) else None
    if not events:
        raise InputError("the catalogue has no events.", file=file, remedy="List their times.")
    start_ns, end_ns = project.archive.span_ns
    early_ns = half_ns + to_ns(float(project.times.at(project.grid.low_m[None]).max()))
    if not any(start_ns - early_ns < event.time_ns < end_ns + half_ns for event in events):
        raise InputError(
            f"no event lies within the records, which run from {format_time(start_ns)} to "
            f"{format_time(end_ns)}; the first is at {format_time(events[0].time_ns)}.",
            file=file,
            remedy="Check the dates and the time zone.",
        )

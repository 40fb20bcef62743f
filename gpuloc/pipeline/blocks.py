"""Continuous waveforms, imaged a block of time after another.

Time is cut into pages at fixed multiples of a length that only the project decides. Each page is
imaged by itself, with margins. So events cannot depend on how pages are grouped into chunks, or
on which process takes them.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.records import Archive, Segment
from gpuloc.core.time import Clock, format_time
from gpuloc.formats.events.catalog import ids_from_times
from gpuloc.imaging.assessment import origin_ns, same_arrivals
from gpuloc.imaging.evidence import Evidence
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.maxima import Maxima
from gpuloc.pipeline.engine import Engine
from gpuloc.pipeline.parameters import recorded_spans
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.pipeline.views import save_timeline
from gpuloc.plotting.timeline import Timeline
from gpuloc.project.inputs import Project
from gpuloc.runtime.part import Part

_PAGE_SAMPLES = 4096
"""At least: the threshold needs this many to know each station."""
_MARGINS_A_PAGE = 12

Span = tuple[int, int]


@dataclass(frozen=True, eq=False)
class BlockReader:
    """Reads numbered blocks. Block ``n`` holds the origin times from sample ``n * block`` on."""

    plan: ImagingPlan
    archive: Archive
    start_ns: int | None = None
    end_ns: int | None = None

    @property
    def block(self) -> int:
        return max(_PAGE_SAMPLES, _MARGINS_A_PAGE * self.plan.layout.overlap)

    @property
    def length(self) -> int:
        """The samples of the characteristic functions that a block needs."""
        return self.block + 2 * self.plan.layout.overlap + self.plan.layout.reach

    def blocks(self, spans_ns: Iterable[Span]) -> list[int]:
        """Return the pages from which arrivals could fall in some spans of time."""
        layout = self.plan.layout
        clock, blocks = layout.clock, set[int]()
        for start_ns, end_ns in spans_ns:
            first = clock.sample(start_ns) - int(layout.limits[1].min())
            first = max(first, clock.sample(self.start_ns)) if self.start_ns is not None else first
            blocks.update(range(first // self.block, (clock.sample(end_ns) - 1) // self.block + 1))
        return sorted(blocks)

    def read(
        self, blocks: Sequence[int]
    ) -> tuple[list[Segment], dict[int, CharacteristicFunctions]]:
        layout = self.plan.layout
        starts = [block * self.block - layout.overlap for block in blocks]
        origins = (
            blocks[0] * self.block - layout.slack,
            (blocks[-1] + 1) * self.block + layout.slack,
        )
        segments = self.plan.read(self.archive, starts[0], starts[-1] + self.length, origins)
        features = (self.plan.functions(segments, start, start + self.length) for start in starts)
        return segments, dict(zip(blocks, features, strict=True))


@dataclass(frozen=True, eq=False)
class Scanner:
    """Images the blocks that a reader has read."""

    engine: Engine
    reader: BlockReader

    def scan(self, prepared: tuple[list[Segment], dict[int, CharacteristicFunctions]]) -> Part:
        segments, features = prepared
        found = [(n, event) for n in features for event in self._scan_page(features[n], segments)]
        blocks = np.array([block for block, _ in found], int)
        return Part(events=tuple(event for _, event in found), arrays={"page": blocks})

    def _scan_page(
        self, features: CharacteristicFunctions, segments: Sequence[Segment]
    ) -> list[Event]:
        engine, layout = self.engine, self.engine.plan.layout
        clock, margin = layout.clock, layout.overlap
        first, stop = margin, margin + self.reader.block
        if self.reader.start_ns is not None:
            first = max(first, clock.sample(self.reader.start_ns) - features.start)
        if self.reader.end_ns is not None:
            stop = min(stop, clock.sample(self.reader.end_ns) - features.start)

        evidence = Evidence(features, layout)
        thresholds = partial(engine.threshold, evidence, stop + margin)
        threshold = thresholds(0)
        threshold[: first - margin] = np.inf
        maxima = Maxima(evidence, engine.detector.search, len(threshold))
        value = maxima.above(threshold)[0][first:stop]
        if engine.settings.folder:
            value = np.maximum(value, engine.detector.search.sketch(evidence, first, stop))

        # The next page may time an event on the border a little otherwise, so both report it.
        slack, decimals = layout.slack, id_decimals(clock)
        times_ns: list[int] = []
        events = []
        for finding in engine.detector.step_down(evidence, maxima, threshold, thresholds):
            time_ns, origin = origin_ns(evidence, finding.focus), finding.focus.origin
            if first - slack <= origin < stop + slack and self._is_asked_for(time_ns):
                times_ns.append(time_ns)
                event_id = ids_from_times(times_ns, decimals)[-1]
                events.append(engine.finish(finding, evidence, segments, event_id))
                at = min(max(round(origin) - first, 0), len(value) - 1)
                value[at] = max(value[at], finding.peak)

        if folder := engine.settings.folder:
            value[np.isinf(threshold[first:stop])] = np.nan
            timeline = clock, features.start + first, value, threshold[first:stop]
            save_timeline(
                folder,
                Timeline.of(*timeline, layout.times.station_phases, features.live[:, first:]),
            )
        return events

    def _is_asked_for(self, time_ns: int) -> bool:
        is_early = self.reader.start_ns is not None and time_ns < self.reader.start_ns
        return not is_early and (self.reader.end_ns is None or time_ns < self.reader.end_ns)


def id_decimals(clock: Clock) -> int:
    """Return how many decimals of its origin time tell an event from the next."""
    return 3 * max(1, math.ceil(-math.log10(clock.period_s) / 3))


def once_each(found: Iterable[tuple[int, Event]], layout: Layout) -> list[Event]:
    """Return events in order of time, without the second report of one on a page's border."""
    kept: list[tuple[int, Event]] = []
    for block, event in sorted(found, key=lambda pair: (pair[1].time_ns, pair[0])):
        recent = (other for other_block, other in kept[-8:] if other_block != block)
        if not any(event.id == other.id or same_arrivals(event, other, layout) for other in recent):
            kept.append((block, event))
    return [event for _, event in kept]


def spans_within(project: Project, start_ns: int | None, end_ns: int | None) -> list[Span]:
    """Return the recorded parts of a range of time, or say why there are none."""
    if start_ns is not None and end_ns is not None and end_ns <= start_ns:
        raise InputError(
            f"the time range is empty: its end, {format_time(end_ns)}, is not after its start, "
            f"{format_time(start_ns)}.",
            remedy="Give the earlier time as the start.",
        )
    spans = recorded_spans(project, project.channels)
    low = spans[0][0] if start_ns is None else start_ns
    high = spans[-1][1] if end_ns is None else end_ns
    if within := [(max(a, low), min(b, high)) for a, b in spans if a < high and b > low]:
        return within
    raise InputError(
        f"there are no records in the time range; they run from {format_time(spans[0][0])} to "
        f"{format_time(spans[-1][1])}.",
        remedy="Change the start and the end, or leave them out.",
    )

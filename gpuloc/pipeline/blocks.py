"""Continuous waveforms, imaged a block of time after another.

Time is cut into blocks at fixed multiples of a length that only the project decides. Each block is
imaged whole and by itself, with margins. So events cannot depend on how blocks are grouped into
chunks, on which process takes them, or on where a scan starts and ends.
"""

import math
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.core.archive import Archive
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.records import Segment
from gpuloc.core.stack import Backend
from gpuloc.core.time import Clock, format_time
from gpuloc.formats.events.catalog import ids_from_times
from gpuloc.imaging.assessment import origin_ns, same_arrivals
from gpuloc.imaging.detection import Detection, Detections
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.imaging.search import Search
from gpuloc.pipeline.engine import Engine
from gpuloc.pipeline.feeds import recorded_spans
from gpuloc.pipeline.location import Located
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.pipeline.views import timeline_name
from gpuloc.plotting.timeline import Timeline
from gpuloc.project.inputs import Project
from gpuloc.runtime.part import Part

_USUAL_BLOCK = 4096
"""Samples: so many show how often each station has peaks."""
_BLOCK_CELLS = 8_000_000
"""Station-phases times samples. Many rows have evidence to spare, so their blocks are shorter."""
_MARGINS_A_BLOCK = 12

Span = tuple[int, int]
Prepared = tuple[Sequence[Segment], dict[int, CharacteristicFunctions]]
"""Waveforms, and the characteristic functions of each numbered block."""


@dataclass(frozen=True, eq=False)
class BlockReader:
    """Reads numbered blocks. Block ``n`` holds the origin times from sample ``n * block`` on."""

    plan: ImagingPlan
    archive: Archive

    @property
    def block(self) -> int:
        layout = self.plan.layout
        samples = min(_USUAL_BLOCK, _BLOCK_CELLS // len(layout.is_s))
        return max(samples, _MARGINS_A_BLOCK * layout.overlap_samples)

    @property
    def is_large(self) -> bool:
        """Whether a block takes much of the memory, and its kernels all the threads."""
        return len(self.plan.layout.is_s) * self.length > _BLOCK_CELLS / 2

    @property
    def label(self) -> str:
        """Names the work, and with that its parts: those of other lengths must not be resumed."""
        is_usual = self.block == _USUAL_BLOCK
        return "Scanning" if is_usual else f"Scanning blocks of {self.block} samples"

    @property
    def length(self) -> int:
        """The samples of the characteristic functions that a block needs."""
        return self.block + 2 * self.plan.layout.overlap_samples + self.plan.layout.reach_samples

    def blocks(self, spans_ns: Iterable[Span]) -> list[int]:
        """Return the blocks from which arrivals could fall in some spans of time."""
        layout = self.plan.layout
        clock, blocks = layout.clock, set[int]()
        for start_ns, end_ns in spans_ns:
            first = clock.sample(start_ns) - int(layout.limits_samples[1].min())
            last = clock.sample(end_ns) + layout.repeat_samples
            blocks.update(
                range((first - layout.repeat_samples) // self.block, last // self.block + 1)
            )
        return sorted(blocks)

    def read(self, blocks: Sequence[int], backend: Backend | None = None) -> Prepared:
        layout = self.plan.layout
        starts = [block * self.block - layout.overlap_samples for block in blocks]
        origins = (
            blocks[0] * self.block - layout.repeat_samples,
            (blocks[-1] + 1) * self.block + layout.repeat_samples,
        )
        segments = self.plan.read(self.archive, starts[0], starts[-1] + self.length, origins)
        features = (
            self.plan.functions(segments, start, start + self.length, backend) for start in starts
        )
        return segments, dict(zip(blocks, features, strict=True))


@dataclass(frozen=True, eq=False)
class Imaged:
    """What detection leaves of a block for its events' picks, magnitudes and pictures."""

    block: int
    detections: list[Detection]
    events_per_s: float
    timeline: Timeline | None


Detected = tuple[Sequence[Segment], list[Imaged]]


@dataclass(frozen=True, eq=False)
class Scanner:
    """The three steps that take some blocks to their events. They may run side by side."""

    engine: Engine
    reader: BlockReader
    span_ns: tuple[float, float] = -math.inf, math.inf
    """Of the origin times that are asked for."""

    def read(self, blocks: Sequence[int]) -> Prepared:
        return self.reader.read(blocks, self.engine.backend)

    def detect(self, prepared: Prepared) -> Detected:
        segments, features = prepared
        return segments, [self._detect(*each) for each in features.items()]

    def finish(self, detected: Detected) -> Part:
        (segments, imaged), files, blocks, events = detected, dict[str, bytes](), [], []
        for image in imaged:
            for located, name in self._asked_for(image, segments):
                event, view = self.engine.finish(located, segments, name, image.events_per_s)
                blocks.append(image.block)
                events.append(event)
                files |= view
            if image.timeline:
                files[timeline_name(image.timeline)] = image.timeline.encode()
        return Part(tuple(events), {"block": np.array(blocks, int)}, files)

    def scan(self, prepared: Prepared) -> Part:
        return self.finish(self.detect(prepared))

    def _asked_for(self, imaged: Imaged, segments: Sequence[Segment]) -> list[tuple[Located, str]]:
        """Locate and name a block's events, and keep those in the span or on the block's border.

        Which report of one on a border is kept must not depend on the span.
        """
        layout, (low_ns, high_ns) = self.engine.plan.layout, self.span_ns
        reach_ns = layout.overlap_samples * layout.clock.period_ns
        near = [
            e for e in imaged.detections if low_ns - reach_ns <= origin_ns(e) < high_ns + reach_ns
        ]
        located = [self.engine.locate(detection, segments) for detection in near]
        times_ns = [origin_ns(each.moved) for each in located]
        first = layout.overlap_samples + layout.repeat_samples
        stop = first + self.reader.block - 2 * layout.repeat_samples
        names = ids_from_times(times_ns, id_decimals(layout.clock))
        return [
            (each, name)
            for each, detection, time_ns, name in zip(located, near, times_ns, names, strict=True)
            if low_ns <= time_ns < high_ns or not first < detection.hypocentre.origin < stop
        ]

    def _detect(self, block: int, features: CharacteristicFunctions) -> Imaged:
        detector, layout = self.engine.detector, self.engine.plan.layout
        clock, margin = layout.clock, layout.overlap_samples
        first, stop = margin, margin + self.reader.block
        likelihood = detector.search.likelihood(features)
        detected = detector.detect(likelihood, 0, stop + margin)

        # The next block may time an event on the border a little otherwise, so both report it.
        slack = layout.repeat_samples
        detections = [
            e for e in detected.events if first - slack <= e.hypocentre.origin < stop + slack
        ]
        asked = np.array(self.span_ns) / clock.period_ns - features.start
        low, high = asked.clip(first, stop).astype(int).tolist()
        timeline = None
        if self.engine.settings.folder and low < high:
            timeline = timeline_of(detector.search, likelihood, detected, 0, low, high)
        others_per_s = (len(detected.events) - 1) / likelihood.recorded_s
        return Imaged(block, detections, others_per_s, timeline)


def timeline_of(
    search: Search,
    likelihood: Likelihood,
    detections: Detections,
    start: int,
    first: int,
    stop: int,
) -> Timeline:
    """Return a part of the maximum-stack series of detections that began at column ``start``."""
    layout, core = likelihood.layout, slice(first - start, stop - start)
    value = np.maximum(detections.maxima[core], search.sketch(search.rows(likelihood), first, stop))
    value[np.isinf(detections.level[core])] = np.nan
    series = likelihood.start + first, value, detections.level[core]
    return Timeline.of(
        layout.clock, *series, layout.times.station_phases, likelihood.live[:, first:]
    )


def id_decimals(clock: Clock) -> int:
    """Return how many decimals of its origin time tell an event from the next."""
    return 3 * max(1, math.ceil(-math.log10(clock.period_s) / 3))


def in_order(parts: Iterable[Part]) -> Iterator[tuple[int, Event]]:
    """Yield the events of consecutive parts in order of time, each with its block.

    A block reports events only a margin beyond its ends. So what the parts before have reported
    ahead of a part's first event is ahead of all that follow.
    """
    waiting: list[tuple[int, Event]] = []
    for part in (part for part in parts if part.events):
        first_ns = min(event.time_ns for event in part.events)
        yield from (pair for pair in waiting if pair[1].time_ns < first_ns)
        waiting = [pair for pair in waiting if pair[1].time_ns >= first_ns]
        waiting += zip(part.arrays["block"].tolist(), part.events, strict=True)
        waiting.sort(key=_time_and_block)
    yield from waiting


def _time_and_block(pair: tuple[int, Event]) -> tuple[int, int]:
    return pair[1].time_ns, pair[0]


def once_each(found: Iterable[tuple[int, Event]], layout: Layout) -> list[Event]:
    """Return `without_repeats` of events in any order."""
    return list(without_repeats(sorted(found, key=_time_and_block), layout))


def without_repeats(by_block: Iterable[tuple[int, Event]], layout: Layout) -> Iterator[Event]:
    """Yield events that come in order of time, but for the second report of one on a border."""
    kept: deque[tuple[int, Event]] = deque(maxlen=8)
    for block, event in by_block:
        recent = (other for other_block, other in kept if other_block != block)
        if not any(event.id == other.id or same_arrivals(event, other, layout) for other in recent):
            kept.append((block, event))
            yield event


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

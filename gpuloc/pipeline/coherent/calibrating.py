"""Finds a record's clearest events with the default detector, and calibrates an array on them."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress, groupby

import numpy as np

from gpuloc.coherent.array import Array
from gpuloc.coherent.assessment import log_amplitude
from gpuloc.coherent.calibration import Calibration, MagnitudeTie
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.learning import ClearEvent, Learnt, learn
from gpuloc.coherent.whitening import clock_for
from gpuloc.core.event import Event
from gpuloc.pipeline.blocks import BlockReader, Scanner, once_each, spans_within
from gpuloc.pipeline.coherent.engine import CoherentEngine
from gpuloc.pipeline.coherent.reader import WindowReader
from gpuloc.pipeline.coherent.rows import usual_rate_hz
from gpuloc.pipeline.coherent.tasks import BlockScanner, distinct
from gpuloc.pipeline.engine import Engine, Settings
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.pipeline.setup import stack_bytes
from gpuloc.project.inputs import Project
from gpuloc.runtime.log import stage
from gpuloc.runtime.run import Run

logger = logging.getLogger(__name__)

_FIRST_BLOCKS, _MOST_BLOCKS = 16, 128
"""Of the default detector. The search doubles until it has enough events."""
_MOST_ROUNDS = 2
_SAMPLES_A_TOP_PERIOD = 5
"""Of the band's upper corner, while the wavelet is not known."""


def clearest_events(
    run: Run,
    project: Project,
    plan: ImagingPlan,
    settings: Settings,
    memory_bytes: int | None,
    scheduler: str | None,
    hints_ns: Sequence[int],
) -> list[Event]:
    """Return the clearest events of some blocks.

    The blocks that hold the hints come first, and the others are spread over the whole record.
    """
    plan = replace(plan, magnitudes=None)
    reader = BlockReader(plan, project.archive)
    room = stack_bytes(plan, memory_bytes, reader.length)
    engine = Engine(plan, replace(settings, stack_bytes=room, volumes=None), thins_time=True)
    scanner, recorded = Scanner(engine, reader), reader.blocks(spans_within(project, None, None))
    hinted = sorted({plan.clock.sample(t) // reader.block for t in hints_ns}.intersection(recorded))
    blocks = list(dict.fromkeys(_spread(hinted) + _spread(recorded)))[:_MOST_BLOCKS]
    by_block, clear, done = list[tuple[int, Event]](), list[Event](), 0
    while done < len(blocks) and len(clear) < COHERENT.most_events:
        batch = sorted(blocks[done : max(_FIRST_BLOCKS, 2 * done)])
        tasks, label = [(block,) for block in batch], "Finding clear events"
        parts = run.parts(
            scanner.scan, tasks, label=label, prepare=scanner.read, scheduler=scheduler
        )
        by_block += [
            (block, e) for block, part in zip(batch, parts, strict=True) for e in part.events
        ]
        clear, done = list(filter(_is_clear, once_each(by_block, plan.layout))), done + len(batch)
    clear.sort(key=lambda event: ("edge" in event.flags, -float(event.measures["log_bayes"])))
    return clear[: COHERENT.most_events]


def self_calibrated(
    run: Run,
    project: Project,
    plan: ImagingPlan,
    settings: Settings,
    array: Array,
    events: Sequence[Event],
    engine_for: Callable[[Calibration], CoherentEngine],
    scheduler: str | None,
) -> Calibration:
    """Calibrate on the default's events and, if too few cohere, on those that the stack then finds.

    A marginal event that does not cohere is probably false, and is dropped. A strong one is not.
    """
    calibration, cohering = _calibrate(project, plan, settings, array, events)
    for number in range(1, _MOST_ROUNDS + 1):
        others = (event for event in events if event not in cohering)
        failures = [
            e for e in others if float(e.measures.get("log_bayes", 0)) >= COHERENT.strong_log_bayes
        ]
        if calibration.is_sufficient or len(failures) > COHERENT.most_failures:
            break
        known, label = cohering + failures, f"Finding more events ({number})"
        if not (more := _further(run, project, engine_for(calibration), known, label, scheduler)):
            break
        events = known + more
        calibration, cohering = _calibrate(project, plan, settings, array, events)
    return calibration


def _further(
    run: Run,
    project: Project,
    engine: CoherentEngine,
    known: Sequence[Event],
    label: str,
    scheduler: str | None,
) -> list[Event]:
    """Return the clearest other events that a roughly calibrated stack finds in a few blocks."""
    engine = replace(engine, settings=replace(engine.settings, folder=None, volumes=None))
    recorded = engine.reader.blocks(spans_within(project, None, None))
    blocks = [recorded[n] for n in sorted(_spread(range(len(recorded)))[:_FIRST_BLOCKS])]
    scanner = BlockScanner(engine)
    parts = run.parts(scanner.scan, blocks, label=label, prepare=scanner.read, scheduler=scheduler)
    found = distinct(engine, [*known, *(event for part in parts for event in part.events)])
    scores = {event: float(event.measures["stack"]) for event in found if event not in known}
    clear = [event for event in scores if scores[event] >= COHERENT.clear_score * engine.threshold]
    return sorted(clear, key=scores.__getitem__, reverse=True)[: COHERENT.most_events - len(known)]


def _calibrate(
    project: Project, plan: ImagingPlan, settings: Settings, array: Array, events: Sequence[Event]
) -> tuple[Calibration, list[Event]]:
    """Return an array with what some events tell of it, and those of them that cohere."""
    if not events:
        return Calibration(array), []
    events = sorted(events, key=lambda event: event.time_ns)
    clock = clock_for(_SAMPLES_A_TOP_PERIOD * array.band_hz[1], usual_rate_hz(project, array))
    reader, clear = WindowReader(project.archive, array, clock, settings), list[ClearEvent]()
    for block, together in groupby(events, lambda e: clock.sample(e.time_ns) // reader.block):
        window = reader.read(range(block * reader.block, (block + 1) * reader.block))
        clear += [ClearEvent.of(event, array, window.whitened) for event in together]
    with stage("calibrate"):
        learnt = learn(array, clear)
    if not learnt.coheres.any():
        return Calibration(array, len(events)), []
    tie = _magnitude_tie(project, plan, events, learnt)
    cohering = list(compress(events, learnt.coheres))
    counts = len(events), len(cohering)
    return Calibration(learnt.array, *counts, learnt.shared_covariance, tie), cohering


def _spread(blocks: Sequence[int]) -> list[int]:
    """Return blocks in an order of which every beginning is spread evenly over them.

    >>> _spread(range(8))
    [0, 4, 2, 6, 1, 5, 3, 7]
    """
    return [blocks[n] for n in sorted(range(len(blocks)), key=lambda n: f"{n:032b}"[::-1])]


def _is_clear(event: Event) -> bool:
    is_real = float(event.measures["probability"]) >= COHERENT.least_probability
    return is_real and "ambiguous" not in event.flags


def _magnitude_tie(
    project: Project, plan: ImagingPlan, events: Sequence[Event], learnt: Learnt
) -> MagnitudeTie:
    """Tie the stack's amplitudes to the station magnitudes of the largest events."""
    assert plan.magnitudes
    estimator = replace(plan.magnitudes, imager=None, moment=None)
    sizes = {
        n: log_amplitude(learnt.array, learnt.fits[n])
        for n in np.flatnonzero(learnt.coheres).tolist()
    }
    offsets, kind = [], ""
    for number in sorted(sizes, key=sizes.__getitem__)[-COHERENT.magnitude_events :]:
        event = events[number]
        with stage("source"):
            window_ns = estimator.window_ns(event.time_ns, event.time_ns)
            records = project.archive.read(*window_ns, plan.all_channels)
            magnitude = estimator.measure(event, records).magnitude
        if magnitude and magnitude.value is not None:
            offsets.append(magnitude.value - sizes[number])
            kind = magnitude.kind
    if not offsets:
        logger.warning(
            "no clear event has a magnitude from its stations, so their zero is arbitrary."
        )
        return MagnitudeTie()
    return MagnitudeTie(float(np.median(offsets)), kind, float(np.std(offsets)))

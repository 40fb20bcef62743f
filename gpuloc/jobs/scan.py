"""The job `scan`: detect and locate in continuous records."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby
from os import PathLike
from typing import Any

from gpuloc.config.size import parse_size
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.formats.times import parse_time
from gpuloc.pipeline.blocks import BlockReader, Scanner, Span, once_each, spans_within
from gpuloc.pipeline.calibration import suggest_calibration
from gpuloc.pipeline.coherent.setup import default_plan, open_coherent, suggest_coherent
from gpuloc.pipeline.coherent.tasks import BlockScanner, distinct
from gpuloc.pipeline.engine import Engine, Settings
from gpuloc.pipeline.envelopes import with_envelopes
from gpuloc.pipeline.pictures import VolumeFormat
from gpuloc.pipeline.setup import finish_run, plan_imaging, require_long_records, stack_bytes
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.runtime.result import Result
from gpuloc.runtime.run import Run


def scan(
    config: ConfigSource,
    *,
    out: str | PathLike[str] | None = None,
    waveforms: Any = None,
    stations: Any = None,
    start: Any = None,
    end: Any = None,
    mechanism: bool = False,
    figures: bool | None = None,
    volumes: VolumeFormat | None = None,
    exhaustive: bool = False,
    chunk_s: float | None = None,
    overwrite: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Detect and locate the events whose origin time is from ``start`` up to ``end``.

    Times are text, ``datetime`` or ``UTCDateTime``; by default all records are scanned.
    ``chunk_s`` is about how much is read at once and makes one task. ``waveforms`` (a path or
    ``Stream``) and ``stations`` (a path or ``Inventory``) replace the configuration's. Without
    ``out``, nothing is written.
    """
    project = Project.open(
        config, waveforms=waveforms, stations=stations, threads=threads, scheduler=scheduler
    )
    if not (chunk_s is None or 0 <= chunk_s < math.inf):
        raise InputError(f"the chunk is {chunk_s:g} s.", remedy="Give a positive length, or none.")
    memory_bytes = parse_size(memory)
    start_ns, end_ns = (None if time is None else parse_time(time) for time in (start, end))
    arguments = {"start_ns": start_ns, "end_ns": end_ns, "mechanism": mechanism, "volumes": volumes}
    with Run(
        "scan",
        project.config,
        out,
        overwrite=overwrite,
        arguments=arguments,
        inputs=[waveforms, stations],
    ) as run:
        project = project.around_records()
        spans_ns = spans_within(project, start_ns, end_ns)
        settings = Settings(backend, threads, exhaustive, volumes=volumes)
        plan = plan_imaging(project, settings, mechanism)
        require_long_records(project, plan)
        coherent = open_coherent(run, project, plan, settings, memory_bytes, scheduler)
        plan = with_envelopes(project, default_plan(plan, coherent), settings)
        within_ns = (
            -math.inf if start_ns is None else start_ns,
            math.inf if end_ns is None else end_ns,
        )
        events: list[Event] = []
        if not (coherent and coherent.calibration.is_sufficient):
            reader = BlockReader(plan, project.archive)
            events = _scan_peaks(
                run, reader, settings, spans_ns, within_ns, chunk_s, memory_bytes, scheduler
            )
        if coherent:
            scanner = BlockScanner(coherent, within_ns)
            blocks, label = coherent.reader.blocks(spans_ns), "Stacking coherently"
            parts = run.parts(
                scanner.scan, blocks, label=label, prepare=scanner.read, scheduler=scheduler
            )
            events = distinct(coherent, [e for part in parts for e in part.events] + events)
        events = [event for event in events if within_ns[0] <= event.time_ns < within_ns[1]]
        if not coherent:
            suggest_calibration(project, events)
            suggest_coherent(project, plan, events)
        return finish_run(run, project, Engine(plan, settings), events, figures)


def _scan_peaks(
    run: Run,
    reader: BlockReader,
    settings: Settings,
    spans_ns: Sequence[Span],
    within_ns: tuple[float, float],
    chunk_s: float | None,
    memory_bytes: int | None,
    scheduler: str | None,
) -> list[Event]:
    """Return the events that the characteristic functions show, in order of time."""
    plan = reader.plan
    blocks_a_chunk = max(1, round((chunk_s or 0) * plan.clock.rate_hz / reader.block))
    chunks = [
        tuple(blocks)
        for _, blocks in groupby(reader.blocks(spans_ns), lambda block: block // blocks_a_chunk)
    ]
    room = stack_bytes(plan, memory_bytes, blocks_a_chunk * reader.length)
    engine = Engine(plan, replace(settings, stack_bytes=room, folder=run.staging), thins_time=True)
    scanner = Scanner(engine, reader, within_ns)
    # Finishing beside detection holds one more chunk, and volumes would share its stack.
    overlaps = not (memory_bytes or settings.volumes or blocks_a_chunk > 1)
    parts = run.parts(
        scanner.detect if overlaps else scanner.scan,
        chunks,
        label="Scanning",
        prepare=scanner.read,
        finish=scanner.finish if overlaps else None,
        scheduler=scheduler,
    )
    found = [
        (int(block), event)
        for part in parts
        for block, event in zip(part.arrays["page"], part.events, strict=True)
    ]
    return once_each(found, plan.layout)

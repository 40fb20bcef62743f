"""The job `scan`: detect and locate in continuous records."""

import math
from dataclasses import replace
from itertools import groupby
from os import PathLike
from typing import Any

from gpuloc.config.size import parse_size
from gpuloc.core.errors import InputError
from gpuloc.formats.times import parse_time
from gpuloc.pipeline.blocks import BlockReader, Scanner, once_each, spans_within
from gpuloc.pipeline.calibration import suggest_calibration
from gpuloc.pipeline.engine import Engine, Settings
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
        reader = BlockReader(plan, project.archive)
        blocks_a_chunk = max(1, round((chunk_s or 0) * plan.clock.rate_hz / reader.block))
        chunks = [
            tuple(blocks)
            for _, blocks in groupby(reader.blocks(spans_ns), lambda block: block // blocks_a_chunk)
        ]
        room = stack_bytes(plan, memory_bytes, blocks_a_chunk * reader.length)
        engine = Engine(
            plan, replace(settings, stack_bytes=room, folder=run.staging), thins_time=True
        )
        low_ns = -math.inf if start_ns is None else start_ns
        high_ns = math.inf if end_ns is None else end_ns
        scanner = Scanner(engine, reader, (low_ns, high_ns))
        # Finishing beside detection holds one more chunk, and volumes would share its stack.
        overlaps = not (memory_bytes or volumes or blocks_a_chunk > 1)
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
        events = [e for e in once_each(found, plan.layout) if low_ns <= e.time_ns < high_ns]
        suggest_calibration(project, events)
        return finish_run(run, project, engine, events, figures)

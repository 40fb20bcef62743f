"""The job `scan`: detect and locate in continuous records."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, groupby
from os import PathLike
from typing import Any

from gpuloc.config.size import parse_size
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.formats.times import parse_time
from gpuloc.pipeline.blocks import (
    BlockReader,
    Scanner,
    Span,
    in_order,
    spans_within,
    without_repeats,
)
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

    Args:
        config: A configuration: its file or folder, a dict with the file's keys, or a `Config`.
        out: The folder for the results. Without it, nothing is written.
        waveforms: A path, a ``Stream`` or DASCore patches, in place of the configuration's.
        stations: A path, an ``Inventory`` or a ``DataFrame``, in place of the configuration's.
        start: Text, a ``datetime`` or a ``UTCDateTime``; by default, the start of the records.
        end: Likewise; by default, their end.
        mechanism: Whether to fit each event's moment tensor.
        figures: Whether to draw each event; by default, if there are at most 30.
        volumes: ``"nc"`` or ``"vti"``, to write each event's whole image as NetCDF or VTK.
        exhaustive: Whether to stack every node. The events are the same, but take longer.
        chunk_s: About how many seconds are read at once and make one task; by default, one block.
        overwrite: Whether to replace a run that ``out`` already holds.
        backend: ``"cuda"``, ``"cpu"`` or ``"numpy"``; ``"auto"`` takes the first that works.
        threads: How many cores to use; by default, all.
        memory: A limit for each process, in bytes or as ``"2GB"``.
        scheduler: The address or file of a Dask scheduler, whose workers then share the blocks.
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
        detected: Iterable[Event] = ()
        if not (coherent and coherent.calibration.is_sufficient):
            reader = BlockReader(plan, project.archive)
            detected = _scan_peaks(
                run, reader, settings, spans_ns, within_ns, chunk_s, memory_bytes, scheduler
            )
        if coherent:
            scanner = BlockScanner(coherent, within_ns)
            detected = _scan_coherently(run, scanner, spans_ns, run.spool(detected), scheduler)
        events = run.spool(e for e in detected if within_ns[0] <= e.time_ns < within_ns[1])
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
) -> Iterator[Event]:
    """Give the events that the characteristic functions show, in order of time."""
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
    overlaps = not (memory_bytes or settings.volumes or blocks_a_chunk > 1 or reader.is_large)
    parts = run.stream(
        scanner.detect if overlaps else scanner.scan,
        chunks,
        label=reader.label,
        prepare=scanner.read,
        finish=scanner.finish if overlaps else None,
        scheduler=scheduler,
    )
    return without_repeats(in_order(parts), plan.layout)


def _scan_coherently(
    run: Run,
    scanner: BlockScanner,
    spans_ns: Sequence[Span],
    others: Sequence[Event],
    scheduler: str | None,
) -> Iterator[Event]:
    """Give the coherent stack's events in order of time, and those ``others`` that it lacks."""
    blocks, label = scanner.engine.reader.blocks(spans_ns), "Stacking coherently"
    parts = run.stream(scanner.scan, blocks, label=label, prepare=scanner.read, scheduler=scheduler)
    found = run.spool(chain((event for part in parts for event in part.events), others))
    origins = {Event(id=e.id, time_ns=e.time_ns, place=e.place): n for n, e in enumerate(found)}
    return (found[origins[origin]] for origin in distinct(scanner.engine, origins))

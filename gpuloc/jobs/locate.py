"""The job `locate`: image each event of a catalogue."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from itertools import islice, pairwise
from os import PathLike
from typing import Any

from gpuloc.config.size import parse_size
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.time import format_time, to_ns
from gpuloc.core.units import few
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.imaging.assessment import same_arrivals
from gpuloc.imaging.layout import Layout
from gpuloc.pipeline.catalog_windows import CatalogLocator, lead_samples
from gpuloc.pipeline.coherent.setup import default_plan, open_coherent
from gpuloc.pipeline.coherent.tasks import WindowLocator
from gpuloc.pipeline.engine import Engine, Settings
from gpuloc.pipeline.envelopes import with_envelopes
from gpuloc.pipeline.pictures import VolumeFormat
from gpuloc.pipeline.setup import (
    batch_size,
    finish_run,
    fit_pool,
    open_pool,
    plan_imaging,
    require_long_records,
    stack_bytes,
)
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.runtime.part import Part
from gpuloc.runtime.result import Result
from gpuloc.runtime.run import Run
from gpuloc.runtime.spool import Spool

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
    """Image each event of a catalogue, of which the origin times are enough.

    Args:
        config: A configuration: its file or folder, a dict with the file's keys, or a `Config`.
        catalog: A table, QuakeML or a run's folder; a `Result`, an ObsPy ``Catalog`` or a
            ``DataFrame``; or one or many events or times.
        out: The folder for the results. Without it, nothing is written.
        waveforms: A path, a ``Stream`` or DASCore patches, in place of the configuration's.
        stations: A path, an ``Inventory`` or a ``DataFrame``, in place of the configuration's.
        window_s: How far either side of each time the origin is sought; by default, 2 s, or
            1,000 samples if that is less.
        max_events: Above one, further significant events in a window follow their first, as
            ``ID-2`` and so on.
        mechanism: Whether to fit each event's moment tensor.
        figures: Whether to draw each event; by default, if there are at most 30.
        volumes: ``"nc"`` or ``"vti"``, to write each event's whole image as NetCDF or VTK.
        exhaustive: Whether to stack every node. The events are the same, but take longer.
        overwrite: Whether to replace a run that ``out`` already holds.
        backend: ``"cuda"``, ``"cpu"`` or ``"numpy"``; ``"auto"`` takes the first that works.
        threads: How many cores to use; by default, all.
        memory: A limit for each process, in bytes or as ``"2GB"``.
        scheduler: The address or file of a Dask scheduler, whose workers then share the events.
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
        counts = [0] * len(wanted)
        cohering: Sequence[Event] = ()
        if coherent:
            windows = WindowLocator(coherent, plan.clock.time_ns(half), max_events, wanted)
            cohering, counts = _locate_coherently(run, windows, scheduler)

        # The default detector takes every time that has no event yet.
        left = [event for event, count in zip(wanted, counts, strict=True) if not count]
        if coherent and left:
            logger.warning(
                "%s: no waveforms cohere, so the default detector is used.",
                few([e.id for e in left]),
            )
        length = 2 * (lead_samples(plan) + half) + 1
        room = stack_bytes(plan, memory_bytes, length)
        settings = fit_pool(pool, plan, replace(settings, stack_bytes=room, folder=run.staging))
        engine = Engine(plan, settings)
        ids = frozenset(event.id for event in wanted)
        locator = CatalogLocator(engine, project.archive, half, max_events, ids, times_ns)
        parts = run.stream(
            locator.locate,
            left,
            label="Locating",
            prepare=locator.read,
            scheduler=scheduler,
            pool=pool,
            batch=1 if memory_bytes else batch_size(plan, length, len(left)),
        )
        events = run.spool(_merged(counts, iter(cohering), parts))
        pool.shrink(0)
        _flag_repeats(events, plan.layout)
        return finish_run(run, project, engine, events, figures)


def _locate_coherently(
    run: Run, locator: WindowLocator, scheduler: str | None
) -> tuple[Sequence[Event], list[int]]:
    """Return the events that cohere, and how many of them each time of the catalogue has."""
    label, counts = "Locating coherently", []
    parts = run.stream(
        locator.locate, locator.catalog, label=label, prepare=locator.read, scheduler=scheduler
    )

    def counted() -> Iterator[Event]:
        for part in parts:
            counts.append(len(part.events))
            yield from part.events

    return run.spool(counted()), counts


def _merged(
    counts: Sequence[int], cohering: Iterator[Event], parts: Iterator[Part]
) -> Iterator[Event]:
    """Yield for each time of the catalogue so many cohering events or, if none, the next part's."""
    for count in counts:
        yield from islice(cohering, count) if count else next(parts).events
    next(parts, None)  # Lets the last writes finish.


def _flag_repeats(events: Spool, layout: Layout) -> None:
    """Flag the events that are readings of the same arrivals."""
    numbered = ((number, events[number]) for number in events.by_time())
    located = ((number, event) for number, event in numbered if event.place)
    repeated = set()
    for (number, event), (following, other) in pairwise(located):
        if same_arrivals(event, other, layout):
            repeated |= {number, following}
    for number in repeated:
        events[number] = replace(events[number], flags=(*events[number].flags, "repeated"))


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

"""The job `movie`: the frames of a span of recorded time and, on request, its rupture."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from gpuloc.core.archive import Archive
from gpuloc.core.arrays import Float32Array
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.records import Segment
from gpuloc.formats.events.catalog import ids_from_times
from gpuloc.formats.times import parse_time
from gpuloc.imaging.assessment import origin_ns
from gpuloc.imaging.frames import movie_frames
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.pipeline.blocks import id_decimals, spans_within
from gpuloc.pipeline.coherent.setup import default_plan, open_coherent
from gpuloc.pipeline.coherent.tasks import coherent_movie
from gpuloc.pipeline.engine import Engine, Settings
from gpuloc.pipeline.envelopes import with_envelopes
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.pipeline.rupture import rupture_window_ns, save_movie, with_rupture
from gpuloc.pipeline.setup import finish_run, plan_imaging
from gpuloc.plotting.movie import MOST_PICTURES
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.runtime.log import stage
from gpuloc.runtime.progress import progress
from gpuloc.runtime.result import Result
from gpuloc.runtime.run import Run

MOST_SAMPLES = 200_000
MOST_VALUES = 10**10


def movie(
    config: ConfigSource,
    *,
    start: Any,
    end: Any,
    out: str | PathLike[str],
    step_s: float | None = None,
    rupture: bool = False,
    waveforms: Any = None,
    stations: Any = None,
    overwrite: bool = False,
    backend: str = "auto",
    threads: int | None = None,
) -> Result:
    """Write the frames of the origin times from ``start`` up to ``end``, and locate the brightest.

    A frame holds each node's greatest value in ``step_s``: by default, what makes at most 150.
    With ``rupture``, that event's rupture is imaged too.
    """
    project = Project.open(config, waveforms=waveforms, stations=stations, threads=threads)
    span_ns = parse_time(start), parse_time(end)
    if step_s is not None and not 0 < step_s < math.inf:
        raise InputError(f"the step is {step_s:g} s.", remedy="Give a positive one, or none.")
    arguments = {"start_ns": span_ns[0], "end_ns": span_ns[1], "step_s": step_s, "rupture": rupture}
    inputs = [waveforms, stations]
    with Run(
        "movie", project.config, out, overwrite=overwrite, arguments=arguments, inputs=inputs
    ) as run:
        project = project.around_records()
        spans_within(project, *span_ns)
        settings = Settings(backend, threads)
        plan = plan_imaging(project, settings)
        coherent = open_coherent(run, project, plan, settings, hints_ns=span_ns)
        plan = with_envelopes(project, default_plan(plan, coherent), settings)
        clock = coherent.clock if coherent else plan.clock
        first = clock.sample(span_ns[0])
        count = max(1, clock.sample(span_ns[1]) - first)
        step = clock.samples(step_s) if step_s else math.ceil(count / MOST_PICTURES)
        _require_within_limits(count, math.ceil(count / step) * project.grid.size)
        starts = range(first, first + count, step)
        engine = Engine(plan, replace(settings, folder=run.staging))
        if coherent:
            frames, label, event = coherent_movie(coherent, starts, run)
        else:
            frames, label, event = _movie(engine, project.archive, starts, run)
        with stage("movie"), progress("Frames", len(starts)) as advance:
            times_ns = [clock.time_ns(start) for start in starts]
            folder = run.path("movie.h5").parent
            save_movie(folder, plan, project.grid, times_ns, _counted(frames, advance), label)
        if rupture:
            event = _ruptured(plan, event, project.archive, run.staging)
        return finish_run(run, project, engine, [event], figures=True)


def _movie(
    engine: Engine, archive: Archive, starts: range, run: Run
) -> tuple[Iterator[Float32Array], str, Event]:
    """Return the frames that begin at some samples, what they hold, and their brightest event."""
    plan, margin = engine.plan, engine.plan.layout.overlap_samples
    samples = starts.start - margin, starts.stop + margin + plan.layout.reach_samples
    segments = plan.read(archive, *samples, (starts.start, starts.stop))
    likelihood = engine.detector.search.likelihood(plan.functions(segments, *samples))
    search, stop = engine.full_search, starts.stop - samples[0]
    rows, columns = search.imaging.rows(likelihood), range(margin, stop, starts.step)
    frames = movie_frames(search, rows, columns, plan.config.imaging.form)
    event, files = _brightest(engine, likelihood, (margin, stop), segments)
    run.save(files)
    return frames, search.imaging.label, event


def _counted(frames: Iterator[Float32Array], advance: Callable[[], None]) -> Iterator[Float32Array]:
    for frame in frames:
        yield frame
        advance()


def _brightest(
    engine: Engine, likelihood: Likelihood, window: tuple[int, int], segments: Sequence[Segment]
) -> tuple[Event, dict[str, bytes]]:
    detection, clock = engine.detector.strongest(likelihood, *window), likelihood.layout.clock
    [event_id] = ids_from_times([origin_ns(detection)], id_decimals(clock))
    events_per_s = clock.rate_hz / (window[1] - window[0])
    return engine.finish(engine.locate(detection, segments), segments, event_id, events_per_s)


def _ruptured(plan: ImagingPlan, event: Event, archive: Archive, folder: Path | None) -> Event:
    if plan.magnitudes is None:
        raise InputError(
            'a rupture needs ground motion, and function = "as-is" says that these are not.',
            remedy="Leave --rupture out.",
        )
    segments = archive.read(*rupture_window_ns(plan, event), plan.all_channels)
    return with_rupture(plan, event, segments, folder)


def _require_within_limits(samples: int, values: int) -> None:
    if samples > MOST_SAMPLES:
        raise InputError(
            f"the span is {samples:,} samples long, over the limit of {MOST_SAMPLES:,}.",
            remedy="Choose a shorter one.",
        )
    if values > MOST_VALUES:
        raise InputError(
            f"the movie would hold {4e-9 * values:,.0f} GB, over the limit of "
            f"{4e-9 * MOST_VALUES:,.0f} GB.",
            remedy="Choose a shorter span or a longer --step-s.",
        )

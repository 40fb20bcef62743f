"""The beginning and the end that `locate` and `scan` share."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

from gpuloc.backends import open_backend
from gpuloc.backends.cpu import usable_cores
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.time import NS_PER_S
from gpuloc.core.units import with_unit
from gpuloc.imaging.out_of_core import node_bytes
from gpuloc.pipeline.engine import Engine, Settings
from gpuloc.pipeline.magnitudes import MagnitudeEstimator
from gpuloc.pipeline.pictures import VolumeFormat
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.pipeline.short_records import warn_of_short_records
from gpuloc.pipeline.views import draw_figures
from gpuloc.project.inputs import Project
from gpuloc.runtime.log import stage
from gpuloc.runtime.parallel import Pool
from gpuloc.runtime.result import Result
from gpuloc.runtime.run import Run

logger = logging.getLogger(__name__)

FIGURES_UP_TO = 30
"""A run with more events draws their figures only on request."""
_PROCESS_BYTES, _THREAD_BYTES_A_PHASE = 330e6, 100e3
_EVENTS_A_PROCESS = 24
"""It takes about this many to repay a new process's start."""
_BYTES_A_FEATURE = 60
"""For a phase and a sample: its waveforms, function and likelihood, for this run and the next."""
_BATCH_BYTES, _LARGEST_BATCH = 64_000_000, 16
_FEWEST_BATCHES = 32
"""So that processes end at about the same time."""


def plan_imaging(project: Project, settings: Settings, mechanism: bool = False) -> ImagingPlan:
    """Check the settings, then decide and announce how to image a project."""
    if settings.volumes and settings.volumes not in get_args(VolumeFormat):
        raise InputError(f"volumes are 'nc' or 'vti', not {settings.volumes!r}.")
    with stage("prepare"):
        open_backend(settings.backend, settings.threads)
        plan = ImagingPlan.of(project)
        plan.announce()
        if band_hz := plan.cf.band_hz:
            return replace(plan, magnitudes=MagnitudeEstimator.of(project, band_hz, mechanism))
    if mechanism or project.config.magnitude.moment:
        raise InputError(
            'a mechanism or a moment needs ground motion, and function = "as-is" says that '
            "these are not.",
            remedy="Leave out --mechanism and [magnitude] moment.",
        )
    if project.config.mechanism.enabled:
        logger.warning(
            "[mechanism] enabled has no effect: a mechanism needs ground motion, and function = "
            '"as-is" says that these are not.'
        )
    return plan


def require_long_records(project: Project, plan: ImagingPlan) -> None:
    """Refuse records that are all too short for the STA: they would show no events."""
    held = project.archive.channels
    spans_ns = (span for channel in plan.cf_maker.channels for span in held[channel].spans_ns)
    longest_s = max(end - start for start, end in spans_ns) / NS_PER_S
    if plan.cf.band_hz and longest_s < 2 * plan.cf.short_s:
        raise InputError(
            f"the longest record, {with_unit(longest_s, 's')}, is under twice the short window, "
            f"{with_unit(plan.cf.short_s, 's')}.",
            remedy="Check the units in [grid] and [model], or set [signal] short_s.",
        )
    warn_of_short_records(project, plan)


def working_bytes(plan: ImagingPlan, samples: int) -> int:
    """Return about what a process needs, beside the delays, to image a run of samples."""
    station_phases = len(plan.layout.times.station_phases)
    return int(
        _PROCESS_BYTES + station_phases * (2 * _THREAD_BYTES_A_PHASE + _BYTES_A_FEATURE * samples)
    )


def stack_bytes(plan: ImagingPlan, memory_bytes: int | None, samples: int) -> int | None:
    """Return what a limit leaves for the delays, when runs of so many samples are imaged."""
    if memory_bytes is None:
        return None
    working = working_bytes(plan, samples)
    if memory_bytes < 1.1 * working:
        raise InputError(
            f"{memory_bytes / 1e6:.0f} MB is too little memory for this job.",
            remedy=f"Allow at least {1.1 * working / 1e6 + 1:.0f} MB.",
        )
    return memory_bytes - working


def batch_size(plan: ImagingPlan, samples: int, events: int) -> int:
    """Return how many events, each of so many samples, are read, located and stored together."""
    event_bytes = len(plan.layout.times.station_phases) * samples * _BYTES_A_FEATURE
    return max(1, min(_BATCH_BYTES // event_bytes, _LARGEST_BATCH, events // _FEWEST_BATCHES))


def open_pool(settings: Settings, events: int, module: str) -> Pool:
    """Start as many workers as some events repay, on the threads that are allowed."""
    processes = min(settings.threads or usable_cores(), usable_cores(), events // _EVENTS_A_PROCESS)
    return Pool(max(0, processes - 1), [module, "pymseed", "pyproj"])


def fit_pool(pool: Pool, plan: ImagingPlan, settings: Settings) -> Settings:
    """Keep the workers that a quarter of the free memory holds; return each process's settings."""
    if pool:
        import psutil

        times, stride = plan.layout.times, plan.layout.stride
        nodes = times.grid.size * (1 if settings.volumes else stride**-2)
        delay_bytes = nodes * node_bytes(len(times.station_phases), weighted=True)
        each = _PROCESS_BYTES + delay_bytes
        pool.shrink(max(0, int(psutil.virtual_memory().available / 4 / each) - 1))
        device_bytes = open_backend(settings.backend, settings.threads).memory_bytes
        if device_bytes is not None:
            pool.share_gpu(delay_bytes, device_bytes)
    if not pool:
        return settings
    return replace(settings, threads=(settings.threads or usable_cores()) // (len(pool) + 1))


def finish_run(
    run: Run, project: Project, engine: Engine, events: Sequence[Event], figures: bool | None
) -> Result:
    """Draw the figures and write the results."""
    run.warn_without_out(figures=figures)
    if (folder := run.staging) and (figures or (figures is None and len(events) <= FIGURES_UP_TO)):
        with stage("figures"):
            draw_figures(folder, events, list(engine.plan.channels), threads=project.threads)
    return run.finish(
        events,
        stations=project.stations,
        projection=project.projection,
        grid=project.grid,
        backend=engine.backend,
        choices=engine.plan.choices,
        dropped=engine.plan.dropped,
    )

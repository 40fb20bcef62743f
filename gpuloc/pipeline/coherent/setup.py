"""Decides whether a job stacks coherently, with what calibration, and says so."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gpuloc.coherent.array import Array
from gpuloc.coherent.calibration import (
    Calibration,
    read_calibration,
    write_calibration,
)
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.resolution import Resolution
from gpuloc.coherent.whitening import clock_for
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.units import few, round_to_digits, with_unit
from gpuloc.pipeline.coherent.calibrating import clearest_events, self_calibrated
from gpuloc.pipeline.coherent.engine import CoherentEngine
from gpuloc.pipeline.coherent.reader import WindowReader
from gpuloc.pipeline.coherent.rows import obstacle, uncalibrated_array, usual_rate_hz
from gpuloc.pipeline.engine import Settings
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.project.inputs import Project
from gpuloc.runtime.run import Run

logger = logging.getLogger(__name__)

CALIBRATION_NAME = "calibration.json"
_DEAD_GAIN = 0.25
"""Of the median gain."""
_MOST_NODES = 2_000_000
_PROCESS_BYTES, _BYTES_A_SAMPLE = 330e6, 36
"""The second is for a row: its waveform, spectrum and traces, in this block and the next."""
_PAYING_STATIONS = 50
"""With fewer, the coherent stack gains little over the default."""


def open_coherent(
    run: Run,
    project: Project,
    plan: ImagingPlan,
    settings: Settings,
    memory_bytes: int | None = None,
    scheduler: str | None = None,
    hints_ns: Sequence[int] = (),
) -> CoherentEngine | None:
    """Return the coherent stack, or None if it is not asked for or the waveforms do not cohere.

    ``hints_ns`` are times at which there may be events to calibrate on.
    """
    config = project.config.imaging
    if config.condition != "coherent":
        return None
    if cause := obstacle(plan) or _too_wide(array := uncalibrated_array(project, plan)):
        logger.warning("the waveforms are not stacked coherently: %s. The default is used.", cause)
        return None
    engine_for = partial(_engine, project, plan, settings, memory_bytes)
    if path := config.calibration:
        calibration, lacking = read_calibration(path, array)
        if lacking:
            logger.warning("left out %s: %s has no terms for them.", few(lacking), path)
    else:
        default = default_plan(plan, None)
        events = clearest_events(run, project, default, settings, memory_bytes, scheduler, hints_ns)
        calibration = self_calibrated(
            run, project, plan, settings, array, events, engine_for, scheduler
        )
    if calibration.has_failed:
        logger.warning(
            "the waveforms of the %d clearest events do not cohere, so the default detector is "
            "used. Check the model, or lower [signal] band_hz.",
            calibration.events_tried,
        )
        return None
    if calibration.events_cohering and run.writes:
        write_calibration(calibration, run.path(CALIBRATION_NAME))
    engine = engine_for(calibration)
    _announce(engine)
    return replace(engine, settings=replace(engine.settings, folder=run.staging))


def default_plan(plan: ImagingPlan, coherent: CoherentEngine | None) -> ImagingPlan:
    """Return the plan for the default detector, with the coherent stack's choices among its own."""
    if plan.config.imaging.condition != "coherent":
        return plan
    imaging = plan.config.imaging.model_copy(update={"condition": "geometric"})
    choices = plan.choices | ({"coherent": coherent.choices} if coherent else {})
    return replace(
        plan, config=plan.config.model_copy(update={"imaging": imaging}), choices=choices
    )


def suggest_coherent(project: Project, plan: ImagingPlan, events: Sequence[Event]) -> None:
    """Say so if an array is dense, and has enough events to calibrate itself on."""
    is_dense = len(plan.channels) >= _PAYING_STATIONS and not obstacle(plan)
    if (
        project.config.imaging.condition == "geometric"
        and is_dense
        and len(events) >= COHERENT.enough_events
    ):
        logger.info(
            'With %d stations and %d events to calibrate on, [imaging] condition = "coherent" '
            "may find smaller events, and give each a moment tensor.",
            len(plan.channels),
            len(events),
        )


def _too_wide(array: Array) -> str | None:
    """Say so if the grid spans so many wavelengths that no model could keep waveforms in phase."""
    first_phase = array.select(next(iter(array.rows_of_phase.values())))
    if (count := Resolution.of(first_phase).grid(array.grid).size) <= _MOST_NODES:
        return None
    return (
        f"that would take {count:,} nodes, over the limit of {_MOST_NODES:,}; narrow [grid] or "
        "lower [signal] band_hz"
    )


def _announce(engine: CoherentEngine) -> None:
    """Log what was learnt, and what is stacked."""
    array = engine.calibration.array
    cohering, tried = engine.calibration.events_cohering, engine.calibration.events_tried
    if cohering:
        rows = next(iter(array.rows_of_phase.values()))
        statics = with_unit(round_to_digits(float(np.std(array.statics_s[rows]))), "s")
        logger.info(
            "Calibrated on %d clear events, of which %d cohere: statics of %s rms. To use it "
            "again, name the run's %s as [imaging] calibration.",
            *(tried, cohering, statics, CALIBRATION_NAME),
        )
        _warn_of_faults(array.select(rows))
    if not engine.calibration.is_sufficient:
        logger.warning(
            "%s: too few to rely on the coherent stack, so the default detector is used too.",
            f"{cohering} of {tried} clear events cohere" if tried else "there are 0 clear events",
        )
    logger.info(
        "Coherent stack: %s on %d channels, at %s on %s nodes; threshold %.0f.",
        " and ".join(array.rows_of_phase),
        len(array.channels),
        with_unit(round_to_digits(engine.clock.rate_hz, 3), "Hz"),
        " × ".join(map(str, engine.grid.shape)),
        engine.threshold,
    )


def _warn_of_faults(array: Array) -> None:
    gains = array.gains / np.median(np.abs(array.gains))
    faults = {
        "opposite to the rest, and counted so": gains < -_DEAD_GAIN,
        "weak or dead, and given little weight": np.abs(gains) <= _DEAD_GAIN,
    }
    for fault, is_faulty in faults.items():
        if names := [str(array.row_channels[row]) for row in np.flatnonzero(is_faulty)]:
            logger.warning("in the clear events, %s: %s.", few(names), fault)


def _engine(
    project: Project,
    plan: ImagingPlan,
    settings: Settings,
    memory_bytes: int | None,
    calibration: Calibration,
) -> CoherentEngine:
    """Stack the rows that have a gain or, with no events to size S against P, those of P."""
    array, config = calibration.array, project.config.imaging
    first_phase = next(iter(array.rows_of_phase.values()))
    array = array.select(
        np.flatnonzero(array.gains) if calibration.events_cohering else first_phase
    )
    resolution = Resolution.of(array)
    clock = clock_for(
        COHERENT.samples_a_period / resolution.period_s, usual_rate_hz(project, array)
    )
    reader, grid = (
        WindowReader(project.archive, array, clock, settings),
        resolution.grid(array.grid),
    )
    working = int(_PROCESS_BYTES + _BYTES_A_SAMPLE * len(array) * reader.length)
    if memory_bytes is not None and memory_bytes < 1.1 * working:
        raise InputError(
            f"{memory_bytes / 1e6:.0f} MB is too little memory for this job.",
            remedy=f"Allow at least {1.1 * working / 1e6 + 1:.0f} MB.",
        )
    threshold = config.threshold or resolution.threshold(config.false_alarms_per_hour)
    return CoherentEngine(
        plan,
        replace(settings, stack_bytes=memory_bytes and memory_bytes - working),
        replace(calibration, array=array),
        resolution,
        reader,
        grid,
        threshold,
    )

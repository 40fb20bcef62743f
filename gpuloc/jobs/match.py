"""The job `match`: find smaller events by their likeness to those of a catalogue."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.spans import Spans
from gpuloc.core.time import NS_PER_S, format_time
from gpuloc.core.units import round_to_digits, with_unit
from gpuloc.formats.events.catalog import further_id, ids_from_times, read_catalog
from gpuloc.formats.times import parse_time
from gpuloc.picks.matching import name_events
from gpuloc.pipeline.blocks import id_decimals, spans_within
from gpuloc.pipeline.match_setup import (
    BATCH,
    batches,
    origin_blocks,
    picked_times_s,
    plan_match,
    save_timelines,
    warn_of_blind_times,
    write_templates,
)
from gpuloc.pipeline.matcher import Candidate, Matcher
from gpuloc.pipeline.views import view_name
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.project.picked import in_coordinates
from gpuloc.runtime.files import Views, save_files
from gpuloc.runtime.log import stage
from gpuloc.runtime.result import Result
from gpuloc.runtime.run import Run
from gpuloc.templates.detections import DETECTION, Detections, Null, strongest_of_same
from gpuloc.templates.noise_steps import warn_of_noise_steps
from gpuloc.templates.template import OFF_GRID, OFF_RECORDS, TOO_FAINT

logger = logging.getLogger(__name__)


def match(
    config: ConfigSource,
    templates: Any,
    *,
    out: str | PathLike[str] | None = None,
    waveforms: Any = None,
    stations: Any = None,
    start: Any = None,
    end: Any = None,
    overwrite: bool = False,
    backend: str = "auto",
    threads: int | None = None,
    scheduler: str | None = None,
) -> Result:
    """Return a catalogue's events, and the new ones that they find as templates.

    ``templates`` is a `Result`, a run's folder, or any catalogue of located events. Their waveforms
    must be among the records. New events are sought from ``start`` up to ``end``.
    """
    project = Project.open(
        config, waveforms=waveforms, stations=stations, threads=threads, scheduler=scheduler
    )
    start_ns, end_ns = (None if time is None else parse_time(time) for time in (start, end))
    with Run(
        "match",
        project.config,
        out,
        overwrite=overwrite,
        arguments={"start_ns": start_ns, "end_ns": end_ns},
        inputs=[templates, waveforms, stations],
    ) as run:
        with stage("prepare"):
            project = project.around_records()
            spans_ns = spans_within(project, start_ns, end_ns)
            catalog = in_coordinates(project, _read(templates))
            plan, archive, dropped = plan_match(project, catalog)
            picked_s = picked_times_s(plan, catalog)
            settings = project.config.match.merge_correlation, backend, threads
            matcher = Matcher(plan, archive, project.projection, catalog, picked_s, *settings)
            opened = matcher.backend

        snr, reasons = _choose(run, matcher, spans_ns, scheduler)
        used = np.flatnonzero([not reason for reason in reasons])
        clock, window_s = plan.clock, plan.lengths[1] * plan.clock.period_s
        logger.info(
            "Templates: %d of %d events, in %s, with windows of %s at %s.",
            *(len(used), len(catalog), with_unit(plan.band_hz, "Hz")),
            *(with_unit(round_to_digits(window_s), "s"), with_unit(clock.rate_hz, "Hz")),
        )
        # An event may begin before a record does, and still be in it.
        early = int(matcher.travel[used].max())
        earliest = -(2**62) if start_ns is None else clock.sample(start_ns)
        blocks = origin_blocks(
            [(max(clock.sample(a) - early, earliest), clock.sample(b)) for a, b in spans_ns]
        )
        parts = run.parts(
            matcher.search,
            [(batch, *block) for batch in batches(used, matcher.travel) for block in blocks],
            label="Matching",
            prepare=matcher.read,
            scheduler=scheduler,
        )
        detections = np.concatenate([part.arrays["detections"] for part in parts])
        warn_of_noise_steps(plan, (p.arrays["noise"] for p in parts if "noise" in p.arrays))
        catalog, others = _set_aside_known(matcher, reasons, detections)

        hours = sum(b - a for a, b in spans_ns) / NS_PER_S / 3600
        allowed = project.config.match.false_alarms_per_hour * hours
        null = Null.fit(others["significance"][others["reversed"]], allowed)
        if null is None:
            raise InputError(
                "the records hold too little beside the given events to set a threshold.",
                remedy="Give longer records, or a longer range of time.",
            )
        threshold = null.threshold(allowed)
        passed = others[others["significance"] > threshold]
        new = passed[~passed["reversed"]]
        new, events = _measure(run, matcher, new, null, threshold, scheduler)

        if folder := run.staging:
            counts = np.bincount(new["template"], minlength=len(catalog))
            write_templates(folder / "templates.csv", catalog, snr, reasons, counts)
            save_timelines(
                folder, project, clock, blocks, detections[~detections["reversed"]], threshold
            )
            _copy_views(templates, catalog, folder)
        choices = {
            "band_hz": plan.band_hz,
            "rate_hz": round_to_digits(clock.rate_hz, 6),
            "window_s": round_to_digits(window_s, 4),
            "p_window_s": round_to_digits(plan.lengths[0] * clock.period_s, 4),
            "templates": len(used),
            "threshold": round(threshold, 3),
            "new_events": len(new),
            "reversed_detections": int(passed["reversed"].sum()),
        }
        return run.finish(
            sorted(catalog + events, key=lambda event: event.time_ns),
            stations=project.stations,
            projection=project.projection,
            grid=project.grid,
            backend=opened,
            choices={"match": choices},
            dropped=dropped,
        )


def _read(templates: Any) -> list[Event]:
    """Return a catalogue, with its picks if it has any."""
    events = read_catalog(templates, with_picks=True)
    if not any(event.place for event in events):
        raise InputError(
            "it holds no located event.",
            file=templates if isinstance(templates, str | PathLike) else "the catalogue",
            remedy="Give the folder of a scan, or events with a position and a depth.",
        )
    return events


def _choose(
    run: Run, matcher: Matcher, spans_ns: Spans, scheduler: str | None
) -> tuple[FloatArray, list[str]]:
    """Return each event's signal-to-noise ratio, and the reason if it is no template."""
    tasks = list(batches(np.arange(len(matcher.catalog)), matcher.travel))
    parts = run.parts(matcher.choose, tasks, label="Cutting templates", scheduler=scheduler)
    order = np.argsort(np.concatenate(tasks))
    snr, reasons = (np.concatenate([p.arrays[n] for p in parts])[order] for n in ("snr", "reason"))
    if all(reasons):
        raise _no_templates(matcher.catalog, reasons.tolist(), spans_ns)
    used = {matcher.plan.channels[n] for part in parts for n in part.arrays.get("channels", ())}
    warn_of_blind_times(matcher.plan, matcher.archive, used or matcher.plan.channels, spans_ns)
    if unused := [e.id for e, reason in zip(matcher.catalog, reasons, strict=True) if reason]:
        logger.info("Not templates, for the reasons in templates.csv: %s.", name_events(unused))
    return snr, reasons.tolist()


def _no_templates(catalog: Sequence[Event], reasons: Sequence[str], spans_ns: Spans) -> InputError:
    """Explain the reason of an event that came nearest to being a template."""
    when = f"from {format_time(spans_ns[0][0])} to {format_time(spans_ns[-1][1])}"
    remedies = {
        TOO_FAINT: "Check the events' times and places, or lower [match] min_snr.",
        OFF_RECORDS: f"Add the events' own records to those to search, which run {when}.",
        OFF_GRID: "Widen [grid].",
        "": "Give events with a position and a depth.",
    }
    event, reason, remedy = next(
        (event, reason, remedy)
        for start, remedy in remedies.items()
        for event, reason in zip(catalog, reasons, strict=True)
        if reason.startswith(start)
    )
    return InputError(f"no event can be a template; {event.id}, for one: {reason}.", remedy=remedy)


def _set_aside_known(
    matcher: Matcher, reasons: Sequence[str], searched: Detections
) -> tuple[list[Event], Detections]:
    """Return the given events, and one detection for each other set of arrivals."""
    catalog, plan = matcher.catalog, matcher.plan
    detections = np.concatenate([_given(matcher), searched])
    winners = np.unique(strongest_of_same(detections, matcher.travel, plan.apart))
    events = []
    for event, reason in zip(catalog, reasons, strict=True):
        own: dict[str, float | str] = {} if reason else {"template": event.id, "correlation": 1.0}
        events.append(replace(event, measures={**own, **event.measures, "new": 0}))
    return events, detections[winners[len(catalog) :]]


def _given(matcher: Matcher) -> Detections:
    """Return the catalogue's events as detections that no other outdoes."""
    rows = [(row, origin, np.inf, 1, False) for row, origin in enumerate(matcher.origins)]
    return np.array(rows, DETECTION)


def _measure(
    run: Run, matcher: Matcher, new: Detections, null: Null, threshold: float, scheduler: str | None
) -> tuple[Detections, list[Event]]:
    """Return the new detections that are no echoes of stronger events, and their events."""
    clock, catalog = matcher.plan.clock, matcher.catalog
    taken, ids = {event.id for event in catalog}, []
    for name in ids_from_times([clock.time_ns(at) for at in new["origin"]], id_decimals(clock)):
        ids.append(further_id(name, 1 + (name in taken), taken))
    known = np.concatenate([_given(matcher), new])
    known = known[np.argsort(known["origin"], kind="stable")]
    named = []
    for (row, origin, significance, *_), name in zip(new.tolist(), ids, strict=True):
        ends = np.searchsorted(known["origin"], (origin - matcher.reach, origin + matcher.reach))
        near = known[slice(*ends)]
        stronger = near[near["significance"] > significance][["template", "origin"]].tolist()
        named.append(Candidate(row, origin, name, threshold / significance, tuple(stronger)))
    named.sort()
    tasks = [tuple(named[first : first + BATCH]) for first in range(0, len(named), BATCH)]
    parts = run.parts(matcher.measure, tasks, label="Locating", scheduler=scheduler)
    by_id = {event.id: event for part in parts for event in part.events}
    new, ids = new[[name in by_id for name in ids]], [name for name in ids if name in by_id]
    probabilities = null.probabilities(new["significance"], threshold)
    return new, [
        replace(
            by_id[name],
            measures={
                "new": 1,
                "template": catalog[detection["template"]].id,
                "correlation": round(float(detection["correlation"]), 3),
                "probability": round(float(probability), 3),
                "significance": round(float(detection["significance"]), 1),
                **by_id[name].measures,
            },
        )
        for name, detection, probability in zip(ids, new, probabilities, strict=True)
    ]


def _copy_views(templates: Any, catalog: Sequence[Event], folder: Path) -> None:
    """Let the report show the given events as their own run's does."""
    if isinstance(source := getattr(templates, "folder", templates), str | PathLike):
        views, names = Views(Path(source)), (view_name(event.id) for event in catalog)
        save_files(folder, {name: views[name] for name in names if name in views})

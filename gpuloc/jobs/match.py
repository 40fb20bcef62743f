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
from gpuloc.core.time import NS_PER_S
from gpuloc.core.units import round_to_digits, with_unit
from gpuloc.formats.atomic import write_bytes
from gpuloc.formats.events.catalog import further_id, ids_from_times, read_catalog
from gpuloc.formats.picks import read_picks
from gpuloc.formats.times import parse_time
from gpuloc.picks.matching import match_picks, name_events
from gpuloc.pipeline.blocks import id_decimals, spans_within
from gpuloc.pipeline.match_setup import (
    BATCH,
    batches,
    origin_blocks,
    plan_match,
    save_timelines,
    write_templates,
)
from gpuloc.pipeline.matcher import Matcher
from gpuloc.pipeline.views import view_path
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.project.picked import in_coordinates
from gpuloc.runtime.log import stage
from gpuloc.runtime.result import Result
from gpuloc.runtime.run import Run
from gpuloc.templates.detections import DETECTION, Detections, Null, strongest_of_same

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

    ``templates`` is a run's folder, a file of located events or an ObsPy Catalog. Their waveforms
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
            plan, dropped = plan_match(project, catalog)
            picked_s = [
                {n: (p.time_ns - event.time_ns) / NS_PER_S for n, p in own.items() if p.weight > 0}
                for event, own in zip(
                    catalog, match_picks(catalog, plan.times.station_phases), strict=True
                )
            ]
            settings = project.config.match.merge_correlation, backend, threads
            matcher = Matcher(
                plan, project.archive, project.projection, catalog, picked_s, *settings
            )
            opened = matcher.backend

        snr, reasons = _choose(run, matcher, scheduler)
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
        found = np.concatenate([part.arrays["detections"] for part in parts])
        catalog, others = _set_aside_known(matcher, reasons, found)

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
        events = _measure(
            run, matcher, new, null.probabilities(new["significance"], threshold), scheduler
        )

        if folder := run.staging:
            counts = np.bincount(new["template"], minlength=len(catalog))
            write_templates(folder / "templates.csv", catalog, snr, reasons, counts)
            save_timelines(folder, project, clock, blocks, found[~found["reversed"]], threshold)
            _copy_views(templates, catalog, folder)
        choices = {
            "band_hz": plan.band_hz,
            "rate_hz": round_to_digits(clock.rate_hz, 6),
            "window_s": round_to_digits(window_s, 4),
            "p_window_s": round_to_digits(plan.lengths[0] * clock.period_s, 4),
            "templates": len(used),
            "threshold": round(threshold, 3),
            "new_events": len(new),
            "reversed_detections": len(passed) - len(new),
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
    try:
        events = read_picks(templates)
    except InputError:
        events = read_catalog(templates)
    if not any(event.place for event in events):
        raise InputError(
            "it holds no located event.",
            file=templates if isinstance(templates, str | PathLike) else "the catalogue",
            remedy="Give the folder of a scan, or events with a position and a depth.",
        )
    return events


def _choose(run: Run, matcher: Matcher, scheduler: str | None) -> tuple[FloatArray, list[str]]:
    """Return each event's signal-to-noise ratio, and the reason if it is no template."""
    tasks = list(batches(np.arange(len(matcher.catalog)), matcher.travel))
    parts = run.parts(matcher.choose, tasks, label="Cutting templates", scheduler=scheduler)
    order = np.argsort(np.concatenate(tasks))
    snr, reasons = (np.concatenate([p.arrays[n] for p in parts])[order] for n in ("snr", "reason"))
    if all(reasons):
        raise InputError(
            f"no event can be a template; {matcher.catalog[0].id}, for one: {reasons[0]}.",
            remedy="Check that the records and the grid hold the events, or lower [match] min_snr.",
        )
    if unused := [e.id for e, reason in zip(matcher.catalog, reasons, strict=True) if reason]:
        logger.info("Not templates, for the reasons in templates.csv: %s.", name_events(unused))
    return snr, reasons.tolist()


def _set_aside_known(
    matcher: Matcher, reasons: Sequence[str], found: Detections
) -> tuple[list[Event], Detections]:
    """Return the given events, and one detection for each other set of arrivals."""
    catalog, plan = matcher.catalog, matcher.plan
    known = [(row, origin, np.inf, 1, False) for row, origin in enumerate(matcher.origins)]
    detections = np.concatenate([np.array(known, DETECTION), found])
    winners = np.unique(strongest_of_same(detections, matcher.travel, plan.apart))
    events = []
    for event, reason in zip(catalog, reasons, strict=True):
        own: dict[str, float | str] = {} if reason else {"template": event.id, "correlation": 1.0}
        events.append(replace(event, measures={**own, **event.measures, "new": 0}))
    return events, detections[winners[len(catalog) :]]


def _measure(
    run: Run, matcher: Matcher, new: Detections, probabilities: FloatArray, scheduler: str | None
) -> list[Event]:
    """Return new detections as events, in the order given."""
    clock, catalog = matcher.plan.clock, matcher.catalog
    taken, ids = {event.id for event in catalog}, []
    for name in ids_from_times([clock.time_ns(at) for at in new["origin"]], id_decimals(clock)):
        ids.append(further_id(name, 1 + (name in taken), taken))
    named = sorted(zip(new["template"].tolist(), new["origin"].tolist(), ids, strict=True))
    tasks = [tuple(named[first : first + BATCH]) for first in range(0, len(named), BATCH)]
    parts = run.parts(matcher.measure, tasks, label="Locating", scheduler=scheduler)
    by_id = {event.id: event for part in parts for event in part.events}
    return [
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
    if isinstance(templates, str | PathLike):
        for event in catalog:
            if (path := view_path(Path(templates), event.id)).is_file():
                write_bytes(view_path(folder, event.id), path.read_bytes())

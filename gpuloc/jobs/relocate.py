"""The job `relocate`: sharpen a catalogue by the differences between its events."""

import logging
import os
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.delays import Delays
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.station import StationPhase
from gpuloc.formats.picks import read_picks
from gpuloc.formats.picks.hypodd import NamedDelays, read_delays
from gpuloc.picks.contradiction import check_against_picks
from gpuloc.picks.double_difference import double_difference, well_linked
from gpuloc.picks.matching import StationPhaseNames, match_picks, name_events
from gpuloc.picks.pairs import Observed, master_pairs, neighbour_pairs, pick_delays
from gpuloc.picks.relocated import relocated_events, residual_summary
from gpuloc.picks.sites import Sites
from gpuloc.pipeline.correlate import measure_delays
from gpuloc.pipeline.inversion import Inverter, batches, picked_times
from gpuloc.pipeline.parameters import choose_band
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.project.picked import (
    around_events,
    in_coordinates,
    station_distance_m,
    station_names,
    with_named_stations,
)
from gpuloc.runtime.log import stage
from gpuloc.runtime.result import Result
from gpuloc.runtime.run import Run

logger = logging.getLogger(__name__)


def relocate(
    config: ConfigSource,
    picks: Any,
    *,
    cc: str | os.PathLike[str] | None = None,
    master: str | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    waveforms: Any = None,
    stations: Any = None,
    backend: str = "auto",
    threads: int | None = None,
) -> Result:
    """Relocate events by double differences, or relative to the event whose id is ``master``.

    ``picks`` is a `Result`, a run's folder, a file or a Catalog; events with no place are located
    first. Correlation delays come from ``cc``, hypoDD's dt.cc, or else from the records.
    """
    project = Project.open(config, waveforms=waveforms, stations=stations, threads=threads)
    inputs, arguments = [picks, cc, waveforms, stations], {"master": master}
    with Run(
        "relocate", project.config, out, overwrite=overwrite, arguments=arguments, inputs=inputs
    ) as run:
        with stage("read"):
            events = in_coordinates(project, read_picks(picks))
            given = None if cc is None else read_delays(Path(cc))
        if given and waveforms is not None:
            logger.warning("waveforms has no effect with cc, whose delays are used instead.")
        if given and not any(event.place for event in events):
            raise InputError(
                "its delays count from a catalogue's origin times, and the picks have none.",
                file=cc,
                remedy="Give the picks as the hypoDD phase file or QuakeML that it was made from.",
            )
        names = {name: () for name, _ in (given.station_phases if given else ())}
        project = with_named_stations(project, {**names, **station_names(events)})
        events = _with_places(project, events, backend)
        placed = [event for event in events if event.place]
        if len(placed) < 2:
            raise InputError("fewer than two events have a place.", remedy="Give more events.")
        project = around_events(project, _points_m(placed))
        moved, choices = _relocate(project, placed, given, _master_row(placed, master))
        by_id = {event.id: event for event in moved}
        return run.finish(
            [by_id.get(event.id, event) for event in events],
            stations=project.stations,
            projection=project.projection,
            grid=project.grid,
            choices=choices,
        )


def _relocate(
    project: Project, events: list[Event], given: NamedDelays | None, master: int | None
) -> tuple[list[Event], dict[str, Any]]:
    config, start_m = project.config.relocate, _points_m(events)
    with stage("tables"):
        times = project.times
    with stage("pairs"):
        matched = match_picks(events, times.station_phases)
        predicted_s = times.at(start_m)
        sites = Sites.of(times.station_phases, events, predicted_s)
        observed = sites.picks(Observed.from_picks(events, matched, len(times.station_phases)))
        pairs = _pairs(project, start_m, observed, master)
        delays = pick_delays(observed, pairs)
    of_picks, choices = len(delays), dict[str, Any]()
    if given:
        read = sites.delays(_renumbered(given, events, times.station_phases, sites, master))
        check_against_picks(read, observed, given.path)
        delays = Delays.join([delays, read])
    elif config.correlate and project.waveforms.source is not None and len(pairs):
        with stage("correlate"):
            band_hz = choices["band_hz"] = project.config.signal.band_hz or choose_band(project)
            measured = measure_delays(project, events, sites, observed, predicted_s, pairs, band_hz)
        delays = Delays.join([delays, measured])

    usable = np.flatnonzero(well_linked(delays, len(events), config.min_links))
    if not usable.size:
        raise InputError(
            f"no two events share {config.min_links} station-phases.",
            remedy="Lower [relocate] min_links, or raise max_separation_km.",
        )
    delays, correlated = delays[usable], usable >= of_picks
    with stage("solve"):
        relocation = double_difference(
            times,
            start_m,
            delays,
            correlated,
            covariance_m2=_covariances_m2(events),
            master=master,
            iterations=config.iterations,
            bootstrap=config.bootstrap,
        )
    moved = relocated_events(
        events, matched, times, project.projection, delays, correlated, relocation
    )
    if unlinked := [event.id for event in moved if event.place is None]:
        logger.warning("linked to no others, so not relocated: %s", name_events(unlinked))
    return moved, choices | {"residuals": residual_summary(relocation, correlated)}


def _points_m(events: Sequence[Event]) -> FloatArray:
    return np.array([event.place.xyz for event in events if event.place])


def _covariances_m2(events: Sequence[Event]) -> FloatArray:
    """Return the catalogue's covariances, with zeros where it has none."""
    known = [np.zeros((3, 3)) if e.covariance_m2 is None else e.covariance_m2 for e in events]
    return np.nan_to_num(known, posinf=0, neginf=0)


def _with_places(project: Project, events: list[Event], backend: str) -> list[Event]:
    """Locate the events that have picks and no place."""
    lacking = [event for event in events if event.picks and not event.place]
    located: dict[str, Event] = {}
    if lacking:
        times, matched = picked_times(project, lacking)
        frame = times, project.grid, project.projection
        inverter = Inverter(*frame, project.config.picks, "geiger", backend, project.threads)
        for batch in batches(lacking, matched, len(times.station_phases)):
            located |= {event.id: event for event in inverter.compute(batch).events}
    events = [located.get(event.id, event) for event in events]
    return [e if e.place or e.reason else replace(e, reason="no place, no picks") for e in events]


def _master_row(events: Sequence[Event], master: str | None) -> int | None:
    ids = [event.id for event in events]
    if master is not None and master not in ids:
        remedy = f"Give the id of one, such as {ids[0]}."
        raise InputError(f"the master, {master}, is not among the located events.", remedy=remedy)
    return None if master is None else ids.index(master)


def _pairs(
    project: Project, points_m: FloatArray, observed: Observed, master: int | None
) -> IntArray:
    config, picked = project.config.relocate, observed.weight > 0
    farthest_m = config.max_separation_m or station_distance_m(project, points_m)
    if master is not None:
        return master_pairs(points_m, picked, master, config.min_links, farthest_m)
    return neighbour_pairs(points_m, picked, config.neighbours, config.min_links, farthest_m)


def _renumbered(
    given: NamedDelays,
    events: Sequence[Event],
    station_phases: Sequence[StationPhase],
    sites: Sites,
    master: int | None,
) -> Delays:
    """Return a file's delays by our numbers of events and phases, and report those left out."""
    rows, names = (
        {event.id: row for row, event in enumerate(events)},
        StationPhaseNames(station_phases),
    )
    if unknown := [name for name in given.event_ids if name not in rows]:
        logger.warning("not among the located events, so no delays: %s", name_events(unknown))
    columns = [names.find(*each) for each in given.station_phases]
    left_out: dict[str, int] = defaultdict(int)
    for station_phase, column, count in zip(
        given.station_phases, columns, np.bincount(given.delays.station_phase), strict=True
    ):
        if column is None:
            left_out[names.why_not(*station_phase)] += count
    for cause, count in left_out.items():
        logger.warning("%s: left out %d correlation delay(s)", cause, count)
    event = np.array([rows.get(name, -1) for name in given.event_ids], np.int32)
    numbers = np.array([-1 if column is None else column for column in columns], np.int32)
    old = given.delays
    new = replace(
        old,
        first=event[old.first],
        second=event[old.second],
        station_phase=numbers[old.station_phase],
    )
    for number, station_phase in enumerate(given.station_phases):
        if (
            len(names.columns(*station_phase)) > 1
        ):  # A delay holds only if the station stayed where it was.
            at = sites.columns[
                np.array([names.find(*station_phase, event.time_ns) for event in events])
            ]
            own = old.station_phase == number
            first, second = at[new.first[own]], at[new.second[own]]
            new.station_phase[own] = np.where(first == second, first, -1)
            if moved := np.count_nonzero(first != second):
                cause = f"station {station_phase[0]} moved too far between the events"
                logger.warning("%s: left out %d correlation delay(s)", cause, moved)
    usable = (new.first >= 0) & (new.second >= 0) & (new.station_phase >= 0)
    usable &= (new.weight > 0) & (new.first != new.second)
    if master is not None:
        usable &= (new.first == master) | (new.second == master)
    return new[usable]

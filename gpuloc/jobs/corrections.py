"""The job `corrections`: station terms from the residuals of located events."""

import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.corrections import Corrections
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.times import TravelTimes
from gpuloc.formats.models.corrections import write_corrections
from gpuloc.formats.picks import read_picks
from gpuloc.picks.corrections import LEAST_PICKS, neighbourhood_m, static_terms
from gpuloc.picks.matching import match_picks
from gpuloc.picks.pairs import Observed
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.project.picked import around_events, in_coordinates, station_names, with_named_stations

logger = logging.getLogger(__name__)


def corrections(
    config: ConfigSource,
    picks: Any,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    source_specific: bool = False,
    radius_m: float | None = None,
    stations: Any = None,
) -> Corrections:
    """Estimate a delay for each station and phase, and write it to the JSON file ``out``.

    ``picks`` is a run's folder, or a file or ObsPy Catalog of located events with picks.
    Residuals are taken from the model without corrections, so the result replaces any in use.
    Source-specific terms average the events within about ``radius_m``.
    """
    if out is not None and Path(out).is_dir():
        raise InputError("this is a folder.", file=out, remedy="Name a file, such as terms.json.")
    if out is not None and Path(out).exists() and not overwrite:
        raise InputError("this exists.", file=out, remedy="Name a new file, or add --overwrite.")
    if radius_m is not None and not 0 < radius_m < np.inf:
        raise InputError(f"the radius, {radius_m:g} m, is not a length.")
    project = Project.open(config, stations=stations)
    model = project.config.model.model_copy(update={"corrections": None})
    project = Project.open(project.config.model_copy(update={"model": model}), stations=stations)
    events = in_coordinates(project, read_picks(picks))
    located = [(event, event.place) for event in events if event.place and event.picks]
    if not located:
        remedy = "Give the folder of a run of locate, scan or invert."
        raise InputError("no event has both a place and picks.", remedy=remedy)
    events, places = map(list, zip(*located, strict=True))
    points_m = np.array([place.xyz for place in places])
    times = around_events(with_named_stations(project, station_names(events)), points_m).times

    residuals_s = _residuals_s(events, points_m, times)
    counts = np.isfinite(residuals_s).sum(axis=0)
    columns = np.flatnonzero(counts >= LEAST_PICKS)
    if not columns.size:
        raise InputError(f"no station has {LEAST_PICKS} picks of a phase.", remedy="Add events.")
    if few := [
        each.name
        for each, n in zip(times.station_phases, counts, strict=True)
        if 0 < n < LEAST_PICKS
    ]:
        logger.warning("under %d picks, so no correction: %s", LEAST_PICKS, ", ".join(few))
    rows = np.flatnonzero(np.isfinite(residuals_s[:, columns]).any(axis=1))
    static_s, remainders_s = static_terms(residuals_s[np.ix_(rows, columns)])
    station_phases = tuple(
        (times.station_phases[c].station.name, times.station_phases[c].phase) for c in columns
    )
    result = Corrections(station_phases=station_phases, static_s=static_s)
    if source_specific or radius_m:
        result = replace(
            result,
            radius_m=radius_m or max(neighbourhood_m(points_m[rows]), *times.grid.spacing_m),
            sources=tuple(places[row] for row in rows),
            remainders_s=remainders_s,
        )
    if out is not None:
        write_corrections(result, Path(out))
    return result


def _residuals_s(events: list[Event], points_m: FloatArray, times: TravelTimes) -> FloatArray:
    """Return observed less predicted times, (events, station-phases), with NaN where there is no
    pick.

    Rejected picks count too: a station with a large delay is the one most often rejected.
    """
    matched = match_picks(events, times.station_phases)
    picked = np.zeros((len(events), len(times.station_phases)), bool)
    for row, own in enumerate(matched):
        picked[row, [c for c, p in own.items() if p.weight or p.residual_s is not None]] = True
    observed = Observed.from_picks(events, matched, len(times.station_phases))
    return np.where(picked, observed.travel_s - times.at(points_m), np.nan)

"""Travel times from experience: curves fitted to the events that [model] reference names."""

import logging
from pathlib import Path

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.place import Projection
from gpuloc.core.time import NS_PER_S
from gpuloc.core.times import TravelTimes
from gpuloc.core.units import few
from gpuloc.formats.picks import read_picks
from gpuloc.picks.matching import match_picks, name_events
from gpuloc.traveltime.delayed import station_delay
from gpuloc.traveltime.empirical import FEWEST_PICKS, Curves, EmpiricalTimes, fit_curves

logger = logging.getLogger(__name__)


def fit_to_reference(times: TravelTimes, path: Path, projection: Projection) -> EmpiricalTimes:
    """Return a model's times, bent onto the picks of located events within its grid."""
    events, points_m = _events_within(times, path, projection)
    samples: dict[str, list[tuple[float, float, float, float]]] = {"P": [], "S": []}
    matched = match_picks(events, times.station_phases)
    for event, point_m, picks in zip(events, points_m, matched, strict=True):
        model_s = times.at(point_m[None])[0]
        for column, pick in picks.items():
            each = times.station_phases[column]
            observed_s = (pick.time_ns - event.time_ns) / NS_PER_S - station_delay(each)
            if pick.weight > 0:
                samples[each.phase].append((model_s[column], point_m[2], observed_s, pick.weight))

    if closed := {
        station.name
        for picks in matched
        for column, pick in picks.items()
        if (station := times.station_phases[column].station).away_ns(pick.time_ns, pick.time_ns)
    }:
        cause = "picked outside the epochs in use, and taken to be where it is in those"
        logger.warning("%s: %s: %s.", path, few(sorted(closed)), cause)
    enough = {wave: np.array(rows) for wave, rows in samples.items() if len(rows) >= FEWEST_PICKS}
    if not enough:
        raise InputError(
            f"{len(samples['P'])} P and {len(samples['S'])} S picks are at the project's "
            f"stations, from located events in its grid; a curve needs {FEWEST_PICKS}.",
            file=path,
            remedy="Give events that have both a position and picks, as QuakeML, hypoDD "
            "phases, Nordic files or the output folder of a run.",
        )
    for wave in samples.keys() - enough.keys():
        logger.warning("%s has too few %s picks for a curve: the model's times stay.", path, wave)
    return EmpiricalTimes(times, {wave: _fit(wave, rows) for wave, rows in enough.items()})


def _events_within(
    times: TravelTimes, path: Path, projection: Projection
) -> tuple[list[Event], list[FloatArray]]:
    grid = times.grid
    low_m, high_m = grid.low_m - grid.spacing_m, grid.high_m + grid.spacing_m
    events, points_m, left_out = [], [], []
    for event in read_picks(path):
        xyz = projection.complete(event.place).xyz if event.place else np.full(3, np.nan)
        if ((xyz >= low_m) & (xyz <= high_m)).all():
            events.append(event)
            points_m.append(xyz)
        else:
            left_out.append(event.id)
    if left_out:
        logger.warning("%s: left out %s, not located within the grid.", path, name_events(left_out))
    return events, points_m


def _fit(wave: str, samples: FloatArray) -> Curves:
    model_s, depth_m, observed_s, weights = samples.T
    curves = fit_curves(model_s, depth_m, observed_s, weights / weights.max())
    logger.info(
        "%s curves from %d picks: the median residual goes from %.3g s to %.3g s.",
        wave,
        len(samples),
        np.median(np.abs(observed_s - model_s)),
        np.median(np.abs(observed_s - curves(model_s, depth_m))),
    )
    return curves

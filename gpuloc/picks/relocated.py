"""From a relocation's arrays to the rows of a catalogue."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.delays import Delays
from gpuloc.core.ellipsoid import error_measures
from gpuloc.core.event import Event
from gpuloc.core.place import Projection
from gpuloc.core.station import coverage, stations_of
from gpuloc.core.time import to_ns
from gpuloc.core.times import TravelTimes
from gpuloc.picks.double_difference import Relocation
from gpuloc.picks.locator import Matched, failed, lasting_flags, lasting_measures, with_residuals

_EVENTS_AT_ONCE = 1024


def relocated_events(
    events: Sequence[Event],
    picks: Sequence[Matched],
    times: TravelTimes,
    projection: Projection,
    delays: Delays,
    correlated: BoolArray,
    relocation: Relocation,
) -> list[Event]:
    """Return the events at their new places. One with no delays has none, and says why."""
    count, station_phases = len(events), times.station_phases
    seen = np.zeros((count, len(station_phases)), bool)
    seen[delays.first, delays.station_phase] = seen[delays.second, delays.station_phase] = True
    kinds = {"pick": ~correlated, "correlation": correlated}
    fits = {kind: _fit(delays, relocation.after_s, rows, count) for kind, rows in kinds.items()}
    moved = []
    for row, (event, xyz) in enumerate(zip(events, relocation.points_m, strict=True)):
        if row % _EVENTS_AT_ONCE == 0:
            travel_s = times.at(relocation.points_m[row : row + _EVENTS_AT_ONCE])
        if event.place is None or not seen[row].any():
            moved.append(
                failed(event, "unlinked: it shares too few station-phases with any event near it")
            )
            continue
        measures = coverage(xyz, stations_of(compress(station_phases, seen[row])))
        measures["cluster"] = int(relocation.cluster[row]) + 1
        measures["moved_km"] = float(np.linalg.norm(xyz - event.place.xyz)) / 1000
        for kind, (number, rms_s) in fits.items():
            measures[f"{kind}_delays"] = int(number[row])
            if number[row]:
                measures[f"{kind}_rms_s"] = float(rms_s[row])
        time_ns = event.time_ns + to_ns(relocation.shifts_s[row])
        covariance = None if relocation.covariance_m2 is None else relocation.covariance_m2[row]
        if covariance is not None:
            measures |= error_measures(covariance)
        moved.append(
            replace(
                event,
                time_ns=time_ns,
                place=projection.place(xyz),
                covariance_m2=covariance,
                picks=with_residuals(
                    event, picks[row], station_phases, time_ns, travel_s[row % _EVENTS_AT_ONCE]
                ),
                measures=measures | lasting_measures(event),
                flags=lasting_flags(event) + (("edge",) if times.grid.on_edge(xyz) else ()),
            )
        )
    return moved


def residual_summary(relocation: Relocation, correlated: BoolArray) -> dict[str, dict[str, float]]:
    """Return, for each kind of delay, the size of all its residuals before and after."""
    summary, residuals_s = {}, {"before": relocation.before_s, "after": relocation.after_s}
    for kind, rows in (("pick", ~correlated), ("correlation", correlated)):
        if rows.any():
            summary[kind] = {"delays": float(rows.sum())}
            for when, residual_s in residuals_s.items():
                summary[kind][f"median_{when}_s"] = float(np.median(np.abs(residual_s[rows])))
                summary[kind][f"rms_{when}_s"] = float(np.sqrt(np.mean(residual_s[rows] ** 2)))
    return summary


def _fit(
    delays: Delays, residual_s: FloatArray, rows: BoolArray, count: int
) -> tuple[FloatArray, FloatArray]:
    """Return how many of some delays each event has, and the RMS of their residuals."""
    sides, squares = (delays.first[rows], delays.second[rows]), residual_s[rows] ** 2
    number = np.sum([np.bincount(side, minlength=count) for side in sides], axis=0)
    total = np.sum([np.bincount(side, squares, count) for side in sides], axis=0)
    return number, np.sqrt(total / np.maximum(number, 1))

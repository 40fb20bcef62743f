"""From a batch of picked events to located ones, by any of the three methods."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.cable import line_measures
from gpuloc.core.event import MOMENT_COLUMNS, Event, Pick
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.stack import Backend, Norm
from gpuloc.core.station import StationPhase, coverage, stations_of
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.core.times import TravelTimes
from gpuloc.picks.arrivals import Arrivals, first_pick_ns
from gpuloc.picks.geiger import count_unknowns, descend, geiger
from gpuloc.picks.quality import assess
from gpuloc.picks.search import best_nodes, coarsened, misfit_volumes

Method = Literal["l1", "l2", "geiger"]
Matched = Mapping[int, Pick]
"""An event's picks, by the number of their station-phase."""

LEAST_STATIONS = 3
_START_NODES = 21
"""Along each axis of the coarse search that gives a rough place."""
_WILD_TRAVEL_TIMES = 3.0
"""Of the longest in the grid: how far from the others a pick is surely an outlier."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Locator:
    """Locates events in a grid: that of the times, or a part of it such as one depth."""

    backend: Backend
    times: TravelTimes
    grid: Grid
    projection: Projection
    method: Method
    model_error_s: float | None = None
    outlier_sigmas: float = 3.0

    @property
    def norm(self) -> Norm:
        return "l1" if self.method == "l1" else "l2"

    def locate(self, events: Sequence[Event], picks: Sequence[Matched]) -> list[Event]:
        """Return the events in order. One with too few picks has no place, and says so."""
        reasons = [self._why_not(own) for own in picks]
        results = [failed(event, reason) for event, reason in zip(events, reasons, strict=True)]
        rows = [row for row, reason in enumerate(reasons) if not reason]
        if rows:
            located = self._located([events[row] for row in rows], [picks[row] for row in rows])
            for row, event in zip(rows, located, strict=True):
                results[row] = event
        return results

    def arrivals(self, picks: Sequence[Matched]) -> Arrivals:
        """Return picks as they are weighed. Stated uncertainties gain a fitted model error."""
        arrivals = Arrivals.from_picks(picks, len(self.times.station_phases), self.model_error_s)
        stated = np.array([any(pick.uncertainty_s for pick in own.values()) for own in picks])
        if self.model_error_s is None and stated.any():
            some = self._tamed(arrivals[stated])
            points_m = descend(self.times, self.grid, some, self._rough_m(some), "l1")
            widened = some.with_model_error(self.times.at(points_m), count_unknowns(self.grid))
            arrivals.precision[stated] = widened.precision
        return arrivals

    def volumes(self, arrivals: Arrivals) -> Float32Array:
        """Return each event's misfit in seconds: shape (events, *grid.shape)."""
        return misfit_volumes(self.backend, self.times, self.grid, arrivals, self.norm)

    def misfit_at(self, arrivals: Arrivals, row: int, points_m: FloatArray) -> FloatArray:
        """Return one event's misfit at some points, in seconds."""
        columns = np.flatnonzero(arrivals.precision[row])
        cells = np.ix_(np.full(len(points_m), row), columns)
        repeated = Arrivals(arrivals.times_s[cells], arrivals.precision[cells])
        travel_s = self.times.select(columns.tolist()).at(points_m)
        return repeated.misfit(repeated.residuals(travel_s, self.norm)[1], self.norm)

    def _tamed(self, arrivals: Arrivals) -> Arrivals:
        """Draw in picks that no source could explain, such as those with a wrong date.

        They stay outliers, on the same side, so the l1 solution is the same. But their residuals
        no longer swamp the misfit of the others.
        """
        corners_m = coarsened(self.grid, 2).points()
        return arrivals.within(_WILD_TRAVEL_TIMES * float(self.times.at(corners_m).max()))

    def _rough_m(self, arrivals: Arrivals) -> FloatArray:
        coarse = coarsened(self.grid, _START_NODES)
        return coarse.positions(best_nodes(self.backend, self.times, coarse, arrivals, "l1"))

    def _why_not(self, picks: Matched) -> str:
        used = [self.times.station_phases[c] for c, pick in picks.items() if pick.weight > 0]
        count = len(stations_of(used))
        unknowns = count_unknowns(self.grid)
        stations = min(LEAST_STATIONS, unknowns - 1)
        if len(used) >= unknowns and count >= stations:
            return ""
        return (
            f"too few picks: {len(used)} usable at {count} station(s), "
            f"and it takes {unknowns} at {stations}"
        )

    def _solve(self, arrivals: Arrivals) -> tuple[FloatArray, FloatArray]:
        """Return the hypocentres, and the precision of the picks that they rest on."""
        times, grid = self.times, self.grid
        if self.method != "l2":
            arrivals = self._tamed(arrivals)
        if self.method == "geiger":
            start_m = self._rough_m(arrivals)
            points_m, kept = geiger(times, grid, arrivals, start_m, self.outlier_sigmas)
            return points_m, kept.precision
        start_m = grid.positions(best_nodes(self.backend, times, grid, arrivals, self.norm))
        return descend(times, grid, arrivals, start_m, self.norm), arrivals.precision

    def _located(self, events: Sequence[Event], picks: Sequence[Matched]) -> list[Event]:
        given = self.arrivals(picks)
        points_m, precision = self._solve(given)
        kept, out = replace(given, precision=precision), given.precision > precision
        travel_s, station_phases = self.times.at(points_m), self.times.station_phases
        origins_s, residuals_s = kept.residuals(travel_s, self.norm)
        gradients = self.times.gradient(points_m)
        quality = assess(self.grid, kept, residuals_s, gradients, self.norm, out.sum(axis=1))
        located = []
        for row, (event, own, xyz) in enumerate(zip(events, picks, points_m, strict=True)):
            time_ns = first_pick_ns(own) + to_ns(origins_s[row])
            used = np.flatnonzero(kept.precision[row]).tolist()
            rejected = np.flatnonzero(out[row]).tolist()
            stations = stations_of(station_phases[c] for c in used)
            counts = {"picks": len(used), "rejected_picks": len(rejected)}
            beside_line = line_measures(xyz, stations)
            measures = coverage(xyz, stations) | counts | quality.measures(row) | beside_line
            flags = {
                "edge": self.grid.on_edge(xyz),
                "fixed_depth": self.grid.shape[2] == 1,
                "no_azimuth": bool(beside_line),
            }
            timed = with_residuals(event, own, station_phases, time_ns, travel_s[row], rejected)
            located.append(
                replace(
                    event,
                    time_ns=time_ns,
                    place=self.projection.place(xyz),
                    covariance_m2=quality.covariance_m2[row],
                    picks=timed,
                    measures=measures | lasting_measures(event),
                    flags=lasting_flags(event) + tuple(name for name in flags if flags[name]),
                    reason="",
                )
            )
        return located


def failed(event: Event, reason: str) -> Event:
    """Return the row of an event that has no solution. It keeps its picks and its magnitude."""
    kept = replace(event, measures=lasting_measures(event), flags=lasting_flags(event))
    return replace(kept, place=None, covariance_m2=None, reason=reason)


def lasting_measures(event: Event) -> dict[str, float | str]:
    """Return the columns that outlast a new location, as the magnitude does: those of Mw."""
    return {name: event.measures[name] for name in MOMENT_COLUMNS if name in event.measures}


def lasting_flags(event: Event) -> tuple[str, ...]:
    """Return the flags that outlast a new location: those of the mechanism, which is kept."""
    return tuple(flag for flag in event.flags if flag.endswith("mechanism"))


def with_residuals(
    event: Event,
    matched: Matched,
    station_phases: Sequence[StationPhase],
    time_ns: int,
    travel_s: FloatArray,
    rejected: Collection[int] = (),
) -> tuple[Pick, ...]:
    """Return all of an event's picks. A matched one gets its residual; a rejected one no weight."""
    columns = {pick: column for column, pick in matched.items()}
    picks = []
    for pick in event.picks:
        column = columns.pop(pick, None)
        if column is None:
            picks.append(replace(pick, residual_s=None))
            continue
        picks.append(
            replace(
                pick,
                station=station_phases[column].station.name,
                weight=0.0 if column in rejected else pick.weight,
                residual_s=(pick.time_ns - time_ns) / NS_PER_S - float(travel_s[column]),
            )
        )
    return tuple(picks)

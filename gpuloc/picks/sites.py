"""Stations that moved by a few metres, taken as one site whose paths' errors still cancel."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.delays import Delays
from gpuloc.core.event import Event
from gpuloc.core.station import Station, StationPhase, positions, station_at
from gpuloc.picks.pairs import Observed

_DEPTH_COUNTS = np.array([1, 1, 4])
"""A change of depth counts for more, since the rock under a station is slow."""
_SAME_PATH = 0.01
"""Of the distance to the events: how far a station may move."""


def same_sites(stations: Sequence[Station], reaches_m: Sequence[float]) -> dict[Station, Station]:
    """Return, for each position, the first of its name that lies within its reach."""
    sites, firsts = {}, defaultdict[str, list[Station]](list)
    for station, reach_m in zip(stations, reaches_m, strict=True):
        known = firsts[station.name]
        moves_m = (np.linalg.norm((s.place.xyz - station.place.xyz) * _DEPTH_COUNTS) for s in known)
        near = [site for site, move_m in zip(known, moves_m, strict=True) if move_m <= reach_m]
        sites[station] = near[0] if near else station
        known += [] if near else [station]
    return sites


@dataclass(frozen=True, eq=False)
class Sites:
    """Refers the times at each position of a site to its first, by the model's difference."""

    of_station: dict[Station, Station]
    columns: IntArray
    """For each station-phase, that of its site."""
    later_s: FloatArray
    """Predicted at each station-phase, less at its site's: shape (events, station-phases)."""
    standing: IntArray
    """The station-phase at which each site stood for each event: shape (events, station-phases)."""

    @classmethod
    def of(
        cls,
        station_phases: Sequence[StationPhase],
        events: Sequence[Event],
        predicted_s: FloatArray,
    ) -> "Sites":
        stations = list(dict.fromkeys(each.station for each in station_phases))
        centre_m = np.median([event.place.xyz for event in events if event.place], axis=0)
        distances_m = np.linalg.norm(positions(stations) - centre_m, axis=1)
        sites = same_sites(stations, (_SAME_PATH * distances_m).tolist())
        numbers = {each: column for column, each in enumerate(station_phases)}
        columns = np.array(
            [numbers.get(StationPhase(sites[e.station], e.phase), n) for e, n in numbers.items()]
        )
        standing = np.tile(np.arange(len(columns)), (len(events), 1))
        for column in np.flatnonzero(np.bincount(columns) > 1):
            members = {e.station: n for e, n in numbers.items() if columns[n] == column}
            standing[:, column] = [members[station_at([*members], e.time_ns)] for e in events]
        with np.errstate(invalid="ignore"):
            later_s = np.nan_to_num(predicted_s - predicted_s[:, columns], posinf=0, neginf=0)
        return cls(sites, columns, later_s, standing)

    def picks(self, observed: Observed) -> Observed:
        """Return the picks as they would have been at the sites."""
        rows, picked = np.nonzero(observed.weight)
        travel_s, weight = np.zeros((2, *observed.weight.shape))
        travel_s[rows, self.columns[picked]] = (observed.travel_s - self.later_s)[rows, picked]
        weight[rows, self.columns[picked]] = observed.weight[rows, picked]
        return Observed(travel_s, weight)

    def delays(self, delays: Delays) -> Delays:
        """Return delays that are numbered by site, less what the station's move explains."""
        events = np.array([delays.first, delays.second])
        first_s, second_s = self.later_s[events, self.standing[events, delays.station_phase]]
        return replace(delays, delay_s=delays.delay_s - (first_s - second_s))

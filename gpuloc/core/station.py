"""Stations, and the station-phases that end at them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.place import Place


@dataclass(frozen=True, kw_only=True)
class Station:
    """One sensor position. The network is empty where a station list gives none."""

    code: str
    place: Place
    network: str = ""
    group: str = ""
    """The well or patch that the station belongs to."""
    delays_s: Mapping[str, float] = field(default_factory=dict, hash=False)
    """By phase, a time added to every predicted arrival."""
    orientations: Mapping[str, tuple[float, float]] = field(default_factory=dict, hash=False)
    """By channel code, azimuth from north and dip down from horizontal, in degrees."""

    @property
    def name(self) -> str:
        return f"{self.network}.{self.code}" if self.network else self.code


@dataclass(frozen=True)
class StationPhase:
    """One phase at one station: a travel-time cube, and a characteristic function."""

    station: Station
    phase: str

    @property
    def name(self) -> str:
        return f"{self.station.name} {self.phase}"


def stations_of(station_phases: Iterable[StationPhase]) -> list[Station]:
    """Return each station once, in order."""
    return list({each.station.name: each.station for each in station_phases}.values())


def positions(stations: Sequence[Station]) -> FloatArray:
    """Return x, y and depth of each station, shape (stations, 3)."""
    return np.array([station.place.xyz for station in stations]).reshape(-1, 3)


def azimuthal_gap(azimuths_deg: FloatArray) -> float:
    """Return the widest angle, in degrees, with no station in it.

    >>> azimuthal_gap(np.array([0.0, 90.0, 180.0]))
    180.0
    """
    ordered = np.sort(azimuths_deg % 360)
    return float(np.diff(ordered, append=ordered[0] + 360).max())


def coverage(xyz: FloatArray, stations: Sequence[Station]) -> dict[str, float | str]:
    """Return how stations surround an epicentre, as columns of the catalogue."""
    east, north, _ = (positions(stations) - xyz).T
    distance_m = np.hypot(east, north)
    return {
        "stations": len(stations),
        "gap_deg": azimuthal_gap(np.degrees(np.arctan2(east, north))),
        "nearest_station": stations[int(distance_m.argmin())].name,
        "nearest_km": float(distance_m.min()) / 1000,
    }

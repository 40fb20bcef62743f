"""Stations, and the station-phases that end at them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.place import Place
from gpuloc.core.spans import ALWAYS
from gpuloc.core.time import NS_PER_S

Orientations = Mapping[str, tuple[float, float]]

STEEP_DEG = 60.0
"""A channel that dips this much is a vertical."""
EPOCH_SLACK_NS = 86_400 * NS_PER_S
"""Where no epoch holds an instant, one this near does: dates are often given to the day."""


class ChannelEpoch(NamedTuple):
    """A half-open time for which a channel is listed. With no code, it is any channel's."""

    location: str = ""
    channel: str = ""
    start_ns: int = ALWAYS[0]
    end_ns: int = ALWAYS[1]

    def away_ns(self, first_ns: int, last_ns: int) -> int:
        """Return how far it is from the time between two instants; 0 if it touches that."""
        return max(0, self.start_ns - last_ns, first_ns + 1 - self.end_ns)

    def unlike(self, code: str, location: str | None = None) -> int:
        """Return 0 for a channel's own epoch, and more the less it is likely to be its sensor's."""
        own, code = self.channel.upper(), code.upper()
        is_here = location is None or self.location.upper() == location.strip("- ").upper()
        likenesses = (
            is_here and own == code,
            is_here and own[:-1] == code[:-1],
            own == code,
            is_here and own[1:2] == code[1:2],
            not own,
            is_here,
            True,
        )
        return likenesses.index(True)


@dataclass(frozen=True, kw_only=True)
class Station:
    """One sensor position. The network is empty where a station list gives none.

    A station that moved or was turned, or that has sensors apart, is several of one name.
    """

    code: str
    place: Place = field(hash=False)
    network: str = ""
    group: str = ""
    """The well or patch that the station belongs to."""
    delays_s: Mapping[str, float] = field(default_factory=dict, hash=False)
    """By phase, a time added to every predicted arrival."""
    orientations: Orientations = field(default_factory=dict, hash=False)
    """By channel code, azimuth from north and dip down from horizontal, in degrees."""
    epochs: tuple[ChannelEpoch, ...] = field(default=(), hash=False, repr=False)
    """The channels that were here, and when. With none, it is all of them at all times."""
    cable_m: float | None = field(default=None, repr=False)
    """On a fibre-optic cable, the distance along the fibre."""
    orientation_error_deg: float = field(default=0.0, repr=False)
    """The standard error of orientations that were fitted."""

    def away_ns(self, first_ns: int, last_ns: int) -> int:
        """Return how far its nearest epoch is from the time between two instants."""
        return min((epoch.away_ns(first_ns, last_ns) for epoch in self.epochs), default=0)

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

    @property
    def is_s(self) -> bool:
        """Whether it leaves the source as S."""
        return self.phase[0].upper() == "S"


def stations_of(station_phases: Iterable[StationPhase]) -> list[Station]:
    """Return each station once, in order."""
    return list({each.station.name: each.station for each in station_phases}.values())


def station_at(namesakes: Sequence[Station], time_ns: int, channel: str = "") -> Station:
    """Return the position that a station's channel had at an instant, or the nearest in time."""

    def misfit(epoch: ChannelEpoch) -> tuple[int, ...]:
        away_ns = epoch.away_ns(time_ns, time_ns)
        unlike = epoch.unlike(channel) if len(channel) > 1 else 0
        return max(away_ns, EPOCH_SLACK_NS), unlike, away_ns

    if len(namesakes) == 1:
        return namesakes[0]
    return min(namesakes, key=lambda station: min(map(misfit, station.epochs or [ChannelEpoch()])))


def positions(stations: Sequence[Station]) -> FloatArray:
    """Return x, y and depth of each station, shape (stations, 3)."""
    places = (station.place for station in stations)
    return np.array([(p.x_m, p.y_m, p.depth_m) for p in places], float).reshape(-1, 3)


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

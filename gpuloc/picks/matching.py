"""From the names in a pick file to the project's stations and station-phases."""

import logging
from collections import defaultdict
from collections.abc import Sequence

from gpuloc.core.event import Event, Pick
from gpuloc.core.station import Station, StationPhase, station_at
from gpuloc.core.units import few

logger = logging.getLogger(__name__)

_FIRST_ARRIVALS = {
    spelling: phase
    for phase in "PS"
    for spelling in (
        phase.lower(),
        *(phase + branch for branch in ("", "g", "G", "n", "N", "b", "B", "*", "1")),
    )
}


def first_arrival(phase: str) -> str | None:
    """Return P or S for a phase that can arrive first, and None for any other.

    >>> first_arrival("Pn"), first_arrival("s"), first_arrival("pP")
    ('P', 'S', None)
    """
    return _FIRST_ARRIVALS.get(phase)


class StationNames:
    """Finds stations by ``NET.STA``, ``NET.STA.LOC.CHA`` or bare code, in any letter case."""

    def __init__(self, stations: Sequence[Station]) -> None:
        self._exact = {station.name: station for station in stations}
        self._by_code: dict[str, list[Station]] = defaultdict(list)
        self._by_number: dict[str, list[Station]] = defaultdict(list)
        for station in self._exact.values():
            self._by_code[station.code.upper()].append(station)
            if station.code.isdigit():  # pandas and spreadsheets drop leading zeros.
                self._by_number[station.code.lstrip("0") or "0"].append(station)

    def candidates(self, name: str) -> list[Station]:
        """Return every station that a name may mean."""
        if name in self._exact:
            return [self._exact[name]]
        # A code may hold dots itself, and a location and a channel may follow it.
        parts = name.upper().split(".")
        readings = [("", ".".join(parts))]
        readings += [(parts[0], ".".join(parts[1:stop])) for stop in range(len(parts), 1, -1)]
        readings += [("", ".".join(parts[:stop])) for stop in range(len(parts) - 1, 1, -1)]
        for network, code in readings:
            namesakes = self._by_code.get(code) or self._by_number.get(code, [])
            if found := [s for s in namesakes if not network or s.network.upper() in (network, "")]:
                return found
        return []

    def find(self, name: str) -> Station | None:
        """Return the one station that a name means, if there is just one."""
        candidates = self.candidates(name)
        return candidates[0] if len(candidates) == 1 else None


class StationPhaseNames:
    """Finds the number of a station-phase by station name and phase."""

    def __init__(self, station_phases: Sequence[StationPhase]) -> None:
        self._stations = StationNames([each.station for each in station_phases])
        self._station_phases = station_phases
        self._columns: dict[tuple[str, str], list[int]] = defaultdict(list)
        for column, each in enumerate(station_phases):
            self._columns[each.station.name, each.phase].append(column)
        self._found: dict[tuple[str, str], list[int]] = {}

    def columns(self, name: str, phase: str) -> list[int]:
        """Return the number at each position that the station has."""
        if (name, phase) not in self._found:
            station = self._stations.find(name)
            key = station.name if station else "", first_arrival(phase) or ""
            self._found[name, phase] = self._columns[key]
        return self._found[name, phase]

    def find(self, name: str, phase: str, time_ns: int = 0, channel: str = "") -> int | None:
        """Return the number at the position that the station's channel had at an instant."""
        columns = self.columns(name, phase)
        if len(columns) < 2:
            return columns[0] if columns else None
        stations = [self._station_phases[column].station for column in columns]
        return columns[stations.index(station_at(stations, time_ns, channel))]

    def why_not(self, name: str, phase: str) -> str:
        """Say why `find` has no answer."""
        candidates = self._stations.candidates(name)
        if not candidates:
            return f"station {name} is not in the station list"
        if len(candidates) > 1:
            return f"station {name} may be " + " or ".join(s.name for s in candidates)
        if first_arrival(phase) is None:
            return f"phase {phase!r} is not a first P or S arrival"
        return f"station {name} has no {phase} travel times"


def match_picks(
    events: Sequence[Event], station_phases: Sequence[StationPhase]
) -> list[dict[int, Pick]]:
    """Return each event's picks by the number of their station-phase, and report those left out.

    Of two picks of one station-phase, the one of more weight stays, or else the earlier.
    """
    names = StationPhaseNames(station_phases)
    left_out: dict[str, list[str]] = defaultdict(list)
    matched = []
    for event in events:
        picks: dict[int, Pick] = {}
        for pick in event.picks:
            column = names.find(pick.station, pick.phase, pick.time_ns, pick.channel)
            if column is None:
                left_out[names.why_not(pick.station, pick.phase)].append(event.id)
                continue
            if column in picks:
                left_out[f"{station_phases[column].name} is picked twice"].append(event.id)
                pick = min(picks[column], pick, key=lambda p: (-p.weight, p.time_ns))
            picks[column] = pick
        matched.append(picks)
    for cause, ids in left_out.items():
        logger.warning("%s: left out %d pick(s) of %s", cause, len(ids), name_events(ids))
    return matched


def name_events(ids: Sequence[str]) -> str:
    """Return the first few of some events' names, for a message.

    >>> name_events(["a", "a"]), name_events(list("abcdefg"))
    ('event a', 'events a, b, c, d, e and 2 more')
    """
    distinct = list(dict.fromkeys(ids))
    return f"{'events' if len(distinct) > 1 else 'event'} {few(distinct)}"

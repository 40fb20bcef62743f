"""From the channel epochs of a station list to stations, each one position and orientation."""

import logging
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import combinations, pairwise, product
from typing import NamedTuple

from gpuloc.core.errors import InputError
from gpuloc.core.place import Place
from gpuloc.core.spans import ALWAYS, intersect
from gpuloc.core.station import STEEP_DEG, ChannelEpoch, Station
from gpuloc.core.time import NS_PER_S
from gpuloc.core.units import few
from gpuloc.formats.tabular.places import METRES_PER_DEGREE

SAME_PLACE_M = 5.0
"""Latitudes and longitudes are often rounded differently from one epoch or channel to the next."""

_SAME_DIRECTION_DEG, _PARALLEL_DEG = 1.0, 10.0
_ROTATED = "RTLQ"
"""Components that point another way for each event."""
_INSTRUMENTS = "HPLN"
"""Seismometers, geophones, low-gain seismometers and accelerometers, the likeliest used first."""

logger = logging.getLogger(__name__)


class Listing(NamedTuple):
    """One entry of a station list: where a station, or one of its channels, was for a time."""

    station: Station
    epoch: ChannelEpoch = ChannelEpoch()
    line: int = 0
    doubt: str = ""
    """What made no sense in the entry, and what was done about it."""

    @property
    def name(self) -> str:
        location, channel, _, _ = self.epoch
        return f"{self.station.name}.{location}.{channel}" if channel else self.station.name


def gather_stations(
    listings: Sequence[Listing], span_ns: tuple[int, int] | None, source: str
) -> list[Station]:
    """Return a `Station` for each position, or orientation, that a station's sensors have had.

    Of those that share a name, the first is the seismometer that was open for most of a span, or
    else last. Entries that make no sense are warned of, if they touch the span.
    """
    by_name: dict[str, list[Listing]] = defaultdict(list)
    for listing in listings:
        by_name[listing.station.name.upper()].append(listing)
    start_ns, end_ns = span_ns or ALWAYS

    def rank(listing: Listing) -> tuple[bool, int, int, str]:
        location, channel, opened_ns, closed_ns = listing.epoch
        instrument = _INSTRUMENTS.find(channel[1:2]) % 5
        covered = min(closed_ns, end_ns) - max(opened_ns, start_ns) if span_ns else closed_ns
        return instrument == len(_INSTRUMENTS), -covered, instrument, location

    stations, doubts = [], defaultdict(list)
    for own in by_name.values():
        (station, epoch, _, _), *others = own
        if not (others or station.orientations or own[0].doubt) and epoch == ChannelEpoch():
            stations.append(station)  # A plain row, as most are in a large array.
            continue
        sound = list(_with_sound_orientations(own))
        current = [each for each in sound if not each.epoch.away_ns(start_ns, end_ns)]
        for listing in (*current, *_contradictions(current, source)):
            doubts[listing.doubt].append(listing.name)
        stations += _merged(sorted(_cut_at_turns(sound), key=rank))
    for doubt in filter(None, doubts):
        logger.warning("%s: %s: %s.", source, few(sorted(set(doubts[doubt]))), doubt)
    return stations


def _cut_at_turns(listings: Sequence[Listing]) -> Iterator[Listing]:
    """Cut entries where their sensor was turned, and give each piece all the sensor's directions.

    The vertical then stays with its horizontals, though it did not turn.
    """
    sensors = defaultdict(list)
    for listing in listings:
        sensors[listing.epoch.location, listing.epoch.channel[:-1]].append(listing)
    for own in sensors.values():
        since: dict[int, dict[str, tuple[float, float]]] = {ALWAYS[0]: {}}
        for station, epoch, _, _ in sorted(own, key=lambda listing: listing.epoch.start_ns):
            for code, angles in station.orientations.items():
                known = since[max(since)]
                is_turned = _angle_deg(known.setdefault(code, angles), angles) > _SAME_DIRECTION_DEG
                if is_turned and code[-1] not in _ROTATED:
                    since[epoch.start_ns] = known | {code: angles}
        for listing, (start_ns, end_ns) in product(own, pairwise([*since, ALWAYS[1]])):
            station, epoch = listing.station, listing.epoch
            for span_ns in intersect([(start_ns, end_ns)], [(epoch.start_ns, epoch.end_ns)]):
                turned = replace(station, orientations=since[start_ns])
                yield Listing(turned, ChannelEpoch(epoch.location, epoch.channel, *span_ns))


def _merged(listings: Sequence[Listing]) -> list[Station]:
    """Join the entries of one name that agree on the place, and on each channel's direction."""
    stations: list[Station] = []
    for station, epoch, _, _ in listings:
        index = next((i for i, known in enumerate(stations) if _agree(known, station)), -1)
        if index < 0:
            first = listings[0].station
            stations.append(replace(station, network=first.network, code=first.code))
        known = stations[index]
        orientations = dict(sorted({**station.orientations, **known.orientations}.items()))
        epochs = () if epoch == ChannelEpoch() and len(listings) == 1 else (*known.epochs, epoch)
        stations[index] = replace(known, orientations=orientations, epochs=epochs)
    return stations


def _agree(one: Station, other: Station) -> bool:
    shared = one.orientations.keys() & other.orientations.keys()
    turns_deg = (_angle_deg(one.orientations[code], other.orientations[code]) for code in shared)
    return (
        distance_m(one.place, other.place) <= SAME_PLACE_M * one.place.is_geographic
        and max(turns_deg, default=0) <= _SAME_DIRECTION_DEG
        and (one.group, one.delays_s) == (other.group, other.delays_s)
    )


def _contradictions(listings: Sequence[Listing], source: str) -> Iterator[Listing]:
    """Yield the entries that give a channel two positions or directions at once."""
    by_channel = defaultdict(list)
    for listing in listings:
        by_channel[listing.name].append(listing)
    for one, other in (pair for own in by_channel.values() for pair in combinations(own, 2)):
        if one.epoch == other.epoch and other.line:
            is_apart = distance_m(one.station.place, other.station.place) > 0
            if is_apart or not _agree(one.station, other.station):
                raise InputError(
                    f"{one.station.name} is also on line {one.line}, with other values.",
                    file=source,
                    place=f"line {other.line}",
                    remedy="Keep one row, or tell them apart by channel or by start_time.",
                )
        epochs = one.epoch, other.epoch
        shared_ns = min(e.end_ns for e in epochs) - max(e.start_ns for e in epochs)
        if shared_ns > NS_PER_S and not _agree(one.station, other.station):
            doubt = "epochs overlap, and differ in position or direction. The later one is used"
            yield one._replace(doubt=doubt)


def _with_sound_orientations(listings: Sequence[Listing]) -> Iterator[Listing]:
    """Drop the directions of a sensor whose components are parallel, as when all are zero."""
    sensors: dict[ChannelEpoch, dict[str, tuple[float, float]]] = defaultdict(dict)
    keys = [each.epoch._replace(channel=each.epoch.channel[:-1]) for each in listings]
    for key, listing in zip(keys, listings, strict=True):
        sensors[key] |= listing.station.orientations
    for key, listing in zip(keys, listings, strict=True):
        # Beside Z, N and E, the same motion may be listed unrotated, as 1, 2 and 3.
        pairs = (
            (one, other)
            for (a, one), (b, other) in combinations(sensors[key].items(), 2)
            if a[-1].isdigit() == b[-1].isdigit()
        )
        angles = listing.station.orientations.get(listing.epoch.channel)
        if any(_angle_deg(*pair) < _PARALLEL_DEG for pair in pairs):
            doubt = "components of one sensor are parallel, so only their letters are believed"
            yield listing._replace(station=replace(listing.station, orientations={}), doubt=doubt)
        elif angles and listing.epoch.channel[-1] == "Z" and abs(angles[1]) < STEEP_DEG:
            yield listing._replace(doubt="named Z, but taken as horizontal, as its dip says")
        else:
            yield listing


def _angle_deg(one: tuple[float, float], other: tuple[float, float]) -> float:
    """Return the angle between two directions, each an azimuth and a dip."""
    turn, dip, other_dip = map(math.radians, (one[0] - other[0], one[1], other[1]))
    level = math.cos(dip) * math.cos(other_dip) * math.cos(turn)
    return math.degrees(math.acos(min(max(level + math.sin(dip) * math.sin(other_dip), -1), 1)))


def distance_m(one: Place, other: Place) -> float:
    """Return the distance between two nearby places, in no projection."""
    east_m, north_m = other.x_m - one.x_m, other.y_m - one.y_m
    if one.is_geographic:
        east = (other.longitude - one.longitude + 180) % 360 - 180
        east_m = east * math.cos(math.radians(one.latitude)) * METRES_PER_DEGREE
        north_m = (other.latitude - one.latitude) * METRES_PER_DEGREE
    return math.hypot(east_m, north_m, other.depth_m - one.depth_m)

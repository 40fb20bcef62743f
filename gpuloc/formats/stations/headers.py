"""Stations from the headers of waveform files."""

import logging
from itertools import groupby

from gpuloc.core.errors import InputError
from gpuloc.core.spans import ALWAYS
from gpuloc.core.station import ChannelEpoch, Station
from gpuloc.formats.stations.epochs import Listing, gather_stations
from gpuloc.formats.tabular.places import warn_of_kilometres
from gpuloc.formats.waveforms.archive import IndexedArchive

logger = logging.getLogger(__name__)


def header_stations(archive: IndexedArchive) -> list[Station]:
    """Return the stations whose positions are in SAC, SEG-Y or SEG-2 headers."""
    listings = []
    for channel, runs in groupby(archive.runs(), lambda run: run.channel):
        placed = (run for run in runs if run.place)
        firsts = [
            next(own) for _, own in groupby(placed, lambda r: repr((r.place, r.orientation_deg)))
        ]
        edges = [ALWAYS[0], *(run.start_ns for run in firsts[1:]), ALWAYS[1]]
        for run, start_ns, end_ns in zip(firsts, edges, edges[1:], strict=False):
            assert run.place
            turned = {channel.code: run.orientation_deg} if run.orientation_deg else {}
            station = Station(
                network=channel.network, code=channel.station, place=run.place, orientations=turned
            )
            epoch = ChannelEpoch(channel.location, channel.code, start_ns, end_ns)
            listings.append(Listing(station, epoch))
    stations = gather_stations(listings, archive.span_ns, archive.name)
    if not stations:
        raise InputError(
            "the headers give no station positions.",
            file=archive.name,
            remedy="Name a station list: `stations` in the configuration, or --stations of init.",
        )
    if all(station.place.is_geographic and not station.place.depth_m for station in stations):
        logger.warning("%s: no elevations, so the stations are put at sea level.", archive.name)
    warn_of_kilometres((station.place for station in stations), archive.name)
    return sorted(stations, key=lambda station: (station.network, station.code.zfill(12)))

"""The filtered waveforms that an event's figure shows, chosen from a block's table."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.block import Block
from gpuloc.core.records import ChannelId
from gpuloc.core.time import to_ns
from gpuloc.imaging.layout import Layout
from gpuloc.plotting.cable_section import shown_channels
from gpuloc.plotting.phase_trace import PhaseTrace
from gpuloc.plotting.view import MAX_STATIONS, shown_span_s, spread
from gpuloc.signal.butterworth import filtered
from gpuloc.signal.features import CfMaker
from gpuloc.signal.filters import Band, design

_SETTLE_PERIODS = 3


@dataclass(frozen=True, eq=False)
class TraceCutter:
    """However many channels there are, only those that are drawn are cut and filtered."""

    cf_maker: CfMaker
    layout: Layout
    _feeds: list[tuple[tuple[ChannelId, ...], IntArray]] = field(default_factory=list)
    """The channels of the latest block, and `_feed_numbers` among them."""

    def traces(
        self, block: Block, origin_ns: int, xyz_m: FloatArray, travel_s: FloatArray
    ) -> list[PhaseTrace]:
        """Return, for each station-phase that is shown, the longest piece of its channels."""
        band_hz, (first_s, last_s) = self.cf_maker.cf.band_hz, shown_span_s(travel_s)
        first_s -= _SETTLE_PERIODS / band_hz[0] if band_hz else 0
        pieces = block.within(origin_ns + to_ns(first_s), origin_ns + to_ns(last_s))
        piece_of = self._longest(pieces)
        rows = self._shown(np.flatnonzero(piece_of >= 0), xyz_m, travel_s)
        chosen = piece_of[rows]
        waves = _waves(pieces, chosen, band_hz)
        columns = rows, pieces.start_ns[chosen], pieces.rate_hz[chosen], pieces.length[chosen]
        return [
            PhaseTrace(
                self.cf_maker.station_phases[row], start_ns, rate_hz, wave[:length], travel_s[row]
            )
            for wave, row, start_ns, rate_hz, length in zip(
                waves, *(c.tolist() for c in columns), strict=True
            )
        ]

    def _longest(self, pieces: Block) -> IntArray:
        """Return each station-phase's longest piece, or -1. Of equals, its first channel's."""
        durations_s = np.append(pieces.length / pieces.rate_hz, 0)
        by_duration = np.argsort(durations_s[:-1], kind="stable")
        of_channel = np.full(len(pieces.channels) + 1, -1)
        of_channel[pieces.channel[by_duration]] = by_duration  # The last to be written stays.
        candidates = of_channel[self._feed_numbers(pieces)]
        return candidates[np.arange(len(candidates)), durations_s[candidates].argmax(axis=1)]

    def _feed_numbers(self, block: Block) -> IntArray:
        """Return the block's numbers of each station-phase's channels, filled up with -1."""
        if not self._feeds or self._feeds[0][0] != block.channels:
            feeds = self.cf_maker.feeds
            counts = np.array([len(feed) for feed in feeds])
            numbers = np.full((len(feeds), counts.max()), -1)
            is_used = np.arange(counts.max()) < counts[:, None]
            numbers[is_used] = block.numbers(channel for feed in feeds for channel in feed)
            self._feeds[:] = [(block.channels, numbers)]
        return self._feeds[0][1]

    def _shown(self, rows: IntArray, xyz_m: FloatArray, travel_s: FloatArray) -> IntArray:
        """Return those of some station-phases whose stations a figure has room for."""
        layout = self.layout
        if len(layout.stations) <= MAX_STATIONS:
            return rows
        stations, station_of_row = np.unique(layout.station_of[rows], return_inverse=True)
        if len(stations) > 1 and layout.is_on_cable[rows].all():
            cables, along_m = self._cables
            cable = cables[layout.station_of[rows[travel_s[rows].argmin()]]]
            on_it = np.flatnonzero(cables[stations] == cable)
            shown: IntArray = on_it[shown_channels(along_m[stations[on_it]])]
        else:
            shown = spread(xyz_m, layout.sites_m[stations])
        return rows[np.isin(station_of_row, shown)]

    @cached_property
    def _cables(self) -> tuple[IntArray, FloatArray]:
        """Each station's cable, as a number, and its distance along that."""
        stations = self.layout.stations
        cables = np.unique([station.network for station in stations], return_inverse=True)[1]
        return cables, np.array([station.cable_m for station in stations], float)


def _waves(pieces: Block, chosen: IntArray, band_hz: Band | None) -> FloatArray:
    """Return pieces as rows, each filtered as if its first sample had always been."""
    length, rate_hz = pieces.length[chosen], pieces.rate_hz[chosen]
    waves = np.zeros((len(chosen), length.max(initial=1)))
    for wave, first, count in zip(
        waves, pieces.first[chosen].tolist(), length.tolist(), strict=True
    ):
        wave[:count] = pieces.samples[first : first + count]
    if band_hz is None:
        return waves
    waves -= waves[:, :1].copy()
    for each_hz in set(rate_hz.tolist()):
        own = slice(None) if (is_own := rate_hz == each_hz).all() else is_own
        waves[own] = filtered(design(band_hz, each_hz)[0], waves[own])
    return waves

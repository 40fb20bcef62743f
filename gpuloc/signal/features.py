"""The second step to characteristic functions: from channels' powers to a row a station-phase."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from gpuloc.backends.compiled.onset import OnsetRows
from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import Float32Array, FloatArray, Int32Array, IntArray
from gpuloc.core.block import Block
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.features import CharacteristicFunctions, ResidentFunctions
from gpuloc.core.powers import MeanPowers
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.stack import Backend
from gpuloc.core.station import StationPhase
from gpuloc.core.time import Clock, to_ns
from gpuloc.signal.filters import Band, window_mean
from gpuloc.signal.functions import FUNCTIONS, LEAST_BACKGROUND, FunctionName
from gpuloc.signal.meter import SETTLE_PERIODS, Meter, mean_powers

_HIGHEST_RATIO = 1e12
_BATCH = 30_000
"""Values. Short runs of many stations are worked together, as far as that stays in the cache."""

Components = tuple[ChannelId, ...]
"""The channels in which a station-phase is sought."""


@dataclass(frozen=True)
class CfSettings:
    """Every choice that goes into characteristic functions."""

    function: FunctionName
    band_hz: Band | None
    """None where the records are taken as they are."""
    clock: Clock
    short_s: float
    long_s: float
    bank_hz: tuple[Band, ...] = ()
    """Adjoining bands that clear events have chosen, in place of the halves of ``band_hz``."""

    @property
    def bands_hz(self) -> tuple[Band, ...]:
        """Return the bands that are each measured against their own background."""
        if self.band_hz is None or self.bank_hz:
            return self.bank_hz if self.band_hz else ()
        low, high = self.band_hz
        middle = (low * high) ** 0.5
        return ((low, middle), (middle, high)) if high >= 3 * low else (self.band_hz,)

    def short(self, phase: str) -> int:
        """Return the short window of a phase, in samples."""
        stretch = FUNCTIONS[self.function].s_stretch if phase[0].upper() == "S" else 1
        return stretch * self.clock.samples(self.short_s)

    @property
    def behind(self) -> int:
        """Return how many earlier samples of power a function's value depends on."""
        return self.clock.samples(self.long_s) + self.ahead

    @property
    def ahead(self) -> int:
        """Return how many later samples of power a function's value depends on."""
        return self.short("S")

    def meter(self) -> Meter:
        return Meter(self.clock, self.bands_hz, FUNCTIONS[self.function].powers)

    def blank(self, samples: int) -> FloatArray:
        """Return the powers of a channel with no records."""
        powers = len(FUNCTIONS[self.function].powers)
        return np.full((powers, len(self.bands_hz) or 1, samples), np.nan)


@dataclass(frozen=True, eq=False)
class CfMaker:
    """Makes the characteristic functions of some station-phases, each from its channels."""

    cf: CfSettings
    station_phases: tuple[StationPhase, ...]
    feeds: tuple[Components, ...]
    weights: FloatArray | None = field(default=None, kw_only=True)
    """Of each band in each row. By default all count alike."""

    @cached_property
    def band_weights(self) -> FloatArray:
        shape = len(self.feeds), len(self.cf.bands_hz) or 1
        return np.ones(shape) if self.weights is None else self.weights

    @property
    def periods_s(self) -> FloatArray | None:
        """The usual period of each row's wave, as its weights have it."""
        if not self.cf.bands_hz:
            return None
        squares = self.band_weights**2
        return np.exp(-squares @ np.log(self.cf.bands_hz).mean(axis=1) / squares.sum(axis=1))

    def of_rows(self, rows: Sequence[int]) -> Self:
        return replace(
            self,
            station_phases=tuple(self.station_phases[row] for row in rows),
            feeds=tuple(self.feeds[row] for row in rows),
            weights=self.band_weights[list(rows)],
        )

    @cached_property
    def channels(self) -> list[ChannelId]:
        return sorted({channel for feed in self.feeds for channel in feed})

    def window_ns(self, start: int, stop: int) -> tuple[int, int]:
        """Return the time of the records that a half-open run of samples is made from."""
        cf = self.cf
        settle_ns = to_ns(2 * SETTLE_PERIODS / cf.bands_hz[0][0]) if cf.band_hz else 0
        return (
            cf.clock.time_ns(start - cf.behind - 1) - settle_ns,
            cf.clock.time_ns(stop + cf.ahead + 1) + settle_ns,
        )

    def from_segments(
        self, segments: Iterable[Segment], start: int, stop: int, backend: Backend | None = None
    ) -> CharacteristicFunctions:
        """Return the functions of a run of samples. Records outside `window_ns` play no part."""
        first, length = start - self.cf.behind, self.cf.behind + stop - start
        length += self.cf.ahead
        cf, within = self.cf, Block.of(segments).within(*self.window_ns(start, stop))
        backend = backend or host_backend()
        recipe = cf.clock, cf.bands_hz, FUNCTIONS[cf.function].powers
        if (device := backend.device) and cf.function == "onset" and stop > start:
            energy = mean_powers(within, self.channels, *recipe, first, first + length, device)[0]
            made = self._onset_rows.of(device, energy, cf.behind, int(stop - start))
            return ResidentFunctions(start, *made)
        powers = mean_powers(within, self.channels, *recipe, first, first + length)
        return self._features(powers, first).cut(start, stop)

    def from_powers(
        self, powers: Mapping[ChannelId, FloatArray], start: int
    ) -> CharacteristicFunctions:
        """Return functions from readings that all begin at one sample and have one length.

        The first `CfSettings.behind` and the last `CfSettings.ahead` samples lack whole windows.
        """
        return self._features(np.stack([powers[c] for c in self.channels], axis=1), start)

    def _features(self, powers: MeanPowers, start: int) -> CharacteristicFunctions:
        values = np.full((len(self.feeds), powers.shape[-1]), np.nan, np.float32)
        is_recorded = np.append(np.isfinite(powers[0]).any(axis=(1, 2)), False)
        is_fed = np.any(is_recorded[self.numbered_feeds], axis=1)
        for alike in self._alike:
            size = powers[:, 0].size * max(len(self.feeds[row]) for row in alike[0])
            stations, count = alike[is_fed[alike].any(axis=1)], max(1, _BATCH // size)
            for rows in (stations[at : at + count] for at in range(0, len(stations), count)):
                with np.errstate(all="ignore"):
                    values[rows.T] = self._of_stations(powers, rows)
        live = np.isfinite(values)
        return CharacteristicFunctions(start, np.where(live, values, np.float32(0)), live)

    @cached_property
    def numbered_feeds(self) -> Int32Array:
        """Each row's channels as indices into `channels`, filled up with -1."""
        numbers = {channel: number for number, channel in enumerate(self.channels)}
        sizes = np.array([len(feed) for feed in self.feeds])
        feeds = np.full((len(sizes), sizes.max()), -1, np.int32)
        is_used = np.arange(sizes.max()) < sizes[:, None]
        feeds[is_used] = [numbers[channel] for feed in self.feeds for channel in feed]
        return feeds

    @cached_property
    def _onset_rows(self) -> OnsetRows:
        cf, own = self.cf, self.numbered_feeds
        feeds = np.stack([own, np.full_like(own, -1)], axis=1)
        for rows in self._alike:
            distinct = [self.feeds[row] for row in rows[0]]
            if len(set(distinct)) == 2 and cf.band_hz:
                others = [[other == feed for other in distinct].index(False) for feed in distinct]
                feeds[rows, 1] = own[rows[:, others]]
        is_s = np.array([[each.is_s, False] for each in self.station_phases])
        shorts = np.where(is_s, cf.short("S"), cf.short("P"))
        long = cf.clock.samples(cf.long_s)
        recent = np.minimum(long, np.rint(CONSTANTS.recent_windows * shorts)).astype(int)
        return OnsetRows(
            feeds=feeds,
            windows=np.stack([shorts, recent], axis=2),
            weights=self.band_weights,
            long_window=long,
            least_background=LEAST_BACKGROUND,
            highest_ratio=_HIGHEST_RATIO,
            recent_factor=CONSTANTS.recent_factor,
            ratio_floor=CONSTANTS.ratio_floor,
            polarisation=CONSTANTS.polarisation,
        )

    @cached_property
    def _alike(self) -> list[IntArray]:
        """The rows, as (stations, phases), of each set of stations that are fed in the same way."""
        of_station, alike = defaultdict(list), defaultdict(list)
        for row, station_phase in enumerate(self.station_phases):
            of_station[station_phase.station].append(row)
        for rows in of_station.values():
            feeds = [self.feeds[row] for row in rows]
            phases = tuple(self.station_phases[row].phase for row in rows)
            alike[phases, tuple((feeds.index(feed), len(feed)) for feed in feeds)].append(rows)
        return [np.array(rows) for rows in alike.values()]

    def _of_stations(self, of_channels: MeanPowers, rows: IntArray) -> list[Float32Array]:
        """Return the functions (stations, samples) of each phase of stations that are alike."""
        cf, feeds = self.cf, [self.feeds[row] for row in rows[0]]
        powers = {  # Each is (powers, stations, channels, bands, samples).
            own: of_channels[:, self.numbered_feeds[rows[:, feeds.index(own)], : len(own)]]
            for own in dict.fromkeys(feeds)
        }
        ratio, long = FUNCTIONS[cf.function].ratio, cf.clock.samples(cf.long_s)
        of_p = {own: ratio(powers[own], cf.short("P"), long) for own in powers}
        shares = dict(zip(powers, self._shares(list(powers.values())), strict=False))
        features = []
        for own, column in zip(feeds, rows.T, strict=True):
            ratios, short = of_p[own], cf.short(self.station_phases[column[0]].phase)
            if short > cf.short("P"):
                # The longer window hears more; the shorter one keeps the peak's timing that of P.
                ratios = np.sqrt(ratio(powers[own], short, long) * ratios)
            features.append(_combined(ratios, self.band_weights[column], shares.get(own)))
        return features

    def _shares(self, powers: Sequence[FloatArray]) -> list[FloatArray]:
        """Return how much of each band's energy the vertical and the horizontals have, up to one.

        P rises on the horizontals too and S on the vertical, but each less than on its own.
        """
        if len(powers) != 2 or self.cf.band_hz is None:
            return []
        energies = [
            window_mean(np.nansum(own[0], axis=1) / own.shape[2], 0, self.cf.short("P"))
            for own in powers
        ]
        return [np.fmin(2 * own / sum(energies), 1) for own in energies]


def _combined(ratios: FloatArray, weights: FloatArray, shares: FloatArray | None) -> Float32Array:
    """Return the log of the mean of ratios (stations, channels, bands, samples): no gain counts.

    Bands have ``weights`` (stations, bands). A rise is scaled by its ``shares`` of the energy.
    """
    counts = np.isfinite(ratios).sum(axis=1)
    sums = np.where(np.isfinite(ratios), np.clip(ratios, 0, _HIGHEST_RATIO), 0).sum(axis=1)
    terms, floor = sums * (weights[..., None] / counts.clip(1)), CONSTANTS.ratio_floor
    mean = terms.sum(axis=1) / np.sum(weights[..., None] * (counts > 0), axis=1)
    values = np.log((mean + floor) / (1 + floor)).astype(np.float32)
    if shares is not None:
        share = np.fmin(np.sum(terms * shares, axis=1) / terms.sum(axis=1), 1)
        values *= np.where(values > 0, share**CONSTANTS.polarisation, 1)
    return values

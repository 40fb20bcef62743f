"""The second step to features: from the powers of channels to one row for each ray."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.features import Features
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Ray
from gpuloc.core.time import Clock, to_ns
from gpuloc.signal.filters import Band, window_mean
from gpuloc.signal.functions import FUNCTIONS, FunctionName
from gpuloc.signal.meter import SETTLE_PERIODS, Meter

_FLOOR = 0.5
"""Added to a ratio before its logarithm is taken: a lull is only weak evidence of no arrival."""
_HIGHEST_RATIO = 1e12
_POLARISATION = 0.7

Feed = tuple[ChannelId, ...]
"""The channels in which a ray is sought."""


@dataclass(frozen=True)
class Recipe:
    """Every choice that goes into features."""

    function: FunctionName
    band_hz: Band | None
    """None where the records are taken as they are."""
    clock: Clock
    short_s: float
    long_s: float

    @property
    def bands_hz(self) -> tuple[Band, ...]:
        """Return the halves of a wide band. Each is measured against its own background."""
        if self.band_hz is None:
            return ()
        low, high = self.band_hz
        middle = (low * high) ** 0.5
        return ((low, middle), (middle, high)) if high >= 3 * low else (self.band_hz,)

    def short(self, phase: str) -> int:
        """Return the short window of a phase, in samples."""
        stretch = FUNCTIONS[self.function].s_stretch if phase[0].upper() == "S" else 1
        return stretch * self.clock.samples(self.short_s)

    @property
    def behind(self) -> int:
        """Return how many earlier samples of power a feature depends on."""
        return self.clock.samples(self.long_s) + self.ahead

    @property
    def ahead(self) -> int:
        """Return how many later samples of power a feature depends on."""
        return self.short("S")

    def meter(self) -> Meter:
        return Meter(self.clock, self.bands_hz, FUNCTIONS[self.function].powers)

    def blank(self, samples: int) -> FloatArray:
        """Return the powers of a channel with no records."""
        powers = len(FUNCTIONS[self.function].powers)
        return np.full((powers, len(self.bands_hz) or 1, samples), np.nan)


@dataclass(frozen=True, eq=False)
class Featurizer:
    """Makes the features of some rays, each from the channels that feed it."""

    recipe: Recipe
    rays: tuple[Ray, ...]
    feeds: tuple[Feed, ...]

    @property
    def channels(self) -> list[ChannelId]:
        return sorted({channel for feed in self.feeds for channel in feed})

    def window_ns(self, start: int, stop: int) -> tuple[int, int]:
        """Return the time of the records that a half-open run of features is made from."""
        recipe = self.recipe
        settle_ns = to_ns(2 * SETTLE_PERIODS / recipe.band_hz[0]) if recipe.band_hz else 0
        return (
            recipe.clock.time_ns(start - recipe.behind - 1) - settle_ns,
            recipe.clock.time_ns(stop + recipe.ahead + 1) + settle_ns,
        )

    def from_segments(self, segments: Iterable[Segment], start: int, stop: int) -> Features:
        """Return the features of a run of samples. Records outside `window_ns` play no part."""
        first, length = start - self.recipe.behind, self.recipe.behind + stop - start
        length += self.recipe.ahead
        window_ns = self.window_ns(start, stop)
        records = defaultdict(list)
        for segment in segments:
            records[segment.channel].append(segment.within(*window_ns))

        def measure(channel: ChannelId) -> FloatArray:
            powers, meter = self.recipe.blank(length), self.recipe.meter()
            for segment in records[channel]:
                for at, values in meter.push(segment):
                    low, high = np.clip([at - first, at - first + values.shape[-1]], 0, length)
                    powers[..., low:high] = values[..., low + first - at :][..., : high - low]
            return powers

        return self._features(lambda c: measure(c) if c in records else None, first, length).cut(
            start, stop
        )

    def from_powers(self, powers: Mapping[ChannelId, FloatArray], start: int) -> Features:
        """Return features from readings that all begin at one sample and have one length.

        The first `Recipe.behind` and the last `Recipe.ahead` samples lack part of their windows.
        """
        return self._features(powers.get, start, next(iter(powers.values())).shape[-1])

    def _features(
        self, powers_of: Callable[[ChannelId], FloatArray | None], start: int, length: int
    ) -> Features:
        values = np.full((len(self.rays), length), np.nan, np.float32)
        for rows in self._rows_by_station:
            feeds = dict.fromkeys(self.feeds[row] for row in rows)
            held = {c: p for feed in feeds for c in feed if (p := powers_of(c)) is not None}
            powers = {
                feed: np.stack(own, axis=1)
                for feed in feeds
                if (own := [held[channel] for channel in feed if channel in held])
            }
            with np.errstate(all="ignore"):
                shares = self._shares(powers)
                for row in rows:
                    if (feed := self.feeds[row]) in powers:
                        values[row] = self._logarithm(powers[feed], self.rays[row].phase)
                        if feed in shares:
                            values[row] *= np.where(values[row] > 0, shares[feed], 1)
        live = np.isfinite(values)
        return Features(start, np.where(live, values, np.float32(0)), live)

    @cached_property
    def _rows_by_station(self) -> list[list[int]]:
        rows = defaultdict(list)
        for row, ray in enumerate(self.rays):
            rows[ray.station].append(row)
        return list(rows.values())

    def _logarithm(self, powers: FloatArray, phase: str) -> FloatArray:
        """Return the log of the mean ratio over channels and bands: none counts for its gain."""
        recipe = self.recipe
        ratio, long = FUNCTIONS[recipe.function].ratio, recipe.clock.samples(recipe.long_s)
        ratios = ratio(powers, recipe.short(phase), long)
        if recipe.short(phase) > recipe.short("P"):
            # The longer window hears more; the shorter one keeps the peak's timing that of P.
            ratios = np.sqrt(ratios * ratio(powers, recipe.short("P"), long))
        there = np.isfinite(ratios)
        total = np.where(there, np.clip(ratios, 0, _HIGHEST_RATIO), 0).sum(axis=(0, 1))
        return np.log((total / there.sum(axis=(0, 1)) + _FLOOR) / (1 + _FLOOR))

    def _shares(self, powers: Mapping[Feed, FloatArray]) -> dict[Feed, FloatArray]:
        """Return how much a rise counts on the vertical and on the horizontals of one station.

        P rises on the horizontals too and S on the vertical, but each less than on its own.
        """
        if len(powers) != 2 or self.recipe.band_hz is None:
            return {}
        short = self.recipe.short("P")
        energies = {
            feed: window_mean(np.nansum(own[0], axis=(0, 1)) / len(feed), 0, short)
            for feed, own in powers.items()
        }
        mean = sum(energies.values()) / 2
        return {feed: np.fmin(own / mean, 1) ** _POLARISATION for feed, own in energies.items()}

"""The front of the stream: records become powers and features as they come, and raise alerts."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gpuloc.core.features import Features
from gpuloc.core.records import Segment
from gpuloc.core.time import NS_PER_S, Clock
from gpuloc.imaging.alerts import FEWEST_STATIONS, Alert, Alerter
from gpuloc.pipeline.engine import Engine
from gpuloc.realtime.rolling import Rolling
from gpuloc.runtime.log import stage
from gpuloc.signal.features import Featurizer, Recipe

_INDEPENDENT_SAMPLES, _TICKS = 3.5, 4
"""In the shortest window that shows an onset: of the band, and of the clock."""


class Powers:
    """Each channel's meter, and what they have read in the last ``length_ns``."""

    def __init__(self, featurizer: Featurizer, start_ns: int, length_ns: int) -> None:
        recipe = featurizer.recipe
        self._rows = {channel: row for row, channel in enumerate(featurizer.channels)}
        self._meters = {channel: recipe.meter() for channel in self._rows}
        shape = len(self._rows), *recipe.blank(0).shape[:-1]
        length = recipe.clock.sample(length_ns) + recipe.behind + recipe.ahead
        self._powers = Rolling(shape, length, recipe.clock.sample(start_ns))

    def measure(self, segments: Iterable[Segment]) -> None:
        with stage("features"):
            for segment in segments:
                if meter := self._meters.get(segment.channel):
                    for at, values in meter.push(segment):
                        self._powers.write(at, values, self._rows[segment.channel])

    def features(self, featurizer: Featurizer, start: int, stop: int) -> Features:
        first = start - featurizer.recipe.behind
        with stage("features"):
            powers = self._powers.read(first, stop + featurizer.recipe.ahead)
            by_channel = {channel: powers[self._rows[channel]] for channel in featurizer.channels}
            return featurizer.from_powers(by_channel, first).cut(start, stop)


class Lookout:
    """Seeks alerts in the P rays, with as short a window as the band allows."""

    def __init__(self, engine: Engine) -> None:
        whole, recipe = engine.plan.featurizer, _hasty(engine.plan.recipe)
        short = np.array([recipe.short(ray.phase) for ray in whole.rays])
        layout = replace(engine.plan.layout, clock=recipe.clock, short=short)
        with stage("delays"):
            self.alerter = Alerter(layout, engine.config.live.alert_stations)
        rays = tuple(whole.rays[row] for row in self.alerter.rows)
        feeds = tuple(whole.feeds[row] for row in self.alerter.rows)
        self.featurizer, self.clock = Featurizer(recipe, rays, feeds), recipe.clock
        self.channels = self.featurizer.channels
        self.window_ns = self.clock.time_ns(self.alerter.window + 2 * self.alerter.step)

    @classmethod
    def of(cls, engine: Engine) -> "Lookout | None":
        """Return a lookout, unless too few stations have a P ray."""
        count = sum(ray.phase == "P" for ray in engine.plan.featurizer.rays)
        return cls(engine) if count >= FEWEST_STATIONS else None

    def steps(self, after_ns: int, until_ns: int) -> range:
        """Return the samples at which alerts are sought: the same, however packets are cut."""
        after, until = (ns // self.clock.period_ns for ns in (after_ns, until_ns))
        step = self.alerter.step
        return range(after - after % step + step, until + 1, step)

    def alerts(
        self, powers: Powers, steps: range, alerts: Sequence[Alert]
    ) -> Iterator[tuple[int, Alert]]:
        """Yield each alert that is new or has moved, with the time of the records that it took."""
        # A feature looks one short window ahead, and a meter holds its last sample back.
        lag, window = self.alerter.step + 1, self.alerter.window
        start = steps[0] - lag - window
        features = powers.features(self.featurizer, start, steps[-1] - lag)
        values = np.where(features.live, features.values, np.nan)
        for now in steps:
            recent = values[:, now - lag - start - window : now - lag - start]
            with stage("alerts"):
                moved = list(self.alerter.advance(recent, now - lag, alerts))
            yield from ((self.clock.time_ns(now), alert) for alert in moved)


def _hasty(recipe: Recipe) -> Recipe:
    """Return a recipe whose window is not widened for the model's error, on a clock to suit."""
    if recipe.band_hz is None:
        return recipe
    short_s = _INDEPENDENT_SAMPLES / (recipe.band_hz[1] - recipe.band_hz[0])
    if short_s >= recipe.short_s:
        return recipe
    period_ns = recipe.clock.period_ns
    clock = Clock(period_ns // math.ceil(_TICKS * period_ns / NS_PER_S / short_s))
    long_s = recipe.long_s * short_s / recipe.short_s
    return replace(recipe, clock=clock, short_s=short_s, long_s=long_s)

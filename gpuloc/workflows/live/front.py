"""The front of the stream: records become powers and features as they come, and raise alerts."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from gpuloc.core.features import Features
from gpuloc.core.records import ChannelId, Segment
from gpuloc.imaging.alerts import Alert, Alerter
from gpuloc.signal.features import Featurizer
from gpuloc.workflows.engine import Engine
from gpuloc.workflows.journal import stage
from gpuloc.workflows.live.rolling import Rolling


class Front:
    """Each channel's meter, and the last ``length`` samples of what they have read."""

    def __init__(self, engine: Engine, start: int, length: int) -> None:
        self._featurizer = featurizer = engine.plan.featurizer
        recipe, layout = featurizer.recipe, engine.plan.layout
        self._rows = {channel: row for row, channel in enumerate(featurizer.channels)}
        self._meters = {channel: recipe.meter() for channel in self._rows}
        self.alerter: Alerter | None = None
        self.alert_channels: list[ChannelId] = []
        if sum(ray.phase == "P" for ray in featurizer.rays) >= 4:
            with stage("delays"):
                self.alerter = Alerter(engine.backend, layout, engine.config.live.alert_stations)
            rays = tuple(featurizer.rays[row] for row in self.alerter.rows)
            feeds = tuple(featurizer.feeds[row] for row in self.alerter.rows)
            self._p_featurizer = Featurizer(recipe, rays, feeds)
            self.alert_channels = self._p_featurizer.channels
            length += self.alerter.window
        shape = len(self._rows), *recipe.blank(0).shape[:-1]
        self._powers = Rolling(shape, length + recipe.behind + recipe.ahead, start)

    def measure(self, segments: Iterable[Segment]) -> None:
        with stage("features"):
            for segment in segments:
                if meter := self._meters.get(segment.channel):
                    for at, values in meter.push(segment):
                        self._powers.write(at, values, self._rows[segment.channel])

    def features(self, start: int, stop: int) -> Features:
        return self._features(self._featurizer, start, stop)

    def alert_steps(self, after: int, until: int) -> range:
        """Return the samples at which alerts are sought: the same, however packets are cut."""
        if self.alerter is None:
            return range(0)
        step = self.alerter.step
        return range(after - after % step + step, until + 1, step)

    def alerts(self, steps: range, alerts: Sequence[Alert]) -> Iterator[tuple[int, Alert]]:
        """Yield each alert that is new or has moved, with the step that had the records for it."""
        if not (self.alerter and steps):
            return
        # A feature looks one short window ahead, and a meter holds its last sample back.
        lag, window = self.alerter.step + 1, self.alerter.window
        start = steps[0] - lag - window
        features = self._features(self._p_featurizer, start, steps[-1] - lag)
        values = np.where(features.live, features.values, np.nan)
        for now in steps:
            stop = now - lag - start
            with stage("alerts"):
                moved = list(
                    self.alerter.advance(values[:, stop - window : stop], now - lag, alerts)
                )
            yield from ((now, alert) for alert in moved)

    def _features(self, featurizer: Featurizer, start: int, stop: int) -> Features:
        first = start - featurizer.recipe.behind
        with stage("features"):
            powers = self._powers.read(first, stop + featurizer.recipe.ahead)
            by_channel = {channel: powers[self._rows[channel]] for channel in featurizer.channels}
            return featurizer.from_powers(by_channel, first).cut(start, stop)

"""Early warning: waveforms become characteristic functions as they come, and raise alerts."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from gpuloc.core.arrays import Float32Array
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.records import Segment
from gpuloc.core.stack import Backend
from gpuloc.core.time import NS_PER_S, Clock
from gpuloc.imaging.frames import wants_ring
from gpuloc.picks.association import Alert, Associator
from gpuloc.pipeline.plan import ImagingPlan
from gpuloc.realtime.rolling import Rolling
from gpuloc.realtime.unfinished import UnfinishedFrames
from gpuloc.runtime.log import stage
from gpuloc.signal.features import CfMaker, CfSettings

_INDEPENDENT_SAMPLES, _TICKS = 3.5, 4
"""In the shortest window that shows an onset: of the band, and of the clock."""


class Powers:
    """Each channel's band-passed power over the last ``length_ns``."""

    def __init__(self, cf_maker: CfMaker, start_ns: int, length_ns: int) -> None:
        cf = cf_maker.cf
        self._rows = {channel: row for row, channel in enumerate(cf_maker.channels)}
        self._meter = cf.meter()
        shape = len(self._rows), *cf.blank(0).shape[:-1]
        length = cf.clock.sample(length_ns) + cf.behind + cf.ahead
        self._powers = Rolling(shape, length, cf.clock.sample(start_ns))

    def measure(self, segments: Iterable[Segment]) -> None:
        with stage("features"):
            own = (segment for segment in segments if segment.channel in self._rows)
            for channel, (at, values) in self._meter.push_all(own):
                self._powers.write(at, values, self._rows[channel])

    def features(self, cf_maker: CfMaker, start: int, stop: int) -> CharacteristicFunctions:
        first = start - cf_maker.cf.behind
        with stage("features"):
            powers = self._powers.read(first, stop + cf_maker.cf.ahead)
            by_channel = {channel: powers[self._rows[channel]] for channel in cf_maker.channels}
            return cf_maker.from_powers(by_channel, first).cut(start, stop)


class EarlyWarning:
    """Seeks alerts in the P station-phases, with as short a window as the band allows."""

    def __init__(self, plan: ImagingPlan, backend: Backend) -> None:
        whole, cf = plan.cf_maker, _for_alerts(plan.cf)
        times, fewest = plan.layout.times, plan.config.live.alert_stations
        error = plan.layout.model_error
        with stage("delays"):
            self.associator = Associator(times, cf.clock, cf.short("P"), error, fewest)
        station_phases = tuple(whole.station_phases[row] for row in self.associator.rows)
        feeds = tuple(whole.feeds[row] for row in self.associator.rows)
        self.cf_maker, self.clock = CfMaker(cf, station_phases, feeds), cf.clock
        self.channels = self.cf_maker.channels
        self._frames = None
        if wants_ring(backend, plan.config.live.frames):
            self._frames = UnfinishedFrames(backend, times, self.clock, self.associator)
        window = max(self.associator.window, self._frames.window if self._frames else 0)
        self.window_ns = self.clock.time_ns(window + 2 * self.associator.step)

    def steps(self, after_ns: int, until_ns: int) -> range:
        """Return the samples at which alerts are sought: the same, however packets are cut."""
        after, until = (ns // self.clock.period_ns for ns in (after_ns, until_ns))
        step = self.associator.step
        return range(after - after % step + step, until + 1, step)

    def alerts(
        self, powers: Powers, steps: range, alerts: Sequence[Alert]
    ) -> Iterator[tuple[int, list[Alert]]]:
        """Yield each step's data time, and the alerts that are new or have moved in it."""
        # The STA looks one short window ahead, and a meter holds its last sample back.
        lag, window = self.associator.step + 1, self.associator.window
        start = steps[0] - lag - window

        def read(start: int, stop: int) -> Float32Array:
            features = powers.features(self.cf_maker, start, stop)
            return np.where(features.live, features.values, np.nan)

        values = read(start, steps[-1] - lag)
        for now in steps:
            recent = values[:, now - lag - start - window : now - lag - start]
            with stage("alerts"):
                moved = list(self.associator.advance(recent, now - lag, alerts))
                if frames := self._frames:
                    moved = [frames.update(a, read, now - lag) if a.id else a for a in moved]
            yield self.clock.time_ns(now), moved


def _for_alerts(cf: CfSettings) -> CfSettings:
    """Return settings whose STA is the shortest in which one peak shows an onset, and a clock."""
    if cf.band_hz is None:
        return cf
    short_s = _INDEPENDENT_SAMPLES / (cf.band_hz[1] - cf.band_hz[0])
    period_ns = cf.clock.period_ns
    clock = Clock(period_ns // math.ceil(_TICKS * period_ns / NS_PER_S / short_s))
    long_s = cf.long_s * short_s / cf.short_s
    return replace(cf, clock=clock, short_s=short_s, long_s=long_s, bank_hz=())

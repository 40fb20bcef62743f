"""One unbroken stretch of a stream under one plan: from ordered samples to alerts and blocks."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import partial

from gpuloc.core.event import Event
from gpuloc.core.records import Segment
from gpuloc.core.time import to_ns
from gpuloc.picks.association import FEWEST_STATIONS, Alert
from gpuloc.pipeline.engine import Engine
from gpuloc.realtime.buffer import PacketBuffer
from gpuloc.realtime.early_warning import EarlyWarning, Powers
from gpuloc.realtime.solutions import FinalSolutions, SettledBlock, whole_segments
from gpuloc.runtime.log import stage
from gpuloc.signal.meter import FLAT_SAMPLES
from gpuloc.signal.neural_cf import NeuralCfMaker

_MOST_LEAD = 16384
"""Samples by which alerts may run ahead of the final solutions."""


class Tracker:
    """Works through a packet buffer from ``start_ns`` on.

    ``written`` are the events so far, which are all those before ``final_ns``.
    """

    def __init__(
        self,
        engine: Engine,
        buffer: PacketBuffer,
        start_ns: int,
        final_ns: int,
        written: Sequence[Event],
    ) -> None:
        self._engine, self._buffer = engine, buffer
        cf, config = engine.plan.cf, engine.plan.config.live
        self.clock = cf.clock
        self.channels = engine.plan.all_channels
        self._solutions = FinalSolutions(engine, cf.clock.sample(start_ns), final_ns, written)
        self._stop = self._solutions.first + self._solutions.block
        """The end of the next block."""
        # A meter holds back samples that may be the start of a flat stretch.
        slowest_hz = min(buffer.channels[channel].rate_hz for channel in self.channels)
        self._ahead = cf.ahead + self.clock.samples((FLAT_SAMPLES + 1) / slowest_hz) + 1
        if isinstance(maker := engine.plan.cf_maker, NeuralCfMaker):
            self._ahead += self.clock.sample(maker.annotator.ahead_ns) + 1
        self._lead = self._ahead + min(self.clock.samples(config.latency_s), _MOST_LEAD)
        n_p = sum(each.phase == "P" for each in engine.plan.cf_maker.station_phases)
        self._warning = warning = (
            EarlyWarning(engine.plan, engine.backend) if n_p >= FEWEST_STATIONS else None
        )
        first_ns = self.clock.time_ns(self._solutions.first)
        length_ns = self.clock.time_ns(self._solutions.block + self._lead)
        length_ns += warning.window_ns if warning else 0
        self._powers = [Powers(engine.plan.cf_maker, first_ns, length_ns)]
        """For final solutions and, last, for alerts: the same ones if their settings are."""
        if warning and warning.cf_maker.cf != cf:
            self._powers.append(Powers(warning.cf_maker, first_ns, length_ns))
        wait_s = config.latency_s if config.alert_latency_s is None else config.alert_latency_s
        self._early_ns = to_ns(max(0.0, config.latency_s - wait_s))
        self.history: list[Segment] = []
        """The waveforms that events may still be picked from."""

    @property
    def far_ns(self) -> int:
        """A time so far on that no source before the next block could be recorded after it."""
        layout = self._engine.plan.layout
        return self.clock.time_ns(self._stop + 4 * (self._solutions.block + layout.reach_samples))

    def alerts(
        self, alerts: Sequence[Alert], after_ns: int, end_ns: int
    ) -> Iterator[tuple[int, list[Alert]]]:
        """Yield each step's data time, and the alerts that are new or have moved in it."""
        if warning := self._warning:
            limit_ns = min(self.clock.time_ns(self._stop + self._lead), end_ns)
            if steps := warning.steps(after_ns, min(self._prompt_ns(warning), limit_ns)):
                self._measure()
                yield from warning.alerts(self._powers[-1], steps, alerts)

    def has_block(self) -> bool:
        """Tell whether the samples of the next block are all here, or given up."""
        whole_ns = min(self._buffer.channels[channel].whole_ns for channel in self.channels)
        return whole_ns >= self.clock.time_ns(self._stop + self._ahead)

    def next_block(self, alerts: Sequence[Alert]) -> Callable[[], SettledBlock]:
        """Return the work of the next block, which shares nothing that changes with this thread."""
        self._measure()
        cf_maker, start = self._engine.plan.cf_maker, self._stop - self._solutions.block
        stop, self._stop = self._stop, self._stop + self._solutions.block
        associator = self._warning.associator if self._warning else None
        history, alerts = self.history[:], deepcopy(alerts)
        if isinstance(cf_maker, NeuralCfMaker):

            def run() -> SettledBlock:  # The picker runs beside the alerts, not in their way.
                with stage("features"):
                    features = cf_maker.from_segments(whole_segments(history), start, stop)
                return self._solutions.run(features, history, associator, alerts)

            return run
        features = self._powers[0].features(cf_maker, start, stop)
        return partial(self._solutions.run, features, history, associator, alerts)

    def _measure(self) -> None:
        pieces = self._buffer.release(self.channels, self.clock.time_ns(self._stop + self._lead))
        for powers in self._powers:
            powers.measure(pieces)
        self.history += pieces

    def _prompt_ns(self, warning: EarlyWarning) -> int:
        """Return how far alerts may go. They do not wait for a channel that has been given up."""
        buffer = self._buffer
        ends_ns = (buffer.channels[channel].whole_ns for channel in warning.channels)
        present_ns = min(
            (ns for ns in ends_ns if ns > buffer.horizon_ns), default=buffer.horizon_ns
        )
        return max(present_ns, min(buffer.horizon_ns + self._early_ns, buffer.head_ns))

"""One unbroken stretch of a stream under one plan: from ordered samples to alerts and hops."""

from collections.abc import Callable, Iterator, Sequence
from copy import deepcopy
from functools import partial

from gpuloc.core.event import Event
from gpuloc.core.records import Segment
from gpuloc.core.time import to_ns
from gpuloc.imaging.alerts import Alert
from gpuloc.pipeline.engine import Engine
from gpuloc.realtime.buffer import PacketBuffer
from gpuloc.realtime.early_warning import EarlyWarning, Powers
from gpuloc.realtime.solutions import FinalSolutions, SettledBlock, new_id
from gpuloc.realtime.state import Checkpoint
from gpuloc.signal.meter import FLAT_SAMPLES

_MOST_LEAD = 16384
"""Samples by which alerts may run ahead of the frames."""


class Tracker:
    """Works through an intake from a checkpoint on, and moves the checkpoint's `alerted_ns`."""

    def __init__(
        self, engine: Engine, buffer: PacketBuffer, checkpoint: Checkpoint, written: Sequence[Event]
    ) -> None:
        assert checkpoint.needed_ns is not None
        self._engine, self._buffer, self._checkpoint = engine, buffer, checkpoint
        cf, config = engine.plan.cf, engine.plan.config.live
        self._clock = cf.clock
        self.channels = engine.plan.all_channels
        start = self._clock.sample(checkpoint.needed_ns)
        self._solutions = FinalSolutions(engine, start, checkpoint.final_ns, written)
        self._stop = self._solutions.first + self._solutions.block
        """The end of the next hop."""
        # A meter holds back samples that may be the start of a flat stretch.
        slowest_hz = min(buffer.channels[channel].rate_hz for channel in self.channels)
        self._ahead = cf.ahead + self._clock.samples((FLAT_SAMPLES + 1) / slowest_hz) + 1
        self._lead = self._ahead + min(self._clock.samples(config.latency_s), _MOST_LEAD)
        self._warning = warning = EarlyWarning.of(engine.plan)
        first_ns = self._clock.time_ns(self._solutions.first)
        length_ns = self._clock.time_ns(self._solutions.block + self._lead)
        length_ns += warning.window_ns if warning else 0
        self._powers = [Powers(engine.plan.cf_maker, first_ns, length_ns)]
        """For the frames and, last, for the lookout: the same ones if it has the same clock."""
        if warning and warning.clock != self._clock:
            self._powers.append(Powers(warning.cf_maker, first_ns, length_ns))
        wait_s = config.latency_s if config.alert_latency_s is None else config.alert_latency_s
        self._haste_ns = to_ns(max(0.0, config.latency_s - wait_s))
        self.history: list[Segment] = []
        """The records that events may still be picked from."""
        checkpoint.alerted_ns = max(checkpoint.alerted_ns, checkpoint.needed_ns)

    @property
    def far_ns(self) -> int:
        """A time so far on that no source before the next hop could be heard after it."""
        layout = self._engine.plan.layout
        return self._clock.time_ns(self._stop + 4 * (self._solutions.block + layout.reach))

    def alerts(self, alerts: list[Alert], end_ns: int) -> Iterator[tuple[str, Alert, int]]:
        """Yield each ``alert``, which joins the list, and each ``update``, with its data time."""
        if not (warning := self._warning):
            return
        checkpoint, limit_ns = self._checkpoint, self._clock.time_ns(self._stop + self._lead)
        until_ns = min(self._prompt_ns(warning), limit_ns, end_ns)
        if not (steps := warning.steps(checkpoint.alerted_ns, until_ns)):
            return
        self._measure()
        for data_ns, alert in warning.alerts(self._powers[-1], steps, alerts):
            checkpoint.alerted_ns = data_ns
            kind = "update" if alert.id else "alert"
            if not alert.id:
                alert.id = new_id(self._clock, alert.time_ns, [other.id for other in alerts])
                alerts.append(alert)
            yield kind, alert, data_ns
        checkpoint.alerted_ns = warning.clock.time_ns(steps[-1])

    def has_block(self) -> bool:
        """Tell whether the records of the next hop are all here, or given up."""
        whole_ns = min(self._buffer.channels[channel].whole_ns for channel in self.channels)
        return whole_ns >= self._clock.time_ns(self._stop + self._ahead)

    def next_block(self, alerts: Sequence[Alert]) -> Callable[[], SettledBlock]:
        """Return the work of the next hop, which shares nothing that changes with this thread."""
        self._measure()
        cf_maker, start = self._engine.plan.cf_maker, self._stop - self._solutions.block
        features = self._powers[0].features(cf_maker, start, self._stop)
        self._stop += self._solutions.block
        records, associator = (
            list(self.history),
            self._warning.associator if self._warning else None,
        )
        return partial(self._solutions.run, features, records, associator, deepcopy(alerts))

    def forget_before(self, time_ns: int) -> None:
        self.history = [piece for piece in self.history if piece.end_ns > time_ns]

    def _measure(self) -> None:
        pieces = self._buffer.release(self.channels, self._clock.time_ns(self._stop + self._lead))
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
        return max(present_ns, min(buffer.horizon_ns + self._haste_ns, buffer.head_ns))

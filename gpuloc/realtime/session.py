"""A live run: it plans from the channels received, follows the stream, and writes what it finds."""

import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict, replace
from typing import Any

from gpuloc.core.errors import InputError
from gpuloc.core.event import Event
from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId
from gpuloc.core.time import format_time
from gpuloc.picks.association import Alert
from gpuloc.pipeline.coherent.setup import default_plan
from gpuloc.pipeline.engine import Engine, Settings
from gpuloc.pipeline.setup import plan_imaging
from gpuloc.project.inputs import Project
from gpuloc.realtime.buffer import FOR_EVER, NEVER, PacketBuffer
from gpuloc.realtime.feeds import Delivery
from gpuloc.realtime.planner import with_channels
from gpuloc.realtime.solutions import SettledBlock, new_id
from gpuloc.realtime.state import LiveState, Message
from gpuloc.realtime.status import describe_run, stream_status
from gpuloc.realtime.tracker import Tracker
from gpuloc.runtime.log import RunLog, recording
from gpuloc.runtime.manifest import RunRecord, plain
from gpuloc.runtime.result import Result

logger = logging.getLogger(__name__)


class Session:
    """Give it batches of packets with `add`, and let it `work`. It owns the checkpoint."""

    def __init__(
        self,
        project: Project,
        settings: Settings,
        state: LiveState,
        arguments: dict[str, Any],
        tell: Callable[[Message], object],
    ) -> None:
        self.project, self.checkpoint = project, state.load()
        self.buffer = PacketBuffer(project.config.live.latency_s, self.checkpoint.needed_ns)
        self.log = RunLog()
        self._batch = Delivery([])
        """The latest."""
        self._settings, self._state = replace(settings, folder=state.path), state
        self._arguments, self._tell, self._started_ns = arguments, tell, time.time_ns()
        self._rates_hz: dict[ChannelId, float] = {}
        """Of the channels that a plan has considered."""
        self._engine: Engine | None = None
        self._tracker: Tracker | None = None
        self._alerts: list[Alert] = []
        self._n_events, self._end_ns = 0, FOR_EVER
        self._pool = ThreadPoolExecutor(1, "frames")
        self._running: Future[SettledBlock] | None = None

    def add(self, batch: Delivery) -> None:
        """Put a batch into the buffer, and move the stream's time."""
        self._batch, buffer = batch, self.buffer
        if new := {p.channel for p in batch.packets} - buffer.channels.keys() - buffer.ignored:
            codes = {code.upper() for s in self.project.stations for code in (s.code, s.name)}
            for channel in sorted(c for c in new if c.station.upper() not in codes):
                logger.warning("left out %s: its station is not in the list.", channel)
                buffer.ignore([channel])
        buffer.add(batch.packets)
        if batch.complete_ns is not None:
            buffer.head_ns = batch.complete_ns
            buffer.give_up(batch.complete_ns)
        else:
            buffer.follow(batch.connected_s is not None and buffer.is_backlog(batch.connected_s))

    def start(self, project: Project, start_ns: int) -> Engine:
        """Image a project's channels in place of any others, from the checkpoint or else a time."""
        if self.checkpoint.needed_ns is None:
            self.checkpoint.needed_ns = self.buffer.start_ns = start_ns
        self.collect(wait=True)
        if project.config.imaging.condition == "coherent" and self._engine is None:
            logger.warning(
                "live has no coherent stack, so the default detector is used. Run scan on the "
                "records afterwards to find the smaller events."
            )
        engine = Engine(default_plan(plan_imaging(project, self._settings), None), self._settings)
        used = set(engine.plan.all_channels)
        self._rates_hz = {c: held.rate_hz for c, held in project.coverage.items()}
        if self._tracker:
            self.buffer.take_back(self._tracker.history)
        for channel in used:
            self.buffer.expect(channel, self._rates_hz[channel])
        self.buffer.ignore(self._rates_hz.keys() - used)
        is_first, self.project, self._engine = self._engine is None, project, engine
        if is_first:
            self._state.begin()
        written = self._state.events(project.projection)
        self._track(written)
        if is_first:
            self._recover(written)
        self._save()
        self._state.refresh(self._describe, at_once=True)
        return engine

    def work(self, should_stop: Callable[[], bool] = bool) -> None:
        """Do all that the packets so far allow. The last block may still be running afterwards."""
        self._admit_channels()
        while (tracker := self._tracker) and not should_stop():
            self._seek_alerts(tracker)
            if not tracker.has_block():
                break
            self.collect(wait=True)
            next_ns = self._end_of_silence(tracker)
            if next_ns is None:
                block = tracker.next_block(self._alerts)
                self._running = self._pool.submit(recording(self.log)(block))
            elif next_ns >= self._end_ns:
                break
            else:
                self.checkpoint.needed_ns = next_ns
                self._track([])

    def collect(self, *, wait: bool) -> None:
        """Write and announce what the block that is running has settled, if it has."""
        if self._running and (wait or self._running.done()):
            running, self._running = self._running, None
            self._settle(running.result())
        if self._engine:
            self._state.refresh(self._describe)

    def finish(self) -> None:
        """Take it that no more packets will come, and settle all that is open."""
        if not self.buffer.channels:
            raise InputError(
                "no waveforms came from any station of the list.",
                remedy="Make the codes in the list match those in the waveforms' headers.",
            )
        self._end_ns = self.buffer.end()
        self.work()
        self.collect(wait=True)

    def close(self, is_complete: bool = False) -> Result:
        """Leave the folder up to date, and return all its events."""
        try:
            if self._engine is None:
                return Result((), warnings=tuple(self.log.warnings))
            self.collect(wait=True)
            self._state.refresh(self._describe, at_once=True)
            projection, run = self.project.projection, self._describe()[0]
            events = self._state.events(projection)
            return Result(events, self._state.path, plain(run.choices), run.warnings, projection)
        finally:
            self._pool.shutdown()
            self._state.close(is_complete)

    def status(self) -> dict[str, Any]:
        progress = {"events": self._n_events, "open_alerts": len(self._alerts), **self._batch.link}
        return stream_status(self.buffer, self.project.stations, self.checkpoint.final_ns, progress)

    def _track(self, written: Sequence[Event]) -> None:
        """Begin a new stretch of the stream at the checkpoint."""
        at = self.checkpoint
        assert self._engine and at.needed_ns is not None
        self._tracker = Tracker(self._engine, self.buffer, at.needed_ns, at.final_ns, written)
        at.alerted_ns = max(at.alerted_ns, at.needed_ns)

    def _seek_alerts(self, tracker: Tracker) -> None:
        alerts, checkpoint = self._alerts, self.checkpoint
        for data_ns, moved in tracker.alerts(alerts, checkpoint.alerted_ns, self._end_ns):
            checkpoint.alerted_ns = data_ns
            for alert in moved:
                kind = "update" if alert.id else "alert"
                if not alert.id:
                    alert.id = new_id(tracker.clock, alert.time_ns, [other.id for other in alerts])
                    alerts.append(alert)
                self._save()
                self._post(kind, self._as_event(alert), data_ns)

    def _admit_channels(self) -> None:
        """Plan afresh once new channels have had the latency to bring their companions."""
        buffer = self.buffer
        new = buffer.channels.keys() - self._rates_hz.keys()
        first_ns = buffer.next_start_ns(new)
        if buffer.start_ns is None or first_ns == FOR_EVER or first_ns > buffer.horizon_ns:
            return
        received = {c: buffer.channels[c].rate_hz for c in new if buffer.channels[c].waiting}
        project = with_channels(self.project, self._rates_hz | received, buffer.start_ns)
        if self._engine and project.matched == self.project.matched:
            self._rates_hz |= received
            buffer.ignore(received)
        else:
            self.start(project, buffer.start_ns)

    def _end_of_silence(self, tracker: Tracker) -> int | None:
        """Return when waveforms begin again, if all so far are settled and that is far off."""
        final_ns = self.checkpoint.final_ns
        if self._alerts or any(piece.end_ns > final_ns for piece in tracker.history):
            return None
        next_ns = min(self.buffer.next_start_ns(tracker.channels), self.buffer.horizon_ns)
        return next_ns if next_ns >= min(tracker.far_ns, self._end_ns) else None

    def _settle(self, block: SettledBlock) -> None:
        """Write events before the checkpoint passes them, and announce them after."""
        for event in block.events:
            self._state.write(event)
        closed = {event.id for event in block.events} | {alert.id for alert in block.retracted}
        self._alerts[:] = [alert for alert in self._alerts if alert.id not in closed]
        checkpoint, data_ns = self.checkpoint, min(block.end_ns, self._end_ns)
        assert self._tracker and checkpoint.needed_ns is not None
        checkpoint.final_ns = block.final_ns
        checkpoint.needed_ns = max(checkpoint.needed_ns, min(block.needed_ns, self._end_ns))
        history = self._tracker.history
        history[:] = [p for p in history if p.end_ns > checkpoint.needed_ns]
        self._n_events += len(block.events)
        self._save()
        for event in block.events:
            self._post("final", event, data_ns)
        for alert in block.retracted:
            reason = "the completed frames hold no event for it"
            self._post("retraction", replace(self._as_event(alert), reason=reason), data_ns)

    def _recover(self, written: Sequence[Event]) -> None:
        """Take up the alerts of an earlier attempt, and announce what it had no time to."""
        ids, posted = {event.id for event in written}, self._state.posted_finals()
        self._n_events = len(written)
        for stored in self.checkpoint.alerts:
            xyz_m = self.project.projection.complete(Place(**stored.pop("place"))).xyz
            if stored["id"] not in ids:
                self._alerts.append(Alert(xyz_m, **stored))
        for event in written:
            if event.id not in posted:
                self._post("final", event, max(event.time_ns, self.checkpoint.alerted_ns))
        if self.checkpoint.final_ns > NEVER:
            since = format_time(self.checkpoint.final_ns)
            logger.info("Resuming at %s, with %d events written.", since, len(written))

    def _save(self) -> None:
        """Store the checkpoint, which claims nothing about times after the waveforms' end."""
        if self._state.path is None:
            return
        at, place = self.checkpoint, self.project.projection.place
        at.alerts = [
            {name: value for name, value in vars(alert).items() if name != "xyz_m"}
            | {"place": asdict(place(alert.xyz_m))}
            for alert in self._alerts
        ]
        at.server = self._arguments.get("seedlink", "")
        self._state.save(replace(at, final_ns=min(at.final_ns, self._end_ns)))

    def _as_event(self, alert: Alert) -> Event:
        place, measures = self.project.projection.place(alert.xyz_m), {"stations": alert.stations}
        return Event(id=alert.id, time_ns=alert.time_ns, place=place, measures=measures)

    def _post(self, kind: str, event: Event, data_ns: int) -> None:
        self._tell(self._state.post(kind, event, data_ns))

    def _describe(self) -> tuple[RunRecord, dict[str, Any]]:
        assert self._engine
        status = self.status()
        run = self.project, self._engine, self.log, self._arguments, self._started_ns
        return describe_run(*run, status), status

"""Where packets come from. A feed yields after each batch, and ends when its records do."""

import time
from collections import deque
from collections.abc import Generator, Sequence

from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.formats.waveforms.seedlink import Bookmarks, Packet, SeedLinkStream
from gpuloc.pipeline.parameters import recorded_spans
from gpuloc.realtime.buffer import BACKLOG_NS
from gpuloc.realtime.session import Session
from gpuloc.runtime.log import stage

Feed = Generator[None, None, None]

_TICK_S = 0.2
_READ_SAMPLES = 1024
"""Of features: how much a replay reads at once."""
_SURGE = 3.0
"""Records that come this many times faster than they were made are a backlog."""


def replayed(session: Session, speed: float) -> Feed:
    """Feed a project's records in order of time, at a multiple of their speed or unpaced (0)."""
    project, buffer = session.project, session.buffer
    spans = recorded_spans(project, project.channels)
    since_ns = buffer.start_ns = spans[0][0] if buffer.start_ns is None else buffer.start_ns
    session.link = lambda: {"feed": f"replay at {speed:g}×" if speed else "replay, unpaced"}
    engine = session.start(project)
    channels = engine.plan.all_channels
    most_ns = _READ_SAMPLES * engine.plan.clock.period_ns
    for first_ns, last_ns in spans:
        # Silence is passed over, and so is what a restart has seen before.
        now_ns, began = max(first_ns, since_ns), time.monotonic()
        paced_ns = max(now_ns, session.checkpoint.alerted_ns)
        while now_ns < last_ns:
            until_ns = min(now_ns + most_ns, last_ns)
            if speed and until_ns > paced_ns + to_ns(speed * (time.monotonic() - began)):
                time.sleep(_TICK_S)
                until_ns = min(until_ns, paced_ns + to_ns(speed * (time.monotonic() - began)))
            with stage("read"):
                session.add(project.archive.read(now_ns, until_ns, channels))
            now_ns = buffer.head_ns = until_ns
            buffer.give_up(now_ns)
            yield


def streamed(session: Session, address: str) -> Feed:
    """Feed the packets of a SeedLink server, from where the session's checkpoint left off."""
    checkpoint, buffer, config = session.checkpoint, session.buffer, session.project.config.live
    if checkpoint.server != address:
        checkpoint.server, checkpoint.sequence_numbers = address, {}
    bookmarks, backlog = Bookmarks(checkpoint.sequence_numbers), _Backlog(config.latency_s)

    def keep_place() -> None:
        assert checkpoint.needed_ns is not None
        window_ns = checkpoint.needed_ns, max(checkpoint.needed_ns, buffer.head_ns) + BACKLOG_NS
        checkpoint.sequence_numbers = bookmarks.before(*window_ns)

    stations = session.project.stations
    stream = SeedLinkStream(address, stations, config.select, checkpoint.sequence_numbers)
    session.before_saving = keep_place
    session.link = lambda: {
        "feed": f"{address}, {stream.state}",
        "reconnects": stream.reconnects,
        "damaged": stream.damaged,
    }
    try:
        while (packets := stream.take(_TICK_S)) is not None:
            for packet in packets:
                bookmarks.note(packet)
            session.add(packet.segment for packet in packets)
            buffer.follow(backlog.is_coming(packets, len(buffer.channels), stream.connected_at))
            yield
    finally:
        stream.close()


class _Backlog:
    """Tells whether a server is catching up. It may do so one station after another."""

    def __init__(self, latency_s: float) -> None:
        self._latency_s = latency_s
        self._batches: deque[tuple[float, float]] = deque()

    def is_coming(self, packets: Sequence[Packet], n_channels: int, connected_at: float) -> bool:
        now = time.monotonic()
        length_ns = sum(packet.segment.end_ns - packet.segment.start_ns for packet in packets)
        self._batches.append((now, length_ns / NS_PER_S / max(1, n_channels)))
        while self._batches[0][0] < now - self._latency_s:
            self._batches.popleft()
        is_surge = sum(length_s for _, length_s in self._batches) > _SURGE * self._latency_s
        return is_surge or now < connected_at + self._latency_s

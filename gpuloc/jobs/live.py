"""The two ways in: `live` reads a feed until it ends, and `LiveLocator` is given packets."""

import logging
import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any, Self

from gpuloc.core.errors import GpulocError, InputError
from gpuloc.core.time import format_time
from gpuloc.formats.waveforms.archive import packet_segments
from gpuloc.formats.waveforms.seedlink import SeedLinkStream
from gpuloc.pipeline.engine import Settings
from gpuloc.pipeline.feeds import recorded_spans
from gpuloc.project.inputs import ConfigSource, Project
from gpuloc.realtime.feeds import Delivery, Feed, replayed, streamed
from gpuloc.realtime.planner import for_stream
from gpuloc.realtime.session import Session
from gpuloc.realtime.state import LiveState, Message
from gpuloc.runtime.fingerprint import fingerprint
from gpuloc.runtime.log import recording
from gpuloc.runtime.result import Result

logger = logging.getLogger(__name__)

_STREAM = {"the job": "live, from a stream"}
"""A stream's folder outlives changes to the stations, the settings and the version."""


def live(
    config: ConfigSource,
    *,
    out: str | PathLike[str] | None = None,
    seedlink: str | None = None,
    replay: bool = False,
    speed: float = 1.0,
    waveforms: Any = None,
    stations: Any = None,
    on_message: Callable[[Message], object] | None = None,
    on_status: Callable[[dict[str, Any]], object] | None = None,
    exhaustive: bool = False,
    overwrite: bool = False,
    backend: str = "auto",
    threads: int | None = None,
) -> Result:
    """Locate events in the stream of a ``seedlink`` server (HOST:PORT), or in a ``replay``.

    A replay runs at ``speed`` times real time, or unpaced at 0. ``on_message`` is given each
    alert, update, final solution and retraction; ``on_status``, several times a second, what
    status.json holds. It returns when the waveforms end, or on Ctrl-C. The same call then goes on
    from where it stopped.
    """
    _require_one_feed(seedlink, replay, speed)
    project = Project.open(config, waveforms=waveforms, stations=stations, threads=threads)
    path, digests = _path(out), _STREAM
    if path and replay:
        digests = fingerprint("live", project.config, {}, [waveforms, stations], path)
    session = Session(
        project if replay else for_stream(project),
        Settings(backend, threads, exhaustive),
        LiveState(path, digests, overwrite),
        {"replay": True, "speed": speed} if replay else {"seedlink": seedlink},
        on_message or (lambda message: None),
    )
    has_ended = False
    with recording(session.log):
        try:
            with _stop_requests() as stop, closing(_feed(session, seedlink, speed)) as feed:
                for batch in feed:
                    session.add(batch)
                    session.work(stop.is_set)
                    session.collect(wait=False)
                    if on_status:
                        on_status(session.status())
                    if stop.is_set():
                        logger.info("Stopped. The same command goes on from here.")
                        break
                else:
                    session.finish()
                    has_ended = True
                session.collect(wait=True)
                if on_status:
                    on_status(session.status())
        finally:
            result = session.close(is_complete=replay and has_ended)
    return result


class LiveLocator:
    """Locates events in packets that you push, in any order within ``[live] latency_s``.

    With ``out`` it keeps a run's folder, and goes on from what an earlier locator left there:
    push again from `needed_since`. Use it as a context, or call `close`.
    """

    def __init__(
        self,
        config: ConfigSource,
        *,
        out: str | PathLike[str] | None = None,
        stations: Any = None,
        overwrite: bool = False,
        backend: str = "auto",
        threads: int | None = None,
    ) -> None:
        project = for_stream(Project.open(config, stations=stations, threads=threads))
        logger.info("Waiting for the waveforms of %d stations.", len(project.stations))
        self._messages: list[Message] = []
        self._result: Result | None = None
        self._has_ended = False
        state = LiveState(_path(out), _STREAM, overwrite)
        self._session = Session(
            project, Settings(backend, threads), state, {}, self._messages.append
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    @property
    def status(self) -> dict[str, Any]:
        """What status.json holds: each station's delay, and the counts of its faults."""
        return self._session.status()

    @property
    def needed_since(self) -> str | None:
        """The time from which a restart needs the waveforms again; None before any came."""
        needed_ns = self._session.checkpoint.needed_ns
        return None if needed_ns is None else format_time(needed_ns)

    def push(self, packets: Any) -> list[Message]:
        """Take an ObsPy ``Trace`` or ``Stream``; return the messages that it gives rise to."""
        with self._working() as session:
            session.add(Delivery(packet_segments(packets)))
            session.work()
            session.collect(wait=True)
        return self._take_messages()

    def finish(self) -> list[Message]:
        """Say that the waveforms have ended; return the finals and retractions still due."""
        with self._working() as session:
            self._has_ended = True
            session.finish()
        return self._take_messages()

    def close(self) -> Result:
        """Give the folder up, and return the final events. Open alerts wait for a restart."""
        if self._result is None:
            with recording(self._session.log):
                self._result = self._session.close()
        return self._result

    @contextmanager
    def _working(self) -> Iterator[Session]:
        if self._has_ended or self._result:
            raise GpulocError("this locator is finished or closed. Make a new one.")
        with recording(self._session.log):
            yield self._session

    def _take_messages(self) -> list[Message]:
        messages, self._messages[:] = list(self._messages), []
        return messages


def _require_one_feed(seedlink: str | None, replay: bool, speed: float) -> None:
    if bool(seedlink) == replay:
        raise InputError(
            "live takes its waveforms from exactly one feed.",
            remedy="Give either --seedlink HOST:PORT or --replay.",
        )
    if not (math.isfinite(speed) and speed >= 0):
        raise InputError(f"the speed is {speed:g}.", remedy="Give 0 (unpaced) or more.")
    if seedlink and speed != 1:
        raise InputError("a server sets its own speed.", remedy="Leave --speed out.")


def _path(out: str | PathLike[str] | None) -> Path | None:
    return None if out is None else Path(out).expanduser().absolute()


def _feed(session: Session, seedlink: str | None, speed: float) -> Feed:
    """Open a feed where the session's checkpoint left off."""
    project, at = session.project, session.checkpoint
    if seedlink:
        selectors, is_known = project.config.live.select, at.server == seedlink
        stream = SeedLinkStream(seedlink, project.stations, selectors, is_known)
        return streamed(stream, session.buffer.resume_ns)
    spans_ns = recorded_spans(project, project.channels)
    plan = session.start(project, spans_ns[0][0]).plan
    assert at.needed_ns is not None
    spans_ns = [(max(first, at.needed_ns), last) for first, last in spans_ns]
    return replayed(project, plan, spans_ns, at.alerted_ns, speed)


@contextmanager
def _stop_requests() -> Iterator[threading.Event]:
    """Turn a first Ctrl-C or SIGTERM into a request to stop. A second acts as usual."""
    stop, usual = threading.Event(), ExitStack()

    def request(number: int, frame: object) -> None:
        stop.set()
        usual.close()

    with usual:
        if threading.current_thread() is threading.main_thread():
            for n in (signal.SIGINT, signal.SIGTERM):
                usual.callback(signal.signal, n, signal.signal(n, request) or signal.SIG_DFL)
        yield stop

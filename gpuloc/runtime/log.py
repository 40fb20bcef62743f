"""The warnings and stage times of a piece of work, wherever it runs."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field

logger = logging.getLogger("gpuloc")


@dataclass
class RunLog:
    """What happened during some work. A warning is kept once, however often it is given."""

    warnings: list[str] = field(default_factory=list)
    stages_s: dict[str, float] = field(default_factory=dict)

    def warn(self, message: str) -> None:
        if message not in self.warnings:
            self.warnings.append(message)

    def spend(self, name: str, seconds: float) -> None:
        with _adding:
            self.stages_s[name] = self.stages_s.get(name, 0.0) + seconds


_adding = threading.Lock()
_current: ContextVar[RunLog | None] = ContextVar("log", default=None)
_open: dict[int, RunLog] = {}


def _log() -> RunLog:
    """Return the log of this thread or, in a thread that has none, the newest."""
    return _current.get() or [RunLog(), *_open.values()][-1]


class _Recorder(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _log().warn(record.getMessage())


class _LastResort(logging.Handler):
    """Python prints warnings only when nothing handles them, and recording must not count."""

    def emit(self, record: logging.LogRecord) -> None:
        handlers = logger.handlers + logging.getLogger().handlers
        if logging.lastResort and all(isinstance(h, _Recorder | _LastResort) for h in handlers):
            logging.lastResort.handle(record)


_last_resort = _LastResort(logging.WARNING)
logger.addHandler(_Recorder(logging.WARNING))
logger.addHandler(_last_resort)


def silence() -> None:
    """Stop printing warnings, in a process whose parent prints them."""
    logger.removeHandler(_last_resort)


@contextmanager
def recording(log: RunLog | None = None) -> Iterator[RunLog]:
    """Send warnings and stage times to a log, by default a new one."""
    log = log or RunLog()
    token = _current.set(log)
    _open[id(token)] = log
    try:
        yield log
    finally:
        del _open[id(token)]
        _current.reset(token)


@contextmanager
def stage(name: str) -> Iterator[None]:
    """Add the time spent in a block to a stage. Times in parallel threads and workers add up.

    >>> with recording() as log, stage("stack"):
    ...     pass
    >>> list(log.stages_s)
    ['stack']
    """
    start = time.perf_counter()
    try:
        yield
    finally:
        _log().spend(name, time.perf_counter() - start)


def absorb(other: RunLog, *, announce: bool) -> None:
    """Add the log of a task to the current one; with ``announce``, log its warnings too."""
    log = _log()
    for message in other.warnings:
        if announce and message not in log.warnings:
            logger.warning("%s", message)
        log.warn(message)
    for name, seconds in other.stages_s.items():
        log.spend(name, seconds)

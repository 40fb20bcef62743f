"""The work that is applied to each task, and how it reaches another process."""

import pickle
import threading
import uuid
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

from gpuloc.runtime.log import RunLog, recording

Outcome = tuple[Any, RunLog]

thread_share: ContextVar[int | None] = ContextVar("thread_share", default=None)


def threads_here(threads: int | None) -> int | None:
    """Return the threads asked for or, failing that, those of the Dask worker we are in."""
    return threads or thread_share.get()


@dataclass
class Steps:
    """The steps of a task. Each serves one task at a time, but they may overlap."""

    prepare: Callable[[Any], Any] | None
    compute: Callable[[Any], Any]
    finish: Callable[[Any], Any] | None = None
    _preparing: threading.Lock = field(default_factory=threading.Lock)
    _computing: threading.Lock = field(default_factory=threading.Lock)
    _finishing: threading.Lock = field(default_factory=threading.Lock)
    _in_memory: threading.Semaphore = field(default_factory=lambda: threading.Semaphore(2))
    """However many threads a Dask worker has, it holds one task's waveforms and the next's."""

    def first(self, task: Any) -> Outcome:
        with self._preparing, recording() as log:
            return (self.prepare(task) if self.prepare else task), log

    def second(self, prepared: Any, log: RunLog) -> Outcome:
        with self._computing, recording(log):
            return self.compute(prepared), log

    def third(self, computed: Any, log: RunLog) -> Outcome:
        if self.finish is None:
            return computed, log
        with self._finishing, recording(log):
            return self.finish(computed), log

    def run(self, task: Any) -> Outcome:
        with self._in_memory:
            return self.third(*self.second(*self.first(task)))

    def pack(self) -> "Parcel":
        steps = self.prepare, self.compute, self.finish
        return Parcel(uuid.uuid4().hex, pickle.dumps(steps, protocol=5))


@dataclass(frozen=True)
class Parcel:
    """Steps on their way to other processes, each of which unpacks them once."""

    token: str
    content: bytes = field(repr=False)

    def unpack(self) -> Steps:
        with _unpacking:
            if self.token not in _unpacked:
                _unpacked.clear()  # A killed client leaves its cubes behind.
                _unpacked[self.token] = Steps(*pickle.loads(self.content))
            return _unpacked[self.token]


_unpacking = threading.Lock()
_unpacked: dict[str, Steps] = {}


def discard(token: str) -> None:
    """Free what a parcel has set up in this process."""
    with _unpacking:
        _unpacked.pop(token, None)

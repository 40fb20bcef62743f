"""A list of events that outgrows no memory."""

import os
import pickle
import tempfile
import threading
import weakref
from array import array
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from gpuloc.core.event import Event

HELD_READINGS = 150_000
"""The first events stay in memory, up to so many picks and station magnitudes: some 20 MB."""
_READINGS_AN_EVENT = 100
"""Its own fields take about as much memory as so many picks."""


class Spool(Sequence[Event]):
    """Later events go to a nameless file in a folder, which lasts as long as this object.

    With no folder, all stay in memory.
    """

    def __init__(self, events: Iterable[Event], folder: Path | None) -> None:
        self._held: list[Event] = []
        self._starts, self._times_ns = array("q"), array("q")
        self._file: IO[bytes] | None = None
        self._seeking = threading.Lock()
        room = HELD_READINGS
        for event in events:
            self._times_ns.append(event.time_ns)
            if folder is None or (room := room - _readings(event)) > 0:
                self._held.append(event)
                continue
            if self._file is None:
                self._file = tempfile.TemporaryFile(dir=folder)  # noqa: SIM115
                weakref.finalize(self, self._file.close)
            self._starts.append(self._store(event))

    def by_time(self) -> list[int]:
        """Return the events' numbers in order of their origin times."""
        return np.argsort(self._times_ns, kind="stable").tolist()

    def __len__(self) -> int:
        return len(self._times_ns)

    def __iter__(self) -> Iterator[Event]:
        return (self[number] for number in range(len(self)))

    def __getitem__(self, index: Any) -> Any:
        number = range(len(self))[index]
        if isinstance(number, range):
            return [self[each] for each in number]
        if number < len(self._held):
            return self._held[number]
        assert self._file
        with self._seeking:
            self._file.seek(self._starts[number - len(self._held)])
            return pickle.load(self._file)

    def __setitem__(self, number: int, event: Event) -> None:
        self._times_ns[number] = event.time_ns
        if number < len(self._held):
            self._held[number] = event
        else:
            self._starts[number - len(self._held)] = self._store(event)

    def __reduce__(self) -> tuple[Any, ...]:
        return tuple, (list(self),)

    def _store(self, event: Event) -> int:
        assert self._file
        with self._seeking:
            start = self._file.seek(0, os.SEEK_END)
            pickle.dump(event, self._file, pickle.HIGHEST_PROTOCOL)
            self._file.flush()
        return start


def _readings(event: Event) -> int:
    stations = event.magnitude.stations if event.magnitude else ()
    return _READINGS_AN_EVENT + len(event.picks) + len(stations)

"""Parts come in any order, are stored behind the work, and go on in the order of their tasks."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from typing import Any, Self

import numpy as np

from gpuloc.runtime.files import is_view, save_files
from gpuloc.runtime.folder import Folder
from gpuloc.runtime.log import RunLog, absorb, stage
from gpuloc.runtime.part import Part, StoredParts

_UNWRITTEN = 4
"""Writes that may wait for the disk while the work goes on."""
_VIEWS_A_WRITE = 64


class PartQueue:
    """A context. A part that comes before its turn waits on disk or, with no folder, in memory.

    Views are stored with their part, and reach the outputs in its turn. So an attempt that
    resumes, or shares its tasks otherwise, writes the same file of them.
    """

    def __init__(self, folder: Folder | None, label: str, tasks: Sequence[Any]) -> None:
        self._staged = folder and folder.staged
        self._stored = folder and StoredParts(folder.parts, label, tasks)
        self._is_done = np.zeros(len(tasks), bool)
        self._turn = 0
        self._at_hand: dict[int, Part] = {}
        self._views: dict[str, bytes] = {}
        self._writer = ThreadPoolExecutor(1, thread_name_prefix="write-behind")
        self._writes: deque[Future[None]] = deque()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: object, *details: object) -> None:
        with self._writer:
            if error is None:
                self._save_views()
                self._wait(0)

    def resume(self) -> list[int]:
        """Take up the parts of an earlier attempt, and return the numbers of the other tasks."""
        for number, log in self._stored.earlier() if self._stored else ():
            self._is_done[number] = True
            absorb(log, announce=True)
        return np.flatnonzero(~self._is_done).tolist()

    def put(self, parts: Mapping[int, Part], log: RunLog) -> None:
        """Take the parts of some numbered tasks, and the log of computing them."""
        self._is_done[list(parts)] = True
        if self._stored:
            self._write(self._store, parts, log)
        if not self._stored or self._is_done[self._turn : min(parts)].all():
            self._at_hand |= parts

    def due(self) -> Iterator[Part]:
        """Yield the parts whose turn has come, without their files."""
        while self._turn < len(self._is_done) and self._is_done[self._turn]:
            if not (part := self._at_hand.pop(self._turn, None)):
                assert self._stored
                self._wait(0)
                part = self._stored[self._turn]
            self._turn += 1
            self._views |= _views_of(part)
            if len(self._views) >= _VIEWS_A_WRITE:
                self._save_views()
            yield replace(part, files={})

    def _store(self, parts: Mapping[int, Part], log: RunLog) -> None:
        """Write the other files first: a stored part vouches for them."""
        assert self._staged and self._stored
        for part in parts.values():
            others = {name: content for name, content in part.files.items() if not is_view(name)}
            save_files(self._staged, others)
        self._stored.add({n: replace(p, files=_views_of(p)) for n, p in parts.items()}, log)

    def _save_views(self) -> None:
        if self._staged and self._views:
            self._write(save_files, self._staged, self._views)
        self._views = {}

    def _write(self, write: Callable[..., None], *arguments: object) -> None:
        before = self._writes[-1] if self._writes else None

        def timed() -> None:
            if before:
                before.result()  # After a failed write, the file may end in half a member.
            with stage("write"):
                write(*arguments)

        self._writes.append(self._writer.submit(copy_context().run, timed))
        self._wait(_UNWRITTEN)

    def _wait(self, unwritten: int) -> None:
        while self._writes and (self._writes[0].done() or len(self._writes) > unwritten):
            self._writes.popleft().result()


def _views_of(part: Part) -> dict[str, bytes]:
    return {name: content for name, content in part.files.items() if is_view(name)}

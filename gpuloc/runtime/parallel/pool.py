"""Processes that share this one's tasks, for work that is mostly Python and so defeats threads.

A new process needs a second to start. So the pool is opened before the work is planned, this
process sets to work without waiting for it, and a worker is given tasks only once it is ready.
"""

import logging
import os
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Self

from gpuloc.backends.choice import share_gpu
from gpuloc.runtime.parallel.local import Outcomes, keep_parcel, run_in_process, start_process
from gpuloc.runtime.parallel.worker import Outcome, Steps

logger = logging.getLogger(__name__)

_QUEUED = 2
"""Tasks that a worker is sent ahead: it gets no more while this process is at one of its own."""
_CONTEXT_BYTES = 1e9
"""What a process takes of a GPU's memory beside its delays: the driver's share, and its rows."""
_MOST_ON_A_GPU = 8
"""Workers. The more contexts there are, the longer each waits for its turn."""


@dataclass
class _Member:
    executor: Any
    ready: Future[None]
    waiting: deque[int] = field(default_factory=deque)
    running: dict[Future[Outcome], int] = field(default_factory=dict)


class Pool:
    """A context with some workers, which import ``modules`` until they are given work."""

    def __init__(self, workers: int, modules: Sequence[str] = ()) -> None:
        self._members: list[_Member] = []
        self._gpu_room: int | None = None
        if workers > 0:
            import multiprocessing

            import loky

            # A daemon, such as a worker of the user's own pool, may have no children.
            for _ in range(0 if multiprocessing.current_process().daemon else workers):
                executor = loky.ProcessPoolExecutor(
                    1, initializer=start_process, initargs=(os.getpid(),)
                )
                self._members.append(_Member(executor, executor.submit(_import, modules)))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.shrink(0)

    def __len__(self) -> int:
        return len(self._members)

    def shrink(self, workers: int) -> None:
        """End all but so many workers."""
        while len(self._members) > workers:
            self._members.pop().executor.shutdown(kill_workers=True)

    def share_gpu(self, stack_bytes: float, device_bytes: int) -> None:
        """Let as many workers use the job's GPU as its memory holds. The others use the CPU.

        Each has a context and delays of its own, and the driver takes their launches in turn.
        """
        fitting = int((device_bytes - stack_bytes) // (_CONTEXT_BYTES + stack_bytes))
        self._gpu_room = max(0, min(fitting, _MOST_ON_A_GPU))

    def share(self, steps: Steps, tasks: Sequence[Any]) -> Outcomes:
        """Yield each task's outcome, from here or from a worker.

        Each process has a run of consecutive tasks, which mostly read the same files. One that
        has finished takes over the later half of the longest run.
        """
        own, members, parcel = deque(range(len(tasks))), list(self._members), steps.pack()
        runs = [own, *(member.waiting for member in members)]
        for number, member in enumerate(members):
            if self._gpu_room is not None:
                _submit(member, share_gpu, number < self._gpu_room)
            member.ready = _submit(member, keep_parcel, parcel)
        while any(runs) or any(member.running for member in members):
            for member in members[:]:
                try:
                    for future in [future for future in member.running if future.done()]:
                        outcome = future.result()
                        yield member.running.pop(future), outcome
                    if member.ready.done():
                        member.ready.result()
                        _feed(member, runs, tasks)
                except BrokenExecutor:
                    logger.warning("a worker process died, so its tasks are done by the others.")
                    own += member.running.values()
                    members.remove(member)
            if _refill(own, runs):
                index = own.popleft()
                yield index, steps.run(tasks[index])
            else:
                wait([f for member in members for f in member.running], None, FIRST_COMPLETED)


def _feed(member: _Member, runs: Sequence[deque[int]], tasks: Sequence[Any]) -> None:
    while len(member.running) < min(_QUEUED, sum(map(len, runs))) and _refill(member.waiting, runs):
        index = member.waiting.popleft()
        member.running[_submit(member, run_in_process, tasks[index])] = index


def _refill(run: deque[int], runs: Sequence[deque[int]]) -> bool:
    """Give an empty run the later half of the longest. Tell whether it has a task."""
    if not run:
        longest = max(runs, key=len)
        run.extendleft([longest.pop() for _ in range((len(longest) + 1) // 2)])
    return bool(run)


def _submit(member: _Member, function: Callable[[Any], Any], argument: Any) -> Future[Any]:
    """Return a future, which holds the error if the worker is dead already."""
    try:
        return member.executor.submit(function, argument)
    except BrokenExecutor as error:
        failed = Future[Any]()
        failed.set_exception(error)
        return failed


def _import(modules: Sequence[str]) -> None:
    for name in modules:
        import_module(name)

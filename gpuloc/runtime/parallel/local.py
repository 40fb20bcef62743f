"""Tasks on this machine."""

import gc
import os
import signal
import threading
import time
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ThreadPoolExecutor, wait
from itertools import islice
from typing import Any

from gpuloc.core.errors import GpulocError
from gpuloc.runtime.log import silence
from gpuloc.runtime.parallel.worker import Outcome, Parcel, Steps

Outcomes = Generator[tuple[int, Outcome], None, None]


def in_turn(steps: Steps, tasks: Sequence[Any]) -> Outcomes:
    """Compute each task while one thread prepares the next, and another finishes the last."""
    if steps.finish is None:
        yield from _computed(steps, tasks)
        return
    behind: list[tuple[int, Future[Outcome]]] = []
    with ThreadPoolExecutor(1, thread_name_prefix="finish") as finisher:
        try:
            for index, outcome in _computed(steps, tasks):
                behind.append((index, finisher.submit(steps.third, *outcome)))
                del outcome
                if len(behind) > 1:
                    yield _awaited(*behind.pop(0))
        except (Exception, KeyboardInterrupt):
            # What has been computed is still wanted, for the run to resume from.
            yield from (_awaited(*each) for each in behind if not each[1].exception())
            raise
        yield _awaited(*behind.pop())


def _awaited(index: int, future: Future[Outcome]) -> tuple[int, Outcome]:
    return index, future.result()


def _computed(steps: Steps, tasks: Sequence[Any]) -> Outcomes:
    if steps.prepare is None:
        yield from enumerate(steps.second(*steps.first(task)) for task in tasks)
        return
    with ThreadPoolExecutor(1, thread_name_prefix="read-ahead") as reader:
        ahead = reader.submit(steps.first, tasks[0])
        for index in range(len(tasks)):
            prepared = ahead.result()
            if index + 1 < len(tasks):
                ahead = reader.submit(steps.first, tasks[index + 1])
            yield index, steps.second(*prepared)
            del prepared


def in_pool(steps: Steps, tasks: Sequence[Any], processes: int) -> Outcomes:
    """Share tasks among new processes, with few results waiting in memory at a time."""
    import loky  # Unlike multiprocessing, it neither forks threads nor reruns the user's script.

    pool = loky.ProcessPoolExecutor(
        processes, initializer=start_process, initargs=(os.getpid(), steps.pack())
    )
    waiting = enumerate(tasks)
    running: dict[Future[Outcome], int] = {}
    try:
        while True:
            for index, task in islice(waiting, processes + 1 - len(running)):
                running[pool.submit(run_in_process, task)] = index
            if not running:
                return
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                yield running.pop(future), future.result()
    except BrokenExecutor as error:
        raise GpulocError(
            "a worker process died, probably for lack of memory. Try fewer --threads."
        ) from error
    finally:
        pool.shutdown(kill_workers=bool(running))


_parcels: list[Parcel] = []


def start_process(parent: int, parcel: Parcel | None = None) -> None:
    gc.set_threshold(50_000)  # Imports make many objects, and no garbage.
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The parent ends the pool on Ctrl-C.
    silence()
    threading.Thread(target=_exit_when_orphaned, args=(parent,), daemon=True).start()
    if parcel:
        _parcels.append(parcel)


def keep_parcel(parcel: Parcel) -> None:
    """Unpack the steps that `run_in_process` applies from now on."""
    parcel.unpack()
    _parcels[:] = [parcel]
    gc.freeze()  # loky collects garbage every second, which need not search the libraries.


def _exit_when_orphaned(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def run_in_process(task: Any) -> Outcome:
    return _parcels[0].unpack().run(task)

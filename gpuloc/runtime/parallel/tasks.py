"""The choice of where tasks run."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from typing import Any, TypeVar

from gpuloc.runtime.log import RunLog, absorb
from gpuloc.runtime.parallel.cluster import on_cluster
from gpuloc.runtime.parallel.local import in_pool, in_turn
from gpuloc.runtime.parallel.pool import Pool
from gpuloc.runtime.parallel.worker import Steps
from gpuloc.runtime.progress import progress

Value = TypeVar("Value")


def run_tasks(
    compute: Callable[[Any], Value],
    tasks: Sequence[Any],
    *,
    label: str,
    prepare: Callable[[Any], Any] | None = None,
    finish: Callable[[Any], Any] | None = None,
    scheduler: str | None = None,
    processes: int = 1,
    pool: Pool | None = None,
    logs: dict[int, RunLog] | None = None,
    sizes: Sequence[int] | None = None,
) -> Iterator[tuple[int, Value]]:
    """Yield the index of each task and ``compute(prepare(task))``, in the order they finish.

    ``prepare`` runs one task ahead, in a thread. ``finish`` is applied to each result, one task
    behind, in another. With a Dask ``scheduler``, several ``processes`` or a ``pool`` that has
    workers, the functions are pickled together and unpickled once in each process, so methods of
    one `Worker` share what it sets up. Warnings and stage times come back, and each task's own
    are also put in ``logs``. Progress counts each task as its entry in ``sizes``, or as one.

    >>> list(run_tasks(abs, [-2, 3], label="Rectifying"))
    [(0, 2), (1, 3)]
    """
    if not tasks:
        return
    sizes = sizes or [1] * len(tasks)
    steps = Steps(prepare, compute, finish)
    processes = min(processes, len(tasks))
    if scheduler:
        outcomes = on_cluster(steps, tasks, scheduler)
    elif pool:
        outcomes = pool.share(steps, tasks)
    elif processes > 1:
        outcomes = in_pool(steps, tasks, processes)
    else:
        outcomes = in_turn(steps, tasks)
    with closing(outcomes), progress(label, sum(sizes)) as advance:
        for index, (result, log) in outcomes:
            absorb(log, announce=bool(scheduler or pool) or processes > 1)
            for _ in range(sizes[index]):
                advance()
            if logs is not None:
                logs[index] = log
            yield index, result

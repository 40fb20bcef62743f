"""Tasks on a Dask cluster."""

import logging
from collections.abc import Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from pathlib import Path
from typing import Any

from gpuloc.core.errors import GpulocError, InputError, require
from gpuloc.workflows.parallel.local import Outcomes
from gpuloc.workflows.parallel.worker import Outcome, Parcel, Steps, discard, thread_share

logger = logging.getLogger(__name__)

CONNECT_TIMEOUT_S = 10.0
_RESUME = "Run the same command again to go on from the finished parts."


def on_cluster(steps: Steps, tasks: Sequence[Any], scheduler: str) -> Outcomes:
    """Share tasks among a scheduler's workers. Those of a lost worker go to the others."""
    distributed = require("distributed", "cluster")
    parcel = steps.pack()
    with _connect(scheduler) as client:
        if not client.nthreads():
            logger.info("Waiting for a worker to join %s.", scheduler)
        # The result of a task, unlike scattered data, is made again when its worker dies.
        sent = client.submit(Parcel, parcel.token, parcel.content, key=f"steps-{parcel.token}")
        keys = [(f"gpuloc-{parcel.token}", index) for index in range(len(tasks))]
        futures = client.map(_run_on_worker, [_Sealed(t) for t in tasks], key=keys, parcel=sent)
        try:
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.key[1], future.result()
                future.release()
        except distributed.KilledWorker as error:
            raise GpulocError(
                "one task killed every Dask worker that tried it, probably for lack of memory. "
                f"Give the workers more, or set --memory. {_RESUME}"
            ) from error
        except CancelledError as error:
            raise GpulocError(f"the Dask scheduler at {scheduler} was lost. {_RESUME}") from error
        with suppress(OSError):
            client.run(discard, parcel.token, on_error="ignore")


def _connect(scheduler: str) -> Any:
    """Return a client of a scheduler, given its address or the JSON file that it wrote."""
    distributed = require("distributed", "cluster")
    is_file = scheduler.endswith(".json")
    if is_file and not Path(scheduler).is_file():
        raise InputError(
            "no such scheduler file.",
            file=scheduler,
            remedy=f"Start one with: dask scheduler --scheduler-file {scheduler}",
        )
    try:
        return distributed.Client(
            address=None if is_file else scheduler,
            scheduler_file=scheduler if is_file else None,
            timeout=CONNECT_TIMEOUT_S,
            set_as_default=False,
        )
    except (OSError, ValueError) as error:
        raise InputError(
            f"no Dask scheduler answers at {scheduler}.",
            remedy="Start one with `dask scheduler`, and give the address that it prints.",
        ) from error


class _Sealed:
    """A task that Dask will not look into, as it does into tuples, lists and dataclasses."""

    def __init__(self, task: Any) -> None:
        self.task = task


def _run_on_worker(sealed: _Sealed, parcel: Parcel) -> Outcome:
    import distributed

    thread_share.set(distributed.get_worker().state.nthreads)
    return parcel.unpack().run(sealed.task)

"""Tasks on a Dask cluster."""

import logging
import os
import platform
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

from gpuloc.core.errors import GpulocError, InputError, require
from gpuloc.runtime.parallel.local import Outcomes
from gpuloc.runtime.parallel.worker import Outcome, Parcel, Steps, discard, thread_share

logger = logging.getLogger(__name__)

CONNECT_TIMEOUT_S = 10.0
_RESUME = "Run the same command again to go on from the finished parts."
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


def on_cluster(steps: Steps, tasks: Sequence[Any], scheduler: str) -> Outcomes:
    """Share tasks among a scheduler's workers. Those of a lost worker go to the others."""
    distributed = require("distributed", "cluster")
    parcel = steps.pack()
    with _client(scheduler) as client:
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
        with suppress(OSError):
            client.run(discard, parcel.token, on_error="ignore")


@contextmanager
def _client(scheduler: str) -> Iterator[Any]:
    """Yield a client. Whichever call the loss of its scheduler breaks, the error is the same."""
    from distributed.comm import CommClosedError

    logging.getLogger("distributed.client").addFilter(_is_not_cancellation)
    with _connect(scheduler) as client:
        try:
            yield client
        except Exception as error:
            is_broken = isinstance(error, CancelledError | CommClosedError)
            if client.status == "running" and not is_broken:
                raise
            raise GpulocError(f"the Dask scheduler at {scheduler} was lost. {_RESUME}") from error


def _is_not_cancellation(record: logging.LogRecord) -> bool:
    """Drop the traceback that a client logs when it is closed while trying to reconnect."""
    import asyncio

    return not (record.exc_info and record.exc_info[0] is asyncio.CancelledError)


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

    _keep_freed_memory()
    thread_share.set(distributed.get_worker().state.nthreads)
    return parcel.unpack().run(sealed.task)


@cache
def _keep_freed_memory() -> None:
    """Let malloc keep up to 64 MB of freed memory, as it comes to do in any other process.

    Dask sets ``MALLOC_TRIM_THRESHOLD_`` for its workers. Every array over 128 kB is then mapped
    and faulted in afresh, which makes a scan a fifth slower.
    """
    if "MALLOC_TRIM_THRESHOLD_" in os.environ and platform.libc_ver()[0] == "glibc":
        import ctypes

        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        mallopt(_M_TRIM_THRESHOLD, 64 << 20)

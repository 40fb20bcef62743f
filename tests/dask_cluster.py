"""A Dask cluster of real worker processes on loopback."""

import os
from contextlib import contextmanager
from pathlib import Path

import pytest


@contextmanager
def dask_cluster(n_workers=2):
    """Yield the address of a scheduler whose killed workers are replaced."""
    distributed = pytest.importorskip("distributed")
    path = os.pathsep.join([str(Path(__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    with distributed.LocalCluster(
        n_workers=n_workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        worker_dashboard_address="127.0.0.1:0",
        env={"PYTHONPATH": path},
        silence_logs=50,
    ) as cluster:
        yield cluster.scheduler_address

"""Worker processes beside a GPU."""

import os
import time

import pytest

from gpuloc.backends import open_backend
from gpuloc.runtime.parallel import Pool, run_tasks


def backend_of_a_worker(parent):
    """The process that shares the tasks dawdles, so that some are left for a worker."""
    if os.getpid() != parent:
        return open_backend("cuda", 1).name
    time.sleep(0.05)
    return None


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sees_gpu", "device_bytes", "expected"),
    [(True, 4e9, "cuda"), (True, 1e9, "cpu"), (False, 4e9, "cpu")],
    ids=["room", "no room", "refused"],
)
def test_a_worker_uses_the_gpu_if_it_can(machine, sees_gpu, device_bytes, expected):
    with Pool(1, ["tests.cuda.in_worker"] if sees_gpu else []) as pool:
        pool.share_gpu(1e8, device_bytes)
        tasks = [os.getpid()] * 4000
        outcomes = run_tasks(backend_of_a_worker, tasks, label="Asking", pool=pool)
        assert next(name for _, name in outcomes if name) == expected

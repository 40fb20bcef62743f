"""Lists of tasks, run in this process, in a pool of processes or on a Dask cluster."""

from gpuloc.core.worker import Worker
from gpuloc.runtime.parallel.tasks import run_tasks
from gpuloc.runtime.parallel.worker import threads_here

__all__ = ["Worker", "run_tasks", "threads_here"]

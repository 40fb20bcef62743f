"""Lists of tasks, run in this process, in a pool of processes or on a Dask cluster."""

from gpuloc.core.worker import Worker
from gpuloc.runtime.parallel.pool import Pool
from gpuloc.runtime.parallel.tasks import run_tasks
from gpuloc.runtime.parallel.worker import threads_here

__all__ = ["Pool", "Worker", "run_tasks", "threads_here"]

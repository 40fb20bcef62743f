import logging
import os
import signal
import time
from dataclasses import dataclass
from pathlib import Path

import pytest

from gpuloc import InputError
from gpuloc.runtime.log import recording
from gpuloc.runtime.parallel import Pool, run_tasks


@dataclass
class Squarer:
    """The parent dawdles until a worker has begun, so that both take part."""

    parent: int
    begun: Path
    fault: str = ""

    def __call__(self, number):
        if os.getpid() != self.parent:
            self.begun.touch()
            logging.getLogger("gpuloc.test").warning("from a worker")
            if self.fault == "killed":
                os.kill(os.getpid(), signal.SIGKILL)
            if self.fault:
                raise InputError(self.fault)
        time.sleep(0.002 if self.begun.exists() else 0.5)
        return number**2, os.getpid()


def share(folder, fault=""):
    with Pool(1) as pool, recording() as log:
        work = Squarer(os.getpid(), folder / "begun", fault)
        done = list(run_tasks(work, range(200), label="", pool=pool))
    assert sorted((index, square) for index, (square, _) in done) == [
        (n, n * n) for n in range(200)
    ]
    return {process for _, (_, process) in done}, log.warnings


def test_each_task_is_done_once_and_the_worker_is_ended(tmp_path):
    processes, warnings = share(tmp_path)
    (worker,) = processes - {os.getpid()}
    assert len(processes) == 2 and warnings == ["from a worker"]
    with pytest.raises(ProcessLookupError):
        os.kill(worker, 0)


def test_the_tasks_of_a_dead_worker_are_taken_over(tmp_path):
    processes, warnings = share(tmp_path, "killed")
    assert processes == {os.getpid()} and "a worker process died" in warnings[0]


def test_an_error_in_a_worker_keeps_its_type(tmp_path):
    with pytest.raises(InputError, match="bad input"):
        share(tmp_path, "bad input")


def test_short_work_does_not_wait_for_a_worker_to_start():
    with Pool(1, ["scipy.signal"]) as pool:
        done = dict(run_tasks(_process, range(3), label="", pool=pool))
    assert set(done.values()) == {os.getpid()}


def _process(_):
    return os.getpid()

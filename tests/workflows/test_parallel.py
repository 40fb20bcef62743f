import logging
import os
import signal
import socket
import threading
import time
import uuid
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import pytest

from gpuloc import GpulocError, InputError
from gpuloc.workflows.journal import recording, stage
from gpuloc.workflows.parallel import Worker, cluster, run_tasks, threads_here
from gpuloc.workflows.progress import showing
from tests.dask_cluster import dask_cluster

logger = logging.getLogger("gpuloc.test")


@dataclass
class Squarer(Worker):
    fuse: Path | None = None
    """While this file exists, task 3 kills its process and removes it."""

    @cached_property
    def upload(self):
        return uuid.uuid4().hex, threading.Lock()  # A lock cannot be pickled.

    def read(self, task):
        logger.warning("read %s", task % 2)
        return task + 1

    def square(self, number):
        if number < 0:
            raise InputError("negative.", file="a.csv")
        if number == 3 and self.fuse and self.fuse.exists():
            self.fuse.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
        with stage("square"):
            time.sleep(0.02)
        return number**2, os.getpid(), self.upload[0], threads_here(None)


@pytest.fixture(scope="module")
def scheduler():
    with dask_cluster() as address:
        yield address


@pytest.fixture(params=["here", "pool", "dask"])
def where(request):
    if request.param == "dask":
        return {"scheduler": request.getfixturevalue("scheduler")}
    return {"processes": 2 if request.param == "pool" else 1}


def test_results_warnings_times_and_progress_come_back(where, caplog):
    steps = []

    @contextmanager
    def display(label, total):
        yield lambda: steps.append((label, total))

    worker = Squarer()
    assert worker.upload
    with recording() as journal, showing(display):
        tasks = run_tasks(worker.square, range(12), label="Squaring", prepare=worker.read, **where)
        results = dict(tasks)
    assert [results[index][0] for index in range(12)] == [n**2 for n in range(1, 13)]
    assert sorted(journal.warnings) == sorted(set(caplog.messages) & {"read 0", "read 1"})
    assert len(journal.warnings) == 2
    assert journal.stages_s["square"] >= 12 * 0.02
    assert steps == [("Squaring", 12)] * 12
    _, processes, uploads, threads = map(set, zip(*results.values(), strict=True))
    assert len(uploads) == len(processes)
    assert (os.getpid() in processes) == (where == {"processes": 1})
    assert threads == ({1} if "scheduler" in where else {None})


def test_an_error_keeps_its_type_and_message(where):
    with pytest.raises(InputError, match=r"^a.csv: negative.$"):
        list(run_tasks(Squarer().square, [1, -1, 2], label="", **where))


def test_the_next_task_is_read_while_one_computes():
    read = [threading.Event() for _ in range(5)]

    def prepare(task):
        read[task].set()
        return task

    def compute(task):
        return read[task + 1].wait(30) and not read[task + 2].is_set()

    tasks = run_tasks(compute, range(4), label="", prepare=prepare)
    assert [next(tasks) for _ in range(3)] == [(0, True), (1, True), (2, True)]
    tasks.close()


@pytest.mark.slow
def test_jobs_give_the_same_results_on_dask_with_a_worker_killed(scheduler, tmp_path):
    # Every worker process imports this module, so what is slow to import stays in here.
    import distributed

    from gpuloc import locate, scan
    from gpuloc.workflows.record import read_record
    from tests.small_project import TIMES_S, contents, write_project

    project = write_project(tmp_path)
    catalog = project / "catalog.csv"
    with distributed.Client(scheduler, set_as_default=False) as client:
        victims = [min(client.run(os.getpid).values())]

    def kill():
        while victims:
            os.kill(victims.pop(), signal.SIGKILL)

    for name, job in {"locate": partial(locate, catalog=catalog), "scan": scan}.items():
        here = job(project, out=project / f"{name}-here", figures=False)
        with showing(lambda label, total: nullcontext(kill)):
            there = job(project, out=project / name, figures=False, scheduler=scheduler)
        assert len(there.events) == len(TIMES_S)
        assert contents(there.folder, ["run.json"]) == contents(here.folder, ["run.json"])
        assert "stack" in read_record(there.folder).stages_s
        assert not victims


def test_a_killed_pool_process_is_a_clear_error(tmp_path):
    (tmp_path / "fuse").touch()
    with pytest.raises(GpulocError, match="a worker process died"):
        list(run_tasks(Squarer(tmp_path / "fuse").square, range(8), label="", processes=2))


def test_an_unreachable_scheduler_is_bad_input(monkeypatch, tmp_path):
    pytest.importorskip("distributed")
    monkeypatch.setattr(cluster, "CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match=f"no Dask scheduler answers at {address}"):
            list(run_tasks(abs, [1], label="", scheduler=address))
    with pytest.raises(InputError, match="no such scheduler file"):
        list(run_tasks(abs, [1], label="", scheduler=str(tmp_path / "scheduler.json")))

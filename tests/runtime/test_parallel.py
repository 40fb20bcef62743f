import logging
import os
import platform
import resource
import signal
import socket
import subprocess
import sys
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import pytest

import gpuloc
from gpuloc import GpulocError, InputError
from gpuloc.runtime.log import recording, stage
from gpuloc.runtime.parallel import Worker, cluster, run_tasks, threads_here
from gpuloc.runtime.parallel.worker import Steps
from gpuloc.runtime.progress import showing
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
    with recording() as log, showing(display):
        tasks = run_tasks(worker.square, range(12), label="Squaring", prepare=worker.read, **where)
        results = dict(tasks)
    assert [results[index][0] for index in range(12)] == [n**2 for n in range(1, 13)]
    assert sorted(log.warnings) == sorted(set(caplog.messages) & {"read 0", "read 1"})
    assert len(log.warnings) == 2
    assert log.stages_s["square"] >= 12 * 0.02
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


def test_a_task_is_finished_while_the_next_computes():
    computed = [threading.Event() for _ in range(4)]

    def compute(task):
        computed[task].set()
        return task

    def finish(task):
        return task == 3 or computed[task + 1].wait(30)

    assert list(run_tasks(compute, range(4), label="", finish=finish)) == [
        (task, True) for task in range(4)
    ]


def test_every_way_of_running_finishes_its_tasks(where):
    tasks = run_tasks(abs, [-1, -2, -3], label="", prepare=float, finish=str, **where)
    assert dict(tasks) == {0: "1.0", 1: "2.0", 2: "3.0"}


@pytest.mark.parametrize("step", ["compute", "finish"])
def test_the_tasks_before_a_failure_are_finished_and_given(step):
    steps, given = {"compute": abs, "finish": abs, step: lambda task: 6 // task}, {}
    with pytest.raises(ZeroDivisionError):
        given.update(run_tasks(tasks=[1, 2, 0], label="", **steps))
    assert given == {0: 6, 1: 3}


def test_the_threads_of_a_worker_read_only_one_task_ahead():
    read, ahead = [], []

    def compute(task):
        time.sleep(0.02)
        ahead.append(len(read) - len(ahead) - 1)

    with ThreadPoolExecutor(6) as threads:
        list(threads.map(Steps(read.append, compute).run, range(6)))
    assert max(ahead) <= 1


def page_faults(rounds):
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    for _ in range(rounds):
        bytearray(1_000_000)
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's malloc is set")
def test_a_dask_worker_uses_freed_memory_again(scheduler):
    ((_, faults),) = run_tasks(page_faults, [100], label="", scheduler=scheduler)
    assert faults < 5000  # Fresh memory each time takes 24,500.


@pytest.mark.slow
def test_jobs_give_the_same_results_on_dask_with_a_worker_killed(scheduler, tmp_path):
    # Every worker process imports this module, so what is slow to import stays in here.
    import distributed

    from gpuloc.runtime.manifest import read_record
    from tests.small_project import TIMES_S, contents, write_project

    project = write_project(tmp_path)
    catalog = project / "catalog.csv"
    with distributed.Client(scheduler, set_as_default=False) as client:
        victims = [min(client.run(os.getpid).values())]

    def kill():
        while victims:
            os.kill(victims.pop(), signal.SIGKILL)

    jobs = {"locate": partial(gpuloc.locate, catalog=catalog), "scan": gpuloc.scan}
    for name, job in jobs.items():
        here = job(project, out=project / f"{name}-here", figures=False)
        with showing(lambda label, total: nullcontext(kill)):
            there = job(project, out=project / name, figures=False, scheduler=scheduler)
        assert len(there.events) == len(TIMES_S)
        assert contents(there.folder, ["run.json"]) == contents(here.folder, ["run.json"])
        assert "stack" in read_record(there.folder).stages_s
        assert not victims


@pytest.mark.slow
def test_a_lost_scheduler_is_one_message_and_loses_nothing(tmp_path):
    from tests.small_project import contents, write_project

    pytest.importorskip("distributed")
    project, file, out = write_project(tmp_path), tmp_path / "scheduler.json", tmp_path / "out"
    dask = sys.executable, "-m", "dask"
    local = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
    servers = [
        subprocess.Popen([*dask, *role, *local, "--scheduler-file", file])
        for role in (["scheduler", "--port=0"], ["worker", "--no-nanny", "--nthreads=1"])
    ]
    catalog = project / "catalog.csv"
    job = [sys.executable, "-m", "gpuloc", "locate", project, "--catalog", catalog, "--no-figures"]
    try:
        wait_for(lambda: file.is_file() or servers[0].poll() is not None)
        client = subprocess.Popen(
            [*job, "--out", out, "--scheduler", file], stderr=subprocess.PIPE, text=True
        )
        wait_for(lambda: any(out.glob("*/parts/[!.]*")) or client.poll() is not None)
    finally:
        for server in servers:
            server.kill()
            server.wait()
    messages = client.communicate(timeout=120)[1]
    assert client.returncode == 1
    assert f"Error: the Dask scheduler at {file} was lost" in messages
    assert "Traceback" not in messages

    resumed = subprocess.run([*job, "--out", out], capture_output=True, text=True)
    assert "resuming with" in resumed.stderr
    whole = gpuloc.locate(project, catalog, out=tmp_path / "whole", figures=False)
    assert contents(out, ["run.json"]) == contents(whole.folder, ["run.json"])


def wait_for(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_a_scheduler_lost_before_any_task_is_the_same_message(scheduler, monkeypatch):
    def connect(address, real=cluster._connect):
        client = real(address)
        client.close()  # As it does itself, when it cannot connect again.
        return client

    monkeypatch.setattr(cluster, "_connect", connect)
    with pytest.raises(GpulocError, match="was lost"):
        list(run_tasks(abs, [1], label="", scheduler=scheduler))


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

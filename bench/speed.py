"""Whole jobs against the first release, and weighted against plain sums.

python -m bench speed [quiet] [long] [many] [dense] [batch] [peer] [weights] [cuda]

Each job is one process on two threads, with its tables built and no figures. All but ``peer`` are
synthetic. An event counts as found within 2 km and 0.5 s, or 100 m and 0.1 s in ``dense``.
"""

import compileall
import csv
import json
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from bench import dense as dense_array
from bench import jobs
from bench.harness import (
    ROOT,
    Figure,
    Usage,
    best_time,
    measure,
    run_parts,
    score_against,
    write_sequence,
)
from bench.kernel import RATE, SURVEYS, Problem
from bench.peers import released_python
from gpuloc.backends.cpu import CpuBackend
from gpuloc.core.stack import Migration
from gpuloc.core.time import format_time

THREADS = 2
QUIET = 50, 120, 0.67
"""Stations, minutes, and events a minute."""


class Outcome(NamedTuple):
    usage: Usage
    found: int
    """True events."""
    others: int
    """Reported events that are not true ones."""


@dataclass(frozen=True)
class Job:
    """A command on a project whose true events are in its reference.csv."""

    name: str
    project: Path
    words: Sequence[object] = ("scan",)
    radius_km: float = 2.0
    window_s: float = 0.5

    def run(self, python: Path | str = sys.executable) -> Outcome:
        """Return what the job takes in an installation, and what it finds."""
        is_ours = python == sys.executable
        # In isolated mode the release cannot import this checkout.
        program = [python, *([] if is_ours else ["-I"]), "-m", "gpuloc"]
        measure([*program, "tables", self.project / "gpuloc.toml"])
        return self.run_as(program, "new" if is_ours else "old", "cpu")

    def run_as(self, program: Sequence[object], name: str, backend: str) -> Outcome:
        config, out = self.project / "gpuloc.toml", self.project / name
        options = "--out", out, "--threads", THREADS, "--backend", backend, "--no-figures"
        usage = measure([*map(str, (*program, *self.words, config, *options))])
        limits = {"radius_km": self.radius_km, "window_s": self.window_s}
        scores = score_against(self.project / "reference.csv", out / "events.csv", **limits)
        return Outcome(usage, int(scores["found"]), int(scores["reported"] - scores["found"]))

    def against_release(
        self, gain: float, memory: float | None = None, release: Outcome | None = None
    ) -> Iterator[Figure]:
        release, ours = release or self.run(released_python()), self.run()
        name, old, new = self.name, release.usage, ours.usage
        note = f"{new.wall_s:.1f} s against {old.wall_s:.1f} s"
        yield Figure(f"{name}: speed", old.wall_s / new.wall_s, "×", at_least=gain, note=note)
        note = f"{new.peak_mb:.0f} MB against {old.peak_mb:.0f} MB"
        yield Figure(f"{name}: memory", new.peak_mb / old.peak_mb, "×", at_most=memory, note=note)
        yield from _events(name, ours, release)


def _events(name: str, ours: Outcome, release: Outcome) -> Iterator[Figure]:
    yield Figure(f"{name}: true events found", ours.found, at_least=max(1, release.found))
    yield Figure(f"{name}: other events reported", ours.others, note=f"against {release.others}")


def run(arguments: list[str]) -> Iterator[Figure]:
    compileall.compile_dir(ROOT / "gpuloc", quiet=1)  # As an installation does.
    with tempfile.TemporaryDirectory() as folder:
        network = QuietNetwork(Path(folder))
        parts = network.quiet, long, many, dense, batch, jobs.peer, weights, network.cuda
        yield from run_parts(arguments, {part.__name__: part for part in parts})


@dataclass(frozen=True)
class QuietNetwork:
    """The parts that share one record, and the release's scan of it."""

    folder: Path

    @cached_property
    def job(self) -> Job:
        return Job("quiet network", write_sequence(self.folder, *QUIET))

    @cached_property
    def release(self) -> Outcome:
        return self.job.run(released_python())

    def quiet(self, work: Path) -> Iterator[Figure]:
        yield from self.job.against_release(5, memory=1, release=self.release)

    def cuda(self, work: Path) -> Iterator[Figure]:
        """Scan on the GPU that the host simulates, with stand-ins for the heavy kernels."""
        release, report = self.release, work / "costs.json"
        host = sys.executable, "-m", "tests.cuda.host", "--quick", "--report", report, "--"
        # This compiles the kernels, which are then kept.
        measure([*map(str, (*host, "doctor"))])
        ours, costs = self.job.run_as(host, "cuda", "cuda"), json.loads(report.read_text())
        name, host_s, old_s = "simulated GPU", costs["host_cpu_s"], release.usage.cpu_s
        note = f"{host_s:.1f} s against {old_s:.1f} s"
        yield Figure(f"{name}: CPU time outside kernels", host_s / old_s, "×", None, 0.1, note)
        yield from _events(name, ours, release)
        blocks = costs["launches"]["onset_rows"] - 1  # One launch is the check of the GPU.
        for way in ("upload", "download"):
            note = f"in {costs[f'{way}s'] / blocks:.0f} copies; {blocks} blocks"
            size_mb = costs[f"{way}_bytes"] / blocks / 1e6
            yield Figure(f"{name}: {way}s a block", size_mb, "MB", note=note)


def long(work: Path) -> Iterator[Figure]:
    """Scan the quiet network for 2 and for 20 hours. The second takes 1.3 GB of disk."""
    stations, minutes, per_minute = QUIET
    (short, few, _), (whole, found, _) = (
        Job("", write_sequence(work / str(times), stations, times * minutes, per_minute)).run()
        for times in (1, 10)
    )
    note = f"{whole.wall_s:.1f} s against {short.wall_s:.1f} s; {found} and {few} events found"
    name = "quiet network: time of ten times the record"
    yield Figure(name, whole.wall_s / short.wall_s, "×", at_most=11, note=note)


def many(work: Path) -> Iterator[Figure]:
    yield from Job("250 stations", write_sequence(work, 250, 3, 4)).against_release(4)


def dense(work: Path) -> Iterator[Figure]:
    with (work / "reference.csv").open("w", newline="") as file:
        table = csv.writer(file)
        table.writerow(["event_id", "time", "x_m", "y_m", "depth_km"])
        for event in dense_array.write_array(work):
            x_m, y_m, depth_m = event.place.xyz
            table.writerow([event.id, format_time(event.time_ns), x_m, y_m, depth_m / 1000])
    job = Job("dense array", work, ("scan", "--memory", "2GB"), radius_km=0.1, window_s=0.1)
    yield from job.against_release(4)


def batch(work: Path) -> Iterator[Figure]:
    """Locate 240 events from their origin times, cut to the whole second."""
    with (write_sequence(work, 14, 80, 3) / "reference.csv").open() as file:
        rows = [f"{row['event_id']},{row['time'][:19]}Z\n" for row in csv.DictReader(file)]
    (catalog := work / "catalog.csv").write_text("event_id,time\n" + "".join(rows))
    yield from Job("locate", work, ("locate", "--catalog", catalog)).against_release(5)


def weights(work: Path) -> Iterator[Figure]:
    """Time exhaustive sums that are made ready beforehand. Weights fall with the delay."""
    for survey in SURVEYS:
        problem = Problem.of(survey)
        plain = Migration(problem.delays.astype(np.uint16), survey.shape)
        weighted = replace(plain, weights=1 / (1 + problem.delays.astype(np.float32)))
        calls = [
            partial(CpuBackend(THREADS).stack(each).maximum, problem.features, problem.n_samples)
            for each in (plain, weighted)
        ]
        pairs = [[problem.rate(best_time(call, 1)) for call in calls] for _ in range(5)]
        note = "{1:.0f} against {0:.0f} × ".format(*np.median(pairs, axis=0)) + RATE
        ratio = median(rate / plain_rate for plain_rate, rate in pairs)
        name = f"{survey.name}: weighted against plain sums"
        yield Figure(name, ratio, "×", at_least=0.7, note=note)

"""Whole jobs against the last release, and weighted against plain sums.

python -m bench speed [geophones] [quiet] [long] [many] [batch] [peer] [weights]

Each job is one process on two threads, with its tables built and no figures. All but ``peer`` are
synthetic. An event counts as found within 2 km and 0.5 s, or 150 m and 0.1 s in ``geophones``.
"""

import compileall
import csv
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np

from bench import jobs
from bench.harness import (
    ROOT,
    Figure,
    Usage,
    best_time,
    measure,
    run_parts,
    score_against,
    shared_script,
    write_sequence,
)
from bench.kernel import RATE, SURVEYS, Problem
from bench.peers import released_python
from gpuloc.backends.cpu import CpuBackend
from gpuloc.core.stack import Migration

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
        measure([*program_of(python), "tables", self.project / "gpuloc.toml"])
        return self.run_as(program_of(python), "new" if python == sys.executable else "old", "cpu")

    def run_as(self, program: Sequence[object], name: str, backend: str) -> Outcome:
        config, out = self.project / "gpuloc.toml", self.project / name
        options = "--out", out, "--threads", THREADS, "--backend", backend, "--no-figures"
        usage = measure([*map(str, (*program, *self.words, config, *options))])
        limits = {"radius_km": self.radius_km, "window_s": self.window_s}
        scores = score_against(self.project / "reference.csv", out / "events.csv", **limits)
        return Outcome(usage, int(scores["found"]), int(scores["reported"] - scores["found"]))

    def against_release(self, gain: float, memory: float | None = None) -> Iterator[Figure]:
        release, ours = self.run(released_python()), self.run()
        yield from compared(self.name, ours.usage, release.usage, gain, memory)
        yield from _events(self.name, ours, release)


def program_of(python: Path | str) -> list[Path | str]:
    """Return gpuloc's command. In isolated mode a release cannot import this checkout."""
    return [python, *([] if python == sys.executable else ["-I"]), "-m", "gpuloc"]


def compared(
    name: str, new: Usage, old: Usage, gain: float, memory: float | None = None
) -> Iterator[Figure]:
    note = f"{new.wall_s:.1f} s against {old.wall_s:.1f} s"
    yield Figure(f"{name}: speed", old.wall_s / new.wall_s, "×", at_least=gain, note=note)
    note = f"{new.peak_mb:.0f} MB against {old.peak_mb:.0f} MB"
    yield Figure(f"{name}: memory", new.peak_mb / old.peak_mb, "×", at_most=memory, note=note)


def _events(name: str, ours: Outcome, release: Outcome) -> Iterator[Figure]:
    yield Figure(f"{name}: true events found", ours.found, at_least=max(1, release.found))
    yield Figure(f"{name}: other events reported", ours.others, note=f"against {release.others}")


def run(arguments: list[str]) -> Iterator[Figure]:
    compileall.compile_dir(ROOT / "gpuloc", quiet=1)  # As an installation does.
    parts = geophones, quiet, long, many, batch, jobs.peer, weights
    yield from run_parts(arguments, {part.__name__: part for part in parts})


def geophone_job(folder: Path, stations: int = 3000) -> Job:
    """Write 70 s of vertical geophones over 12 events."""
    shared_script("dense_array").write(folder, stations, [2, 4], 6, 0, 1, 0, 0)
    return Job(f"{stations:,} geophones", folder, radius_km=0.15, window_s=0.1)


def quiet_job(folder: Path) -> Job:
    return Job("quiet network", write_sequence(folder, *QUIET))


def batch_job(folder: Path) -> Job:
    """Write 1,000 events, and a catalogue of their origin times, cut to the whole second."""
    with (write_sequence(folder, 14, 1000 / 3, 3) / "reference.csv").open() as file:
        rows = [f"{row['event_id']},{row['time'][:19]}Z\n" for row in csv.DictReader(file)]
    (catalog := folder / "catalog.csv").write_text("event_id,time\n" + "".join(rows))
    return Job(f"locate, {len(rows):,} events", folder, ("locate", "--catalog", catalog))


def geophones(work: Path) -> Iterator[Figure]:
    """Scan 3,000 geophones and make the report, and scan a tenth as many."""
    job, few = geophone_job(work / "all"), geophone_job(work / "tenth", 300)
    release, ours = job.run(released_python()), job.run()
    yield from compared(job.name, ours.usage, release.usage, 5, memory=0.5)
    yield from _events(job.name, ours, release)
    old, new = (
        measure([*program_of(python), "report", job.project / name])
        for python, name in ((released_python(), "old"), (sys.executable, "new"))
    )
    yield from compared(f"{job.name}, report", new, old, 5, memory=0.5)
    tenth_s, name = few.run().usage.wall_s, "geophones: time of ten times the channels"
    yield Figure(name, ours.usage.wall_s / tenth_s, "×", at_most=11, note=f"{tenth_s:.1f} s")


def quiet(work: Path) -> Iterator[Figure]:
    yield from quiet_job(work).against_release(2, memory=1)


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
    yield from Job("250 stations", write_sequence(work, 250, 3, 4)).against_release(1)


def batch(work: Path) -> Iterator[Figure]:
    yield from batch_job(work).against_release(4)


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

"""What benchmarks share: figures and their targets, real data, and timing."""

import importlib.util
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from types import ModuleType

from gpuloc.core.errors import GpulocError, InputError

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"


@dataclass(frozen=True)
class Figure:
    """A measurement. With neither limit it is only reported."""

    name: str
    value: float
    unit: str = ""
    at_least: float | None = None
    at_most: float | None = None
    note: str = ""

    @property
    def target(self) -> str:
        limits = (("≥", self.at_least), ("≤", self.at_most))
        return ", ".join(f"{sign} {limit:g}" for sign, limit in limits if limit is not None)

    @property
    def holds(self) -> bool:
        """Tell whether the value is within its limits, which NaN never is."""
        high_enough = self.at_least is None or self.value >= self.at_least
        return high_enough and (self.at_most is None or self.value <= self.at_most)


@dataclass(frozen=True)
class Usage:
    """What a process took."""

    wall_s: float
    peak_mb: float
    cpu_s: float


def chosen(names: Sequence[str], known: Collection[str]) -> list[str]:
    """Return the parts of a benchmark that are named, or all if none is."""
    if unknown := set(names) - set(known):
        raise InputError(f"there is no part {min(unknown)}.", remedy=f"Use {', '.join(known)}.")
    return list(names or known)


def run_parts(
    names: Sequence[str], parts: Mapping[str, Callable[[Path], Iterator[Figure]]]
) -> Iterator[Figure]:
    """Run the chosen parts of a benchmark, each in an empty folder."""
    for name in chosen(names, parts):
        with tempfile.TemporaryDirectory() as folder:
            yield from parts[name](Path(folder))


def data_folder(case: str) -> Path:
    """Return the folder of a real data set, such as ``iceland-dike``."""
    folder = SHARED / "data" / case
    if not folder.is_dir():
        raise InputError("this benchmark needs real records that are not here.", file=folder)
    return folder


@cache
def shared_script(name: str) -> ModuleType:
    """Import one of the scripts that come with the data sets."""
    if not (path := SHARED / f"{name}.py").is_file():
        raise InputError("this benchmark needs a script that is not here.", file=path)
    spec = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


def score(
    case: str, events_csv: Path, radius_km: float = 10.0, relative: bool = False
) -> dict[str, float]:
    """Score a catalogue against a data set's reference."""
    reference_csv = data_folder(case) / "reference.csv"
    return score_against(reference_csv, events_csv, radius_km=radius_km, relative=relative)


def score_against(reference_csv: Path, events_csv: Path, **limits: float) -> dict[str, float]:
    """Score a catalogue with the script that comes with the data, which names the ``limits``."""
    script = shared_script("score")
    return script.score(*map(script.read_events, (reference_csv, events_csv)), **limits)


# A child's peak memory starts at its parent's, so a bare interpreter stands in between.
_METER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
with open(sys.argv[1], "w") as file:
    print(time.perf_counter() - start, usage.ru_maxrss, usage.ru_utime + usage.ru_stime, file=file)
sys.exit(os.waitstatus_to_exitcode(status))
"""


def measure(command: Sequence[str | os.PathLike[str]]) -> Usage:
    """Run a process, and return its times and peak resident memory. It must succeed."""
    with tempfile.NamedTemporaryFile("r") as meter:
        done = subprocess.run(
            [sys.executable, "-IS", "-c", _METER, meter.name, *command],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        if done.returncode:
            raise GpulocError(f"{' '.join(map(str, command))} failed:\n{done.stdout[-3000:]}")
        wall_s, peak, cpu_s = map(float, meter.read().split())
    return Usage(wall_s, peak * (1 if sys.platform == "darwin" else 1024) / 1e6, cpu_s)


def write_sequence(
    folder: Path, stations: int, minutes: float, per_minute: float, seed: int = 0
) -> Path:
    """Write a synthetic project that is made without gpuloc, and return its folder."""
    return shared_script("sequence").write(folder, stations, minutes, per_minute, seed)


def run_gpuloc(*arguments: object) -> Usage:
    """Measure a gpuloc command in a process of its own."""
    return measure([sys.executable, "-m", "gpuloc", *map(str, arguments)])


def best_time(work: Callable[[], object], repeats: int = 3) -> float:
    """Return the least time, in seconds, that some calls of a function take."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)

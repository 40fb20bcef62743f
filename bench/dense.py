"""A grid too big for memory: 1,000 channels, 10⁶ nodes, 60 s at 250 Hz, within 2 GB.

There are 500 stations with two components, so 1,000 station-phases are stacked.
"""

import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from bench.harness import Figure, run_gpuloc
from gpuloc.core.event import Event
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.jobs.demo import write_project
from gpuloc.pipeline.demos import Demo
from gpuloc.runtime.manifest import read_record
from gpuloc.signal.synthetic import Medium, SyntheticSource

_SETTINGS = """\
[grid]
x_m = [-495, 495]
y_m = [-495, 495]
depth_m = [1000, 1990]
spacing_m = 10

[signal]
band_hz = [15, 80]
rate_hz = 250

[imaging]
model_error = 0.01
"""


def write_array(folder: Path) -> Sequence[Event]:
    """Write the project, and return its true events."""
    rng = np.random.default_rng(0)
    points = rng.uniform([-400, -400, 1100], [400, 400, 1900], (20, 3)).tolist()
    sources = [
        SyntheticSource(tuple(xyz), 2 + 2.8 * n + rng.random(), 20) for n, xyz in enumerate(points)
    ]
    sensors_m = np.c_[rng.uniform(-2000, 2000, (500, 2)), np.zeros(500)]
    medium = Medium(4000, 2300, model_error=0.003)
    demo = Demo("A dense array", sensors_m, sources, medium, 60, 250, 35, _SETTINGS, "ZN")
    return write_project(demo, folder)


def run() -> Iterator[Figure]:
    with tempfile.TemporaryDirectory() as folder:
        out, truth = Path(folder, "out"), write_array(Path(folder))
        usage = run_gpuloc("scan", folder, "--out", out, "--memory", "2GB", "--no-figures")
        events, stages_s = read_catalog(out), read_record(out).stages_s
    errors_m = [
        min(
            (
                np.linalg.norm(e.place.xyz - true.place.xyz)
                for e in events
                if abs(e.time_ns - true.time_ns) < 1e8
            ),
            default=np.inf,
        )
        for true in truth
    ]
    note = f"{len(events)} reported; median error {np.median(errors_m):.0f} m"
    yield Figure("Found within 100 m", np.sum(np.less(errors_m, 100)), at_least=20, note=note)
    yield Figure("Peak memory", usage.peak_mb, "MB", at_most=2000)
    note = f"{usage.wall_s:.0f} s, of which {stages_s['stack']:.0f} s stacking"
    yield Figure("Speed", 60 / usage.wall_s, "× real time", note=note)

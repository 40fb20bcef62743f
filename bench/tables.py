"""Travel times: errors against closed forms, and the time to build and to look them up."""

import os
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from unittest.mock import patch

import numpy as np

from bench.harness import Figure, best_time, chosen, data_folder
from gpuloc.backends import open_backend
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.time import Clock
from gpuloc.imaging.out_of_core import open_stack
from gpuloc.project.inputs import Project
from gpuloc.project.travel_times import open_times
from tests.traveltime import exact

GRID = Grid.spanning([0, 0, 0], [20_000, 16_000, 10_000], 500)
STATIONS_M = np.array([(3210, 4130, -230), (-9070, 5110, -610), (10_111, 8222, 3333)])
"""Above the grid, outside it, and in a borehole; none is on a node."""


def run(arguments: list[str]) -> Iterator[Figure]:
    """Run the parts named, or all: errors, opening, parallel and streaming."""
    parts = {part.__name__: part for part in (errors, opening, parallel, streaming)}
    for name in chosen(arguments, parts):
        with tempfile.TemporaryDirectory() as folder, patch.dict(os.environ, GPULOC_CACHE=folder):
            yield from parts[name](Path(folder))


def errors(folder: Path) -> Iterator[Figure]:
    points, ends = GRID.points(), np.array([-2000, 30_000])
    level, tilted = exact.Gradient(3000, [0, 0, 0.3]), exact.Gradient(4000, [0.03, -0.02, 0.3])
    axes = [[-30_000, 50_000], [-30_000, 40_000], ends]
    for name, medium, config, limit in (
        ("1-D", level, exact.profile_config(folder, ends, 3000 + 0.3 * ends, "linear"), 0.1),
        ("3-D", tilted, exact.volume_config(folder, axes, tilted.speed), 0.4),
    ):
        times_s = exact.local_times(config, GRID, STATIONS_M, "P").nodes()
        error = medium.error_cells(times_s, points, STATIONS_M, 500)
        yield Figure(f"{name} gradient, largest error", error, "cell crossings", at_most=limit)

    tops, speeds = [0, 1310, 4730, 12_100], np.array([3000, 4800, 6000, 8000])
    config = exact.profile_config(folder, tops, speeds, "layers")
    error_s = exact.local_times(config, GRID, STATIONS_M, "P").nodes() - exact.layered_times(
        tops, speeds, points, STATIONS_M
    )
    local = speeds[np.searchsorted(tops, points[:, 2:], side="right") - 1]
    error = np.abs(error_s * local).max() / 500
    yield Figure("sharp layers, largest error", error, "cell crossings", at_most=0.1)


def opening(_: Path) -> Iterator[Figure]:
    config, backend = data_folder("iceland-dike") / "gpuloc.toml", open_backend()

    def delays() -> None:
        open_stack(backend, Project.open(config).times, Clock.from_rate(50))

    yield Figure("iceland-dike, built", best_time(delays, 1), "s", note="with imports")
    yield Figure("iceland-dike, from the cache to a stack", best_time(delays), "s")


def parallel(folder: Path) -> Iterator[Figure]:
    medium = exact.Gradient(4000, [0.03, -0.02, 0.3])
    axes = [[-30_000, 50_000], [-30_000, 40_000], [-2000, 12_000]]
    grid = Grid.spanning(GRID.low_m, GRID.high_m, 300)
    stations = exact.stations_at([(2500 * i + 110, 4130, -230) for i in range(8)])
    seconds = []
    for threads in (1, 2):
        config = exact.volume_config(folder, axes, medium.speed, cubes=folder / f"{threads}.h5")
        start = time.perf_counter()
        open_times(config, grid, Projection(), stations, threads=threads)
        seconds.append(time.perf_counter() - start)
    yield Figure(f"a cube of {grid.size:,} nodes", seconds[0] / 16, "s")
    yield Figure("16 cubes, two processes against one", seconds[0] / seconds[1], "×")


def streaming(folder: Path) -> Iterator[Figure]:
    grid = Grid((0, 0, 2000), (40, 40, 20), (100, 100, 100))
    rng = np.random.default_rng(0)
    stations_m = rng.uniform([-500, -500, -60], [4500, 4500, 0], (500, 3))
    config = exact.profile_config(folder, [0, 800, 2500, 3300], [2500, 3500, 4300, 5000], "layers")
    start = time.perf_counter()
    times = exact.local_times(config, grid, stations_m)
    yield Figure("1,000 station-phases × 10⁶ nodes, built", time.perf_counter() - start, "s")
    yield Figure("their file", sum(f.stat().st_size for f in folder.rglob("*.h5")) / 1e6, "MB")
    start = time.perf_counter()
    stack = open_stack(open_backend(), times, Clock.from_rate(250), memory_bytes=1_400_000_000)
    yield Figure("their 10⁹ delays, made", time.perf_counter() - start, "s")
    yield Figure("delays kept in 1.4 GB", 100 * stack.resident_share, "%")
    # Not zeros: every node would tie, and be summed again in float32.
    features = rng.random((len(times.station_phases), stack.latest.max() + 1), np.float32)
    seconds = best_time(lambda: stack.maximum(features, 1), 1)
    yield Figure("a later pass of one sample", seconds, "s")

"""The exhaustive stack against Qseek, beampower and the processor's load rate."""

import math
import os
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from statistics import geometric_mean, median

import numpy as np

from bench.harness import ROOT, Figure, best_time, measure
from bench.peers import BEAMPOWER, QSEEK, Peer
from gpuloc.backends import backend_statuses, open_backend, stack_max
from gpuloc.backends.cpu import CpuBackend, instruction_sets
from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.grid import Grid
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.stack import Migration
from gpuloc.core.time import Clock
from gpuloc.signal.meter import mean_powers

THREADS = 2
RATE = "10⁹/s"
DRIVERS = Path(__file__).parent / "drivers"
BEAMPOWER_ADDITIONS = 2e8
"""beampower is given only as many of the nodes as make this many additions."""


@dataclass(frozen=True)
class Survey:
    """A grid under stations scattered on the surface, each with a P or an S channel."""

    name: str
    shape: tuple[int, int, int]
    spacing_m: float
    n_channels: int
    rate_hz: float
    n_samples: int


SURVEYS = (
    Survey("regional", (225, 200, 1), 2000, 113, 20, 2048),
    Survey("local", (57, 56, 37), 500, 24, 50, 4096),
    Survey("dense", (25, 20, 20), 100, 1000, 250, 1024),
)


@dataclass(frozen=True)
class Problem:
    features: Float32Array
    delays: Int32Array
    n_samples: int

    @classmethod
    def of(cls, survey: Survey) -> "Problem":
        """Return straight-station-phase delays, and features like the envelopes of noise."""
        rng = np.random.default_rng(0)
        grid = Grid((0, 0, 1000), (survey.spacing_m,) * 3, survey.shape)
        points = grid.points()
        delays = np.empty((grid.size, survey.n_channels), dtype=np.int32)
        for channel in range(survey.n_channels):
            station = rng.uniform(0, grid.high_m * [1, 1, 0])
            seconds = np.linalg.norm(points - station, axis=1) / (5800, 3300)[channel % 2]
            delays[:, channel] = np.rint(seconds * survey.rate_hz)
        features = rng.rayleigh(size=(survey.n_channels, survey.n_samples + delays.max()))
        return cls(features.astype(np.float32), delays, survey.n_samples)

    def rate(self, time_s: float) -> float:
        """Return the additions a second, in units of 10⁹."""
        return self.delays.size * self.n_samples / time_s / 1e9

    def solve(self, backend: str = "cpu") -> Float32Array:
        return stack_max(self.features, self.delays, self.n_samples, backend, THREADS)[0]


def run(arguments: list[str]) -> Iterator[Figure]:
    """With the argument ``alone``, leave the peers out."""
    aligned, unaligned = _load_rates()
    note = open_backend("cpu", THREADS).description
    yield Figure("Limit: 16-bit additions, aligned loads from L1", aligned, RATE, note=note)
    yield Figure("Limit: the same at any delay", unaligned, RATE)
    has_gpu = any(status.works for status in backend_statuses() if status.name == "cuda")
    ratios = []
    for survey in SURVEYS:
        problem, name = Problem.of(survey), survey.name
        rate = problem.rate(best_time(problem.solve, 5))
        size = " × ".join(f"{count:,}" for count in (*problem.delays.shape, problem.n_samples))
        yield Figure(f"{name}: stack_max", rate, RATE, note=size)
        yield Figure(f"{name}: share of the aligned limit", 100 * rate / aligned, "%")
        yield Figure(f"{name}: share of the limit at any delay", 100 * rate / unaligned, "%")
        yield _futile_pruning(survey, problem)
        if has_gpu:
            yield from _on_gpu(name, problem)
        if arguments != ["alone"]:
            qseek_rate, value = _on_peer(QSEEK, problem, repeats=2)
            ratios.append(rate / qseek_rate)
            note = f"{qseek_rate:.1f} × {RATE}"
            yield Figure(f"{name}: against Qseek", ratios[-1], "×", at_least=3, note=note)
            yield _difference(f"{name}: difference from Qseek", value, problem)
            yield from _against_beampower(name, problem, rate)
    if ratios:
        yield Figure("Against Qseek, geometric mean", geometric_mean(ratios), "×", at_least=4)
    yield from _variants(replace(SURVEYS[0], n_samples=512))
    yield from _mean_powers()


def _load_rates() -> list[float]:
    """Return the 10⁹ 16-bit additions a second that loads allow, aligned and not."""
    flags = {"avx512": ["-mavx512bw"], "avx2": ["-mavx2"]}.get(instruction_sets()[0], [])
    with tempfile.TemporaryDirectory() as folder:
        program = Path(folder) / "load_rate"
        compiler = [os.environ.get("CXX", "c++"), "-std=c++17", "-O3", "-pthread", *flags]
        measure([*compiler, f"-I{ROOT}/kernels/cpu", DRIVERS / "load_rate.cpp", "-o", program])
        printed = subprocess.check_output([program, str(THREADS)])
    return [float(bytes_per_s) / 2e9 for bytes_per_s in printed.split()]


def _futile_pruning(survey: Survey, problem: Problem) -> Figure:
    """Time pruning where it cannot help: in white noise, with no floor, all bounds are high."""
    stack = open_backend("cpu", THREADS).stack(Migration(problem.delays, survey.shape))
    given = problem.features, problem.n_samples
    ratios = [
        best_time(lambda: stack.maximum(*given, prune=True), 1)
        / best_time(lambda: stack.maximum(*given), 1)
        for _ in range(9)
    ]
    name = f"{survey.name}: cost of pruning in white noise"
    return Figure(name, median(ratios), "×", at_most=1.2, note="median of nine pairs")


def _variants(survey: Survey) -> Iterator[Figure]:
    """Time the other builds, weights and conditions, with the stack made ready beforehand."""
    problem = Problem.of(survey)
    delays, plain = problem.delays, Migration(problem.delays)

    def rate(migration: Migration, instruction_set: str | None = None) -> float:
        stack = CpuBackend(THREADS, instruction_set).stack(migration)
        return problem.rate(best_time(lambda: stack.maximum(problem.features, problem.n_samples)))

    for name in instruction_sets():
        yield Figure(f"{survey.name}, short: {name} build", rate(plain, name), RATE)
    weights = 1 / (1 + delays.astype(np.float32))
    is_near = delays <= np.quantile(delays, 0.1, axis=1, keepdims=True)
    groups = tuple(map(len, np.array_split(range(survey.n_channels), 5)))
    for name, migration in {
        "weights": replace(plain, weights=weights),
        "weights, nine tenths zero but counted": replace(plain, weights=weights * is_near),
        "product": replace(plain, condition="product", groups=groups),
        "semblance": replace(plain, condition="semblance"),
    }.items():
        yield Figure(f"{survey.name}, short: {name}", rate(migration), RATE)


def _mean_powers() -> Iterator[Figure]:
    """Time 150 channels of 160 s at 100 Hz onto a clock of 25 Hz, on one thread."""
    rng = np.random.default_rng(0)
    channels = [ChannelId("XX", str(number), "", "HHZ") for number in range(150)]
    segments = [Segment(c, 0, 100.0, rng.integers(-30, 30, 16_000, np.int32)) for c in channels]
    for bands_hz in ([(2.0, 16.0)], [(2.0, 6.0), (6.0, 16.0)]):
        given = segments, channels, Clock.from_rate(25), bands_hz, [2], 0, 4000
        rate = 150 * 16_000 / best_time(partial(mean_powers, *given), 7) / 1e6
        yield Figure(f"Samples to mean powers, bands: {len(bands_hz)}", rate, "10⁶/s")


def _on_gpu(name: str, problem: Problem) -> Iterator[Figure]:
    rate = problem.rate(best_time(lambda: problem.solve("cuda")))
    note = f"{open_backend('cuda').description}; uploads included"
    yield Figure(f"{name}: stack_max on the GPU", rate, RATE, note=note)
    yield _difference(f"{name}: difference of the GPU from the CPU", problem.solve("cuda"), problem)


def _against_beampower(name: str, problem: Problem, rate: float) -> Iterator[Figure]:
    n_nodes = math.ceil(BEAMPOWER_ADDITIONS / problem.delays.shape[1] / problem.n_samples)
    delays = problem.delays[:n_nodes]
    # It images every sample that it is given, so it is given no more than these nodes need.
    features = problem.features[:, : problem.n_samples + delays.max()]
    part = replace(problem, features=features, delays=delays)
    peer_rate, value = _on_peer(BEAMPOWER, part, repeats=1)
    note = f"{peer_rate:.2f} × {RATE}, on the first {n_nodes:,} nodes"
    yield Figure(f"{name}: against beampower", rate / peer_rate, "×", note=note)
    yield _difference(f"{name}: difference from beampower", value, part)


def _on_peer(peer: Peer, problem: Problem, repeats: int) -> tuple[float, Float32Array]:
    """Return a peer's rate and values. Only its call is timed, with its arguments ready."""
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder) / "problem.npz", Path(folder) / "result.npz"
        np.savez(given, **vars(problem), threads=THREADS, repeats=repeats)
        measure([peer.python(), DRIVERS / "peer_stack.py", peer.name, given, found])
        with np.load(found) as result:
            return problem.rate(float(result["time_s"])), result["value"]


def _difference(name: str, value: Float32Array, problem: Problem) -> Figure:
    return Figure(name, float(np.abs(value / problem.solve() - 1).max()), "relative", at_most=1e-5)

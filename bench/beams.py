"""The speed of the coherent stack: its kernel, and a scan of 1,000 geophones on 30,000 nodes.

The parts are kernel and scan, which takes four minutes and includes the simulated GPU. Begin with
the word ``tiny`` to see only that they run.
"""

import json
import math
import os
import subprocess
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from bench.harness import ROOT, Figure, best_time, measure, run_parts
from bench.peers import Peer
from gpuloc.backends import open_backend
from gpuloc.backends.cpu import instruction_sets
from gpuloc.core.beams import Beams
from gpuloc.core.grid import Grid
from gpuloc.jobs.demo import write_project
from gpuloc.pipeline.demos import Demo
from gpuloc.runtime.manifest import read_record
from gpuloc.signal.synthetic import Medium, SyntheticSource

FRACSPY = Peer("fracspy", "0.1.0")
THREADS, RATE = 2, "10⁹/s"
_DRIVERS = Path(__file__).parent / "drivers"
_SECONDS = 120
_SETTINGS = """\
[grid]
x_m = [-{half_m}, {half_m}]
y_m = [-{half_m}, {half_m}]
depth_m = [1200, 2200]
spacing_m = 50

[signal]
band_hz = [12, 50]

[imaging]
condition = "coherent"
"""


def run(arguments: list[str]) -> Iterator[Figure]:
    tiny = arguments[:1] == ["tiny"]
    parts = {"kernel": _kernel, "scan": _scan}
    yield from run_parts(arguments[tiny:], {k: partial(p, tiny=tiny) for k, p in parts.items()})


def _kernel(folder: Path, tiny: bool) -> Iterator[Figure]:
    """300 geophones, 20 s at 200 Hz, and nodes 40 m apart in cells of 4 × 4 × 3."""
    rng, n_origins = np.random.default_rng(0), 4000
    sites_m = np.c_[rng.uniform(-2000, 2000, (300, 2)), np.zeros(300)]
    grid = Grid((-400, -400, 1400), (40, 40, 40), (4, 4, 3) if tiny else (20, 20, 15))
    times_s = np.linalg.norm(grid.points()[:, None] - sites_m, axis=2) / 4000
    x, y, z = grid.shape
    by_cell = times_s.reshape(x // 4, 4, y // 4, 4, z // 3, 3, -1).transpose(0, 2, 4, 1, 3, 5, 6)
    delays = np.rint(200 * by_cell).astype(np.uint16).reshape(grid.size, -1)
    beams = Beams(
        rng.standard_normal((300, n_origins + int(delays.max())), np.float32),
        delays,
        rng.standard_normal((grid.size // 48, 300, 5), np.float32),
        np.arange(0, grid.size + 1, 48, dtype=np.int32),
        n_origins,
    )
    backend = open_backend("cpu", THREADS)
    terms_per_s = delays.size * n_origins / best_time(lambda: backend.beam_maxima(beams), 5)
    bare = _bare_rate(folder)
    yield Figure("Kernel: multiply-adds", 5 * terms_per_s / 1e9, RATE, note=backend.description)
    share, note = 100 * 5 * terms_per_s / bare, f"{bare / 1e9:.0f} × {RATE}"
    yield Figure("Kernel: share of a bare loop of them", share, "%", at_least=40, note=note)

    few = grid.part((slice(4), slice(4), slice(3)))
    few_s = np.linalg.norm(few.points()[:, None] - sites_m, axis=2).T / 4000
    np.savez(
        folder / "problem.npz",
        **dict(zip("xyz", few.axes, strict=True)),
        traces=beams.traces[:, :n_origins],
        times_s=few_s.reshape(-1, *few.shape),
        sites_m=sites_m,
        period_s=1 / 200,
    )
    python = os.environ.get("GPULOC_FRACSPY_PYTHON") or FRACSPY.python()
    threads = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), str(THREADS))
    command = [python, _DRIVERS / "peer_fracspy.py", folder / "problem.npz"]
    peer_s = float(subprocess.check_output(command, env=os.environ | threads).split()[-1])
    ratio, note = terms_per_s * peer_s / (few_s.size * n_origins), f"timed on {few.size} nodes"
    yield Figure("Kernel: against FraCSPy", ratio, "×", at_least=30, note=note)


def _bare_rate(folder: Path) -> float:
    """Return the multiply-adds a second of a loop that does nothing else."""
    flags = {"avx512": ["-mavx512bw"], "avx2": ["-mavx2", "-mfma"]}.get(instruction_sets()[0], [])
    compiler = [os.environ.get("CXX", "c++"), "-std=c++17", "-O3", "-pthread", "-ffp-contract=fast"]
    program, source = folder / "fma_rate", _DRIVERS / "fma_rate.cpp"
    measure([*compiler, *flags, f"-I{ROOT}/kernels/cpu", source, "-o", program])
    return float(subprocess.check_output([program, str(THREADS)]))


def _write_array(folder: Path, tiny: bool) -> tuple[int, int]:
    """Write vertical geophones over P and S; return the seconds recorded, and the events."""
    rng, seconds = np.random.default_rng(0), 20 if tiny else _SECONDS
    sites_m = rng.uniform(-2000, 2000, (60 if tiny else 1000, 2))
    times_s = np.linspace(2, seconds - 4, 8).tolist()
    points_m = rng.uniform([-80, -80, 1500], [80, 80, 1900], (len(times_s), 3)).tolist()
    sources = [SyntheticSource(tuple(p), t, 15) for p, t in zip(points_m, times_s, strict=True)]
    example = Demo(
        "A dense array",
        np.c_[sites_m, np.zeros(len(sites_m))],
        sources,
        Medium(4000, 2300, coda=0.1, static_s=0.005),
        *(seconds, 250, 25, _SETTINGS.format(half_m=60 if tiny else 470), "Z"),
    )
    return seconds, len(write_project(example, folder))


def _scan(folder: Path, tiny: bool) -> Iterator[Figure]:
    """The whole command, with its calibration, on the CPU and then on a simulated GPU."""
    (seconds, count), out = _write_array(folder, tiny), folder / "out"
    options = "--backend", "cpu", "--threads", THREADS, "--no-figures"
    (saved := folder / "beams").mkdir()
    program = sys.executable, "-m", "bench.drivers.saving_beams", saved
    usage = measure(
        [*map(str, (*program, "scan", folder, "--out", out, "--memory", "2GB", *options))]
    )
    record = read_record(out)
    coherent = record.choices["coherent"]
    note = f"{' and '.join(coherent['phases'])}, at {coherent['rate_hz']:.0f} Hz"
    yield Figure("Scan: nodes stacked", math.prod(coherent["shape"]), at_least=30_000, note=note)
    found = len((out / "events.csv").read_text().splitlines()) - 1
    yield Figure("Scan: events", found, at_least=count, at_most=count)
    note = f"{usage.wall_s:.0f} s, of which {record.stages_s['stack']:.0f} s stacking"
    yield Figure("Scan: speed", seconds / usage.wall_s, "× real time", at_least=0.5, note=note)
    yield Figure("Scan: peak memory", usage.peak_mb, "MB", at_most=2000)
    yield from _host(folder, saved, usage.cpu_s, found)


def _host(folder: Path, saved: Path, cpu_s: float, n_events: int) -> Iterator[Figure]:
    """The CPU time that a real GPU would leave, start-up included, against the `cpu` back end's.

    The stack's kernel is outside that measure, so it is given the results of the CPU's.
    """
    out, report = folder / "cuda", folder / "costs.json"
    host = sys.executable, "-m", "tests.cuda.host", "--quick", "--beams", saved, "--report", report
    scan = "scan", folder, "--out", out, "--memory", "2GB", "--backend", "cuda", "--no-figures"
    measure([*map(str, (*host, "--", "--version"))])  # This compiles the kernels, which are kept.
    measure([*map(str, (*host, "--", *scan, "--threads", THREADS))])
    costs = json.loads(report.read_text())
    found = len((out / "events.csv").read_text().splitlines()) - 1
    yield Figure("Simulated GPU: events", found, at_least=n_events, at_most=n_events)
    host_s, start_up_s = costs["host_cpu_s"], costs["start_up_cpu_s"]
    note = f"{host_s:.1f} s of {cpu_s:.0f} s; {start_up_s:.1f} s is start-up"
    share = 100 * host_s / cpu_s
    yield Figure("Simulated GPU: CPU time outside kernels", share, "%", at_most=5, note=note)
    copied_gb = (costs["upload_bytes"] + costs["download_bytes"]) / 1e9
    yield Figure("Simulated GPU: copied, which the driver does", copied_gb, "GB")

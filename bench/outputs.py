"""What a run's outputs cost: memory with many events, and figures against the last release.

python -m bench outputs [memory] [figures]

``memory`` takes minutes, for it locates 22,000 events. Each job is one command on two threads.
"""

import compileall
import csv
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.harness import ROOT, Figure, data_folder, measure, run_gpuloc, run_parts
from bench.peers import released_python
from bench.speed import THREADS, compared, program_of
from gpuloc.core.time import NS_PER_S, format_time

FEW, MANY = 2_000, 20_000
RATE_HZ, APART_S, EVENTS_A_FILE = 100, 3, 1000
SITES_M = np.array([(0, 0, 0), (900, 0, 0), (0, 900, 0), (-900, 0, 0), (0, -900, 0)])
SPEEDS_M_S = 3000, 1700
CONFIG = f"""\
stations = "stations.csv"
waveforms = "waveforms"

[model]
vp_m_s = {SPEEDS_M_S[0]}
vs_m_s = {SPEEDS_M_S[1]}

[grid]
x_m = [-400, 400]
y_m = [-400, 400]
depth_m = [400, 1200]
spacing_m = 200

[signal]
band_hz = [10, 25]
rate_hz = 50
"""


def run(arguments: list[str]) -> Iterator[Figure]:
    compileall.compile_dir(ROOT / "gpuloc", quiet=1)  # As an installation does.
    yield from run_parts(arguments, {"memory": memory, "figures": figures})


def memory(work: Path) -> Iterator[Figure]:
    """Locate a swarm under five geophones, and one that lasts ten times as long."""
    peak_mb, files = {}, {}
    for count in (FEW, MANY):
        project = write_swarm(work / str(count), count)
        options = "--catalog", project / "catalog.csv", "--window-s", 0.5, "--threads", THREADS
        usage = run_gpuloc("locate", project / "gpuloc.toml", *options, "--out", project / "out")
        peak_mb[count] = usage.peak_mb
        files[count] = sum(path.is_file() for path in (project / "out").rglob("*"))
        note = f"{usage.wall_s:.0f} s, {usage.peak_mb:.0f} MB"
        yield Figure(f"located of {count:,}", _located(project / "out"), at_least=count, note=note)
    name = f"{MANY:,} events against {FEW:,}"
    yield Figure(f"{name}: peak memory", peak_mb[MANY] / peak_mb[FEW], "×", at_most=1.3)
    yield Figure(f"{name}: files", files[MANY] / files[FEW], "×", at_most=1, note=f"{files[MANY]}")


def figures(work: Path) -> Iterator[Figure]:
    """Locate iceland-dike's catalogue with the defaults, which draw every event."""
    project, usages, drawn = data_folder("iceland-dike"), [], []
    for name, python in (("new", sys.executable), ("old", released_python())):
        program, config = program_of(python), project / "gpuloc.toml"
        measure([*program, "tables", config])
        options = "--catalog", project / "catalog.csv", "--threads", str(THREADS), "--overwrite"
        runs = [
            measure([*program, "locate", config, *options, "--out", work / name]) for _ in range(3)
        ]
        usages.append(sorted(runs, key=lambda usage: usage.wall_s)[1])
        drawn.append(len(list((work / name / "figures").glob("*.png"))))
    yield from compared("iceland-dike with figures", *usages, gain=3)
    yield Figure("iceland-dike: figures", drawn[0], at_least=max(1, drawn[1]))


def write_swarm(folder: Path, count: int) -> Path:
    """Write a project whose events send a decaying 16 Hz P and S along straight rays."""
    import obspy

    (folder / "waveforms").mkdir(parents=True)
    rng, times_s = np.random.default_rng(0), np.arange(APART_S * RATE_HZ) / RATE_HZ
    for first in range(0, count, EVENTS_A_FILE):
        sources_m = rng.uniform(
            (-300, -300, 500), (300, 300, 1100), (min(EVENTS_A_FILE, count - first), 3)
        )
        stream = obspy.Stream()
        for number, site_m in enumerate(SITES_M):
            distances_m = np.linalg.norm(sources_m - site_m, axis=1, keepdims=True)
            counts = rng.normal(0, 10, (len(sources_m), len(times_s)))
            for speed_m_s in SPEEDS_M_S:
                after_s = (times_s - 1 - distances_m / speed_m_s).clip(0)
                counts += 300 * np.sin(2 * np.pi * 16 * after_s) * np.exp(-25 * after_s)
            header = {"station": f"S{number}", "channel": "DPZ", "sampling_rate": RATE_HZ}
            header["starttime"] = obspy.UTCDateTime(first * APART_S)
            stream += obspy.Trace(counts.ravel().astype(np.int32), header)
        stream.write(folder / "waveforms" / f"{first}.mseed")
    rows = [f"S{number},{x_m},{y_m},0\n" for number, (x_m, y_m, _) in enumerate(SITES_M)]
    (folder / "stations.csv").write_text("station,x_m,y_m,depth_m\n" + "".join(rows))
    rows = [f"e{n},{format_time((n * APART_S + 1) * NS_PER_S)}\n" for n in range(count)]
    (folder / "catalog.csv").write_text("event_id,time\n" + "".join(rows))
    (folder / "gpuloc.toml").write_text(CONFIG)
    return folder


def _located(folder: Path) -> int:
    with (folder / "events.csv").open() as file:
        return sum(bool(row["depth_km"]) for row in csv.DictReader(file))

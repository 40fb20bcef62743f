"""Whole processes: against QuakeMigrate, memory, large batches and Dask.

python -m bench jobs [start] [peer] [memory] [batch] [cluster]

All use the iceland-dike records with their config, and tables that are already built.
"""

import compileall
import json
import math
import os
import shutil
import signal
import threading
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from bench.harness import ROOT, Figure, Usage, data_folder, measure, run_gpuloc, run_parts
from bench.peers import Peer
from gpuloc.core.time import to_ns
from gpuloc.formats.events.catalog import read_catalog, write_csv
from gpuloc.project.inputs import Project
from gpuloc.runtime.manifest import RunRecord, read_record
from tests.dask_cluster import dask_cluster

CASE = "iceland-dike"
QUAKEMIGRATE = Peer("quakemigrate", "1.2.2")
START, END = "2014-08-24T00:02:30", "2014-08-24T00:08:10"
THREADS = 2
PEER_RATE_HZ = 50
"""QuakeMigrate filters after resampling, so it cannot take this band at our default rate."""


def run(arguments: list[str]) -> Iterator[Figure]:
    parts = {part.__name__: part for part in (start, peer, memory, batch, cluster)}
    compileall.compile_dir(ROOT / "gpuloc", quiet=1)  # As an installation does.
    run_gpuloc("tables", data_folder(CASE) / "gpuloc.toml")
    yield from run_parts(arguments, parts)


def start(work: Path) -> Iterator[Figure]:
    wall_s = min(run_gpuloc("--help").wall_s for _ in range(3))
    yield Figure("gpuloc --help", wall_s, "s", at_most=0.3)


def peer(work: Path) -> Iterator[Figure]:
    """Time both programs from their start to their last file, on one grid and rate.

    Each may thin that grid for detection, in its own way.
    """
    span = "--start", START, "--end", END
    repeat_records(work, 1)
    with (work / "gpuloc.toml").open("a") as config:
        config.write(f"\nrate_hz = {PEER_RATE_HZ}\n")  # [signal] is its last section.
    run_gpuloc("tables", work / "gpuloc.toml")
    runs = [scan(work, work / f"ours-{n}", *span) for n in range(3)]
    ours = sorted(runs, key=lambda usage: usage.wall_s)[1]
    record = read_record(work / "ours-0")
    command = QUAKEMIGRATE.python(), ROOT / "bench" / "drivers" / "peer_scan.py"
    job = describe_for_peer(record, work)
    measure([*command, "tables", job])
    theirs = measure([*command, "scan", job])
    for name, usage, events in (
        ("gpuloc", ours, len(read_catalog(work / "ours-0"))),
        ("QuakeMigrate", theirs, len(list(work.rglob("*.event")))),
    ):
        note = f"{usage.peak_mb:.0f} MB, {events} events"
        yield Figure(f"scan, {name}", usage.wall_s, "s", note=note)
    yield Figure("speed against QuakeMigrate", theirs.wall_s / ours.wall_s, "×", at_least=60)
    yield Figure("memory against QuakeMigrate", ours.peak_mb / theirs.peak_mb, "×")


def describe_for_peer(record: RunRecord, work: Path) -> Path:
    """Write the stations, times, band and rate of our run for the peer; return the job file."""
    times = Project.open(record.config).times
    cubes = times.nodes().T.reshape(-1, *times.grid.shape)
    names = [f"{each.station.code} {each.phase}" for each in times.station_phases]
    np.savez(work / "times.npz", **dict(zip(names, cubes, strict=True)))
    rows = [
        f"{s.place.latitude},{s.place.longitude},{-s.place.depth_m / 1000},{s.code}\n"
        for s in record.stations
    ]
    (work / "peer.csv").write_text("Latitude,Longitude,Elevation,Name\n" + "".join(rows))
    # It rounds the number of cells up, so its far corner is a metre inside ours.
    low, high = map(record.projection.place, (record.grid.low_m, record.grid.high_m - 1))
    job = {
        "low": [low.longitude, low.latitude, low.depth_m / 1000],
        "high": [high.longitude, high.latitude, high.depth_m / 1000],
        "spacing_km": [spacing_m / 1000 for spacing_m in record.grid.spacing_m],
        "projection": record.projection.definition,
        "waveforms": str(record.config.waveforms),
        "band_hz": record.choices["signal"]["band_hz"],
        "rate_hz": round(record.choices["signal"]["rate_hz"]),
        "threads": THREADS,
        "start": START,
        "end": END,
    }
    (work / "job.json").write_text(json.dumps(job))
    return work / "job.json"


def memory(work: Path) -> Iterator[Figure]:
    short = scan(data_folder(CASE), work / "short")
    repeat_records(work, 10)
    long = scan(work, work / "long")
    note = f"{long.peak_mb:.0f} MB; {short.wall_s:.1f} s and {long.wall_s:.1f} s"
    yield Figure("memory of a scan", short.peak_mb, "MB", at_most=600)
    ratio = long.peak_mb / short.peak_mb
    yield Figure("memory on a record ten times as long", ratio, "×", at_most=1.2, note=note)


def batch(work: Path) -> Iterator[Figure]:
    """Locate 100 and 1,000 events, each at a time of its own."""
    events = read_catalog(data_folder(CASE) / "catalog.csv")
    shifts_ns = repeat_records(work, math.ceil(1000 / len(events)))
    events = [
        replace(event, id=f"{event.id}-{copy}", time_ns=event.time_ns + shift_ns)
        for copy, shift_ns in enumerate(shifts_ns)
        for event in events
    ]
    wall_s = {}
    for count in (100, 1000):
        catalog, out = work / f"{count}.csv", work / str(count)
        write_csv(events[:count], catalog)
        options = "--catalog", catalog, "--out", out, "--threads", THREADS, "--no-figures"
        wall_s[count] = run_gpuloc("locate", work / "gpuloc.toml", *options).wall_s
        located = sum(event.place is not None for event in read_catalog(out))
        yield Figure(f"located of {count}", located, at_least=count, note=f"{wall_s[count]:.1f} s")
    yield Figure("time of 1,000 events against 100", wall_s[1000] / wall_s[100], "×", at_most=11)


def cluster(work: Path) -> Iterator[Figure]:
    """Scan on one and on two one-thread workers, then on two of which one is killed midway."""
    repeat_records(work, 10)
    wall_s: dict[int, list[float]] = {1: [], 2: []}
    for workers in (1, 2, 2, 1):  # In this order, a drift in the machine's speed cancels.
        with dask_cluster(workers) as address:
            options = "--scheduler", address, "--overwrite"
            scan(work, work / "warm", *options, "--end", END, threads=1)
            wall_s[workers].append(scan(work, work / str(workers), *options, threads=1).wall_s)
            if workers == len(wall_s[2]) == 2:
                pid = _a_pid(address)
                killer = threading.Timer(wall_s[2][0] / 2, os.kill, (pid, signal.SIGKILL))
                killer.start()
                scan(work, work / "killed", *options, threads=1)
                killed = not killer.is_alive()
                killer.cancel()
    note = " against ".join("{:.1f} and {:.1f} s".format(*wall_s[n]) for n in (2, 1))
    ratio = sum(wall_s[1]) / sum(wall_s[2])
    yield Figure("two workers against one", ratio, "×", at_least=1.7, note=note)
    one, two, rest = ((work / name / "events.csv").read_bytes() for name in ("1", "2", "killed"))
    yield Figure("the same catalogue", one == two, at_least=1)
    yield Figure("the same with a worker killed", killed and one == rest, at_least=1)


def _a_pid(address: str) -> int:
    import distributed

    with distributed.Client(address) as client:
        return min(client.run(os.getpid).values())


def scan(project: Path, out: Path, *options: object, threads: int = THREADS) -> Usage:
    config = project / "gpuloc.toml"
    return run_gpuloc("scan", config, "--out", out, "--threads", threads, "--no-figures", *options)


def repeat_records(project: Path, copies: int) -> list[int]:
    """Copy the project with its records repeated end to end; return the shift of each copy."""
    import obspy

    for name in ("gpuloc.toml", "stations.csv", "model.csv"):
        shutil.copyfile(data_folder(CASE) / name, project / name)
    (project / "waveforms").mkdir()
    streams = {path.name: obspy.read(path) for path in (data_folder(CASE) / "waveforms").iterdir()}
    stats = [trace.stats for stream in streams.values() for trace in stream]
    length_s = max(s.endtime + s.delta for s in stats) - min(s.starttime for s in stats)
    for name, stream in streams.items():
        with (project / "waveforms" / name).open("wb") as file:
            for _ in range(copies):
                stream.write(file, format="MSEED")
                for trace in stream:
                    trace.stats.starttime += length_s
    return [to_ns(copy * length_s) for copy in range(copies)]

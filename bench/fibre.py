"""Fibre-optic cables: real files of four makers, a mine event, and a large synthetic.

Parts: files, mine, synthetic.
"""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import gpuloc
from bench.harness import Figure, data_folder, run_gpuloc, run_parts
from gpuloc.core.time import NS_PER_S
from gpuloc.formats.events.catalog import read_catalog
from gpuloc.formats.waveforms.das import DasFiles
from gpuloc.jobs.demo import write_project
from gpuloc.pipeline.demos import FibreDemo
from gpuloc.signal.synthetic import Medium, SyntheticSource

_MINE = """\
stations = "cable.csv"
waveforms = "{records}"

[model]
vp_km_s = 5.8
vs_km_s = 3.3

[grid]
x_m = [2400, 3700]
y_m = [0, 800]
depth_m = [0, 0]
"""
"""The file gives no positions. A straight, level cable in hard rock is assumed."""


def run(arguments: list[str]) -> Iterator[Figure]:
    logging.getLogger("gpuloc").setLevel(logging.ERROR)
    yield from run_parts(arguments, {"files": _files, "mine": _mine, "synthetic": _synthetic})


def _files(folder: Path) -> Iterator[Figure]:
    import dascore

    for path in sorted(data_folder("das").iterdir()):
        patch, files = dascore.read(path)[0].transpose("distance", "time"), DasFiles.open(path)
        (stretch,) = files.stretches
        count = stretch.sampling.count
        times_ns = [stretch.sampling.time_ns(index) for index in range(count)]
        differ = np.sum(np.hstack(list(files.read(stretch, 0, count))) != patch.data)
        differ += np.sum(times_ns != patch.get_array("time").astype(int))
        note = f"{dascore.get_format(path)[0]}, {len(files.positions)} × {count}"
        yield Figure(f"{path.name}: samples, times unlike DASCore's", differ, at_most=0, note=note)


def _mine(folder: Path) -> Iterator[Figure]:
    """On the section, P comes first between 3,200 and 3,400 m, 0.085 s into the file."""
    records = data_folder("das") / "deformation_rate_event_1.hdf5"
    (folder / "cable.csv").write_text("distance_m,x_m,y_m,depth_m\n2400,2400,0,0\n3700,3700,0,0\n")
    (folder / "gpuloc.toml").write_text(_MINE.format(records=records))
    events = gpuloc.scan(folder / "gpuloc.toml", threads=1).events
    events = sorted(events, key=lambda event: -event.measures["log_bayes"])
    note = "log Bayes factors " + ", ".join(f"{e.measures['log_bayes']:.0f}" for e in events)
    yield Figure(
        "The mine: detections of its one event", len(events), at_least=1, at_most=1, note=note
    )
    start_ns = DasFiles.open(records).stretches[0].sampling.start_ns
    for event in events[:1]:
        along_m, offset_m = (1000 * event.measures[key] for key in ("along_cable_km", "offset_km"))
        yield Figure(
            "  the strongest: its distance along the cable",
            along_m,
            "m",
            at_least=3200,
            at_most=3400,
        )
        yield Figure("  its offset", offset_m, "m", note=", ".join(event.flags))
        first_s = (event.time_ns - start_ns) / NS_PER_S + offset_m / 5800
        yield Figure("  its first P, into the file", first_s, "s", at_least=0.07, at_most=0.1)


def _synthetic(folder: Path) -> Iterator[Figure]:
    """2,000 channels 2 m apart at 1 kHz: along two trenches, down a well and along its lateral.

    No band is given, so choosing one is timed too.
    """
    rng, frequency_hz, medium = np.random.default_rng(7), 60, Medium(4500, 2600, model_error=0.005)
    sources = [
        SyntheticSource(
            tuple(rng.uniform([-400, -400, 600], [400, 400, 1100]).tolist()),
            time_s + rng.uniform(0, 1.5),
            2 * 10 ** rng.random(),
        )
        for time_s in range(0, 60, 3)
    ]
    corners_m = [
        [-600, -500, 0],
        [500, -500, 0],
        [500, 400, 0],
        [500, 400, 1200],
        [-300, 400, 1200],
    ]
    demo = FibreDemo(
        "A bent cable",
        np.array(corners_m, float),
        sources,
        medium,
        duration_s=60,
        rate_hz=1000,
        frequency_hz=frequency_hz,
        settings="[grid]\nx_m = [-600, 600]\ny_m = [-600, 600]\ndepth_m = [400, 1300]\n"
        "spacing_m = 20\n\n[imaging]\nmodel_error = 0.01\n",
        channels=2000,
    )
    truth = write_project(demo, folder)
    usage = run_gpuloc("scan", folder / "gpuloc.toml", "--out", folder / "out", "--threads", 2)
    events = read_catalog(folder / "out")
    errors_m, covered = [], 0
    for true in truth:
        near = [event for event in events if abs(event.time_ns - true.time_ns) < 0.1 * NS_PER_S]
        if not near:
            errors_m.append(np.inf)
            continue
        event = max(near, key=lambda event: float(event.measures["log_bayes"]))
        offset_m = event.place.xyz - true.place.xyz
        errors_m.append(np.linalg.norm(offset_m))
        covered += offset_m @ np.linalg.solve(event.covariance_m2, offset_m) < 7.81
    wavelength_m = medium.vs_m_s / frequency_hz
    note = f"an S wavelength; the median is {np.median(errors_m):.1f} m"
    yield Figure(f"The worst of {len(truth)} events", max(errors_m), "m", None, wavelength_m, note)
    yield Figure("Sources inside their 95% regions", covered)
    yield Figure("Other events reported", len(events) - np.isfinite(errors_m).sum())
    yield Figure("Speed over real time, figures included", 60 / usage.wall_s, "×", at_least=1)
    yield Figure("Peak memory", usage.peak_mb, "MB", at_most=2000)

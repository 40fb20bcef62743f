"""The setting of Baker, Granat and Clayton's real-time experiments, with synthetic records.

The mesh has its north-west corner near 36.5° N, 119.5° W, as theirs has. The stations are the 113
of the network that lie nearest to its centre.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from bench.harness import data_folder
from gpuloc.core.place import Place, Projection
from gpuloc.core.records import Segment
from gpuloc.core.station import Station
from gpuloc.formats.stations.lists import read_stations
from gpuloc.signal.synthetic import Medium, SyntheticSource, random_double_couple, synthesize

PROJECTION = Projection.centred(34.7, -117.05)
START_NS = 979_437_600 * 10**9
RATE_HZ = 20.0
SAN_FERNANDO_M = (*map(float, PROJECTION.to_xy(34.284, -118.404)), 8800.0)
MEDIUM = Medium(model_error=0.03)


@cache
def stations() -> list[Station]:
    listed = read_stations(data_folder("trinet") / "stations.csv")
    places = [PROJECTION.complete(station.place) for station in listed]
    nearest = np.argsort([math.hypot(place.x_m, place.y_m) for place in places])[:113]
    return [
        replace(listed[i], place=Place(x_m=places[i].x_m, y_m=places[i].y_m, depth_m=0.0))
        for i in sorted(nearest)
    ]


def write_project(folder: Path, spacing_km: float = 2.0) -> Path:
    """Write a project whose mesh is 225 × 200 × 5 at the usual spacing; return its config."""
    rows = (f"{s.network},{s.code},{s.place.x_m},{s.place.y_m},0\n" for s in stations())
    (folder / "stations.csv").write_text("network,station,x_m,y_m,depth_m\n" + "".join(rows))
    path = folder / "gpuloc.toml"
    path.write_text(
        'stations = "stations.csv"\n[model]\nvp_km_s = 6.0\nvs_km_s = 3.5\n'
        "[grid]\nx_km = [-224, 224]\ny_km = [-199, 199]\ndepth_km = [2.5, 22.5]\n"
        f"spacing_km = [{spacing_km}, {spacing_km}, 5]\n"
        f"[signal]\nband_hz = [1, 8]\nrate_hz = {RATE_HZ}\n"
    )
    return path


def records(
    sources: Sequence[SyntheticSource],
    duration_s: float,
    seed: int,
    start_s: float = 0.0,
    every: int = 1,
) -> list[Segment]:
    """Return vertical records at 20 Hz, as the paper had: P, S, coda, noise and model error."""
    return synthesize(
        stations()[::every],
        sources,
        MEDIUM,
        duration_s=duration_s,
        rate_hz=RATE_HZ,
        frequency_hz=3.0,
        start_ns=START_NS + round(start_s * 1e9),
        components="Z",
        seed=seed,
    )


def line_of_sources(
    start_m: Sequence[float], azimuth_deg: float, time_s: float, speed_m_s: float, seed: int
) -> list[SyntheticSource]:
    """Return 51 equal sources with one mechanism along 100 km."""
    along = np.array([math.sin(math.radians(azimuth_deg)), math.cos(math.radians(azimuth_deg)), 0])
    tensor = random_double_couple(np.random.default_rng(seed))
    return [
        SyntheticSource(tuple(start_m + far_m * along), time_s + far_m / speed_m_s, 30.0, tensor)
        for far_m in np.linspace(0, 100e3, 51)
    ]

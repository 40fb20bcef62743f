"""A project on disk that takes a moment to scan: six stations, and an event every 15 s."""

import numpy as np
import obspy

from gpuloc.core.place import Place
from gpuloc.core.station import Station
from gpuloc.core.time import format_time, to_ns
from gpuloc.signal.synthetic import Medium, SyntheticSource, synthesize

TIMES_S = (10, 25, 40, 55, 70, 85)
CONFIG = """\
stations = "stations.csv"
waveforms = "records.mseed"

[model]
vp_km_s = 6
vs_km_s = 3.5

[grid]
x_km = [-1, 1]
y_km = [-1, 1]
depth_km = [0.4, 2]
spacing_km = 0.2

[signal]
band_hz = [15, 60]
rate_hz = 200
"""


def write_project(folder):
    """Write gpuloc.toml, stations.csv, records.mseed and catalog.csv."""
    stations = [
        Station(code=f"S{n}", place=Place(x_m=1500 * np.cos(n), y_m=1500 * np.sin(n), depth_m=0))
        for n in range(6)
    ]
    sources = [SyntheticSource((10 * time_s - 450, 130, 1100), time_s, 60) for time_s in TIMES_S]
    segments = synthesize(stations, sources, Medium(), duration_s=95, rate_hz=200, frequency_hz=30)
    traces = [
        obspy.Trace(
            s.data, {"station": s.channel.station, "channel": s.channel.code, "delta": 0.005}
        )
        for s in segments
    ]
    obspy.Stream(traces).write(folder / "records.mseed", format="MSEED")
    rows = [f"{s.code},{s.place.x_m},{s.place.y_m},0\n" for s in stations]
    (folder / "stations.csv").write_text("station,x_m,y_m,depth_m\n" + "".join(rows))
    rows = [f"e{time_s},{format_time(to_ns(time_s))}\n" for time_s in TIMES_S]
    (folder / "catalog.csv").write_text("event_id,time\n" + "".join(rows))
    (folder / "gpuloc.toml").write_text(CONFIG)
    return folder


def contents(folder, skip=()):
    """Return the bytes of every file in a tree, by relative name."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.name not in skip)
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}

"""A small synthetic network in memory, for tests of whole jobs."""

from dataclasses import replace

import numpy as np
import obspy

from gpuloc.config.root import Config
from gpuloc.core.place import Projection
from gpuloc.core.station import Station
from gpuloc.core.time import to_ns
from gpuloc.signal.synthetic import Medium, synthesize
from tests.streams import as_stream

_TURNS = np.arange(10)
_RADII_M = 3500 * np.sqrt(_TURNS + 0.5)
STATIONS = [
    Station(network="XX", code=f"S{n}", place=Projection().place([x, y, 0]))
    for n, x, y in zip(
        _TURNS, _RADII_M * np.cos(2.4 * _TURNS), _RADII_M * np.sin(2.4 * _TURNS), strict=True
    )
]


def config(folder, **sections):
    rows = [f"XX,{s.code},{s.place.x_m},{s.place.y_m},0\n" for s in STATIONS]
    (folder / "stations.csv").write_text("network,station,x_m,y_m,depth_m\n" + "".join(rows))
    return Config.model_validate(
        {
            "stations": folder / "stations.csv",
            "model": {"vp_km_s": 6, "vs_km_s": 3.5},
            "grid": {"x_km": [-7, 7], "y_km": [-7, 7], "depth_km": [1, 12], "spacing_km": 1},
            "signal": {"band_hz": [3, 20]},
        }
        | sections
    )


def stream(sources, duration_s=60, start_s=0, seed=0):
    segments = synthesize(
        STATIONS, sources, Medium(), duration_s=duration_s, rate_hz=50, frequency_hz=8, seed=seed
    )
    return as_stream(replace(segment, start_ns=to_ns(start_s)) for segment in segments)


def catalog(folder, times_s):
    rows = [f"e{n},{obspy.UTCDateTime(time_s)}\n" for n, time_s in enumerate(times_s)]
    (folder / "catalog.csv").write_text("event_id,time\n" + "".join(rows))
    return folder / "catalog.csv"


def assert_found(events, sources, within_m=600, start_s=0):
    assert len(events) == len(sources)
    for source in sources:
        near = min(events, key=lambda e: np.linalg.norm(e.place.xyz - source.xyz_m))
        assert np.linalg.norm(near.place.xyz - source.xyz_m) < within_m
        assert abs(near.time_ns / 1e9 - start_s - source.time_s) < 0.3

"""A small network, and records of a few events in it."""

import numpy as np

from gpuloc.core.place import Place
from gpuloc.core.station import Station
from gpuloc.signal.synthetic import Medium, SyntheticSource, synthesize

START_NS = 1_700_000_000 * 10**9
_SITES_KM = [(-9, -8), (0, -10), (9, -7), (10, 2), (7, 9), (-2, 10), (-10, 4), (2, 1)]
STATIONS = [
    Station(network="XX", code=f"S{n}", place=Place(x_m=1e3 * x, y_m=1e3 * y, depth_m=0.0))
    for n, (x, y) in enumerate(_SITES_KM)
]
SOURCES = [
    SyntheticSource((-3000.0, 2000.0, 5000.0), 20.0, 80.0),
    SyntheticSource((4000.0, -3000.0, 4000.0), 55.0, 80.0),
]
DURATION_S = 70


def write_project(folder, live="", stations=STATIONS, model=""):
    rows = "".join(f"{s.network},{s.code},{s.place.x_m},{s.place.y_m},0\n" for s in stations)
    (folder / "stations.csv").write_text("network,station,x_m,y_m,depth_m\n" + rows)
    (folder / "gpuloc.toml").write_text(
        f'stations = "stations.csv"\nwaveforms = "*.mseed"\n'
        f"[model]\nvp_km_s = 6.0\nvs_km_s = 3.5\n{model}\n"
        "[grid]\nx_km = [-8, 8]\ny_km = [-8, 8]\ndepth_km = [1, 9]\nspacing_km = 1\n"
        "[signal]\nband_hz = [3, 15]\n"
        f"[live]\nlatency_s = 8\n{live}\n"
    )
    return folder / "gpuloc.toml"


def segments(sources=SOURCES, duration_s=DURATION_S, start_ns=START_NS):
    return synthesize(
        STATIONS,
        sources,
        Medium(model_error=0.01),
        duration_s=duration_s,
        rate_hz=40.0,
        frequency_hz=7.0,
        start_ns=start_ns,
        components="ZN",
    )


def packets(whole, samples):
    """Cut segments into packets, in the order in which they end."""
    cuts = [s.cut(at, at + samples) for s in whole for at in range(0, len(s.data), samples)]
    return sorted(cuts, key=lambda packet: packet.end_ns)


def assert_found(events, sources=SOURCES, start_ns=START_NS):
    assert len(events) == len(sources)
    for event, source in zip(events, sources, strict=True):
        assert np.hypot(*(event.place.xyz - source.xyz_m)[:2]) < 1500
        assert abs((event.time_ns - start_ns) / 1e9 - source.time_s) < 0.5


def assert_same(events, others):
    assert [event.id for event in events] == [event.id for event in others]
    for event, other in zip(events, others, strict=True):
        np.testing.assert_allclose(event.place.xyz, other.place.xyz, atol=1)
        assert abs(event.time_ns - other.time_ns) < 1e6

"""A project of three-component levels in one well, with waveforms from closed forms."""

import numpy as np

from gpuloc.core.event import Event, Pick
from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Station
from gpuloc.core.time import to_ns
from gpuloc.formats.waveforms.writing import write_miniseed
from gpuloc.signal.synthetic import Medium, SyntheticSource, random_double_couple, synthesize

LEVELS = 8
SITES_M = np.c_[np.zeros((LEVELS, 2)), 1860 + 40 * np.arange(LEVELS)]
MEDIUM = Medium(4500, 2600, coda=0.1)
_AZIMUTHS = np.radians([20, 110, 205, 290, 160, 340])
SOURCES_M = np.c_[
    np.array([[220, 260, 180, 240, 200, 270]]).T * np.c_[np.sin(_AZIMUTHS), np.cos(_AZIMUTHS)],
    [2150, 2000, 2100, 1950, 2200, 2060],
]
ORIGINS_S = 1.0 + 0.8 * np.arange(len(SOURCES_M))
SOURCES = [
    SyntheticSource(tuple(point_m), origin_s, 40, random_double_couple(np.random.default_rng(n)))
    for n, (point_m, origin_s) in enumerate(zip(SOURCES_M, ORIGINS_S, strict=True))
]
CONFIG = """stations = "stations.csv"
waveforms = "records.mseed"
[model]
vp_m_s = 4500
vs_m_s = 2600
[grid]
x_m = [-320, 320]
y_m = [-320, 320]
depth_m = [1800, 2280]
spacing_m = 20
[signal]
band_hz = [40, 250]
"""


def turned_axes(turns_deg):
    """Return each level's vertical, first and second axis, in x, y and depth."""
    sin, cos = np.sin(np.radians(turns_deg)), np.cos(np.radians(turns_deg))
    zero = np.zeros(len(turns_deg))
    return np.array([[zero, zero, zero - 1], [sin, cos, zero], [cos, -sin, zero]]).transpose(
        2, 0, 1
    )


def write(folder, axes=None, components="ZNE", sites_m=SITES_M):
    axes = turned_axes(np.zeros(len(sites_m))) if axes is None else axes
    stations = [
        Station(code=f"L{n}", place=Place(x_m=x, y_m=y, depth_m=z))
        for n, (x, y, z) in enumerate(sites_m)
    ]
    sampling = {"duration_s": ORIGINS_S[-1] + 1, "rate_hz": 1000, "frequency_hz": 100}
    ground = synthesize(stations, SOURCES, MEDIUM, components="ENZ", **sampling)
    motion = np.reshape([segment.data for segment in ground], (len(stations), 3, -1))
    recorded = (axes * [1, 1, -1] @ motion).astype("f4")
    segments = [
        Segment(ChannelId("", station.code, "", f"GP{component}"), 0, 1000, row)
        for station, rows in zip(stations, recorded, strict=True)
        for component, row in zip(components, rows, strict=False)
    ]
    write_miniseed(segments, folder / "records.mseed")
    rows = "".join(f"L{n},{x},{y},{z}\n" for n, (x, y, z) in enumerate(sites_m))
    (folder / "stations.csv").write_text(f"station,x_m,y_m,depth_m\n{rows}")
    (folder / "gpuloc.toml").write_text(CONFIG)
    return folder


def true_events():
    """Return the events, with picks that scatter by 0.2 ms."""
    rng, events = np.random.default_rng(0), []
    for number, ((x, y, z), origin_s) in enumerate(zip(SOURCES_M, ORIGINS_S, strict=True)):
        picks = (
            Pick(station=f"L{n}", phase=wave, time_ns=to_ns(rng.normal(origin_s + m / speed, 2e-4)))
            for wave, speed in (("P", MEDIUM.vp_m_s), ("S", MEDIUM.vs_m_s))
            for n, m in enumerate(np.linalg.norm(SITES_M - (x, y, z), axis=1))
        )
        place = Place(x_m=x, y_m=y, depth_m=z)
        events.append(Event(id=f"e{number}", time_ns=to_ns(origin_s), place=place, picks=(*picks,)))
    return events

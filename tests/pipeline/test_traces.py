from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import signal

from gpuloc.core.block import Block
from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Station, StationPhase, positions
from gpuloc.pipeline.traces import TraceCutter
from gpuloc.plotting.cable_section import MAX_ROWS
from gpuloc.plotting.view import MAX_STATIONS
from gpuloc.signal.filters import design

BAND_HZ = 3.0, 10.0
NOISE = 1000 + np.random.default_rng(0).normal(size=2000)


def line(count):
    return [Station(code=str(n), place=Place(x_m=10.0 * n, y_m=0, depth_m=0)) for n in range(count)]


def segment(station, code, start_s=0, stop_s=10, rate_hz=100):
    data = NOISE[round(start_s * rate_hz) : round(stop_s * rate_hz)]
    return Segment(ChannelId("", station.code, "", code), start_s * 10**9, rate_hz, data)


def cut(stations, segments):
    """Return the traces by station of arrivals at 4 s, which are drawn from 3 to 5 s."""
    feeds = [tuple(ChannelId("", each.code, "", code) for code in "NE") for each in stations]
    station_phases = [StationPhase(each, "S") for each in stations]
    maker = SimpleNamespace(
        cf=SimpleNamespace(band_hz=BAND_HZ), feeds=feeds, station_phases=station_phases
    )
    layout = SimpleNamespace(
        stations=stations,
        station_of=np.arange(len(stations)),
        sites_m=positions(stations),
        is_on_cable=np.array([each.cable_m is not None for each in stations]),
    )
    travel_s = np.full(len(stations), 4.0)
    traces = TraceCutter(maker, layout).traces(Block.of(segments), 0, np.zeros(3), travel_s)
    return {int(trace.station_phase.station.code): trace for trace in traces}


def test_each_station_shows_its_longest_piece_filtered_at_its_own_rate():
    whole, broken, fast, _ = stations = line(4)
    pieces = [segment(broken, "N", 0, 3), segment(broken, "E", 0, 1), segment(broken, "E", 3, 9)]
    traces = cut(stations, [segment(whole, "N"), *pieces, segment(fast, "E", rate_hz=200)])
    assert list(traces) == [0, 1, 2]
    for trace, (start_s, rate_hz) in zip(
        traces.values(), [(2, 100), (3, 100), (2, 200)], strict=True
    ):
        raw = NOISE[start_s * rate_hz : 5 * rate_hz]
        assert (trace.start_ns, trace.rate_hz) == (start_s * 10**9, rate_hz)
        assert trace.values == pytest.approx(
            signal.sosfilt(design(BAND_HZ, rate_hz)[0], raw - raw[0])
        )
    assert cut(stations, []) == {}


@pytest.mark.parametrize(("is_cable", "count"), [(False, MAX_STATIONS), (True, MAX_ROWS)])
def test_of_many_channels_only_those_drawn_are_cut_from_end_to_end(is_cable, count):
    stations = [replace(s, cable_m=s.place.x_m if is_cable else None) for s in line(700)]
    shown = list(cut(stations, [segment(each, "N") for each in stations[5:]]))
    assert shown == np.linspace(5, 699, count).round().tolist()

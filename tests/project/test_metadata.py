"""Whole jobs on networks whose sensors are buried, replaced and moved."""

from dataclasses import replace

import numpy as np
import obspy
import pytest
from obspy.core import inventory

import gpuloc
from gpuloc.config.root import Config
from gpuloc.core.event import Event, Pick
from gpuloc.core.place import Projection
from gpuloc.core.time import to_ns
from gpuloc.formats.picks import write_picks
from gpuloc.project.inputs import Project
from gpuloc.signal.synthetic import Medium, SyntheticSource, synthesize
from tests.network import STATIONS
from tests.streams import as_stream

MAP = Projection.centred(46.5, 7.5)
SOURCES = [SyntheticSource((900, -700, 6000), 15, 40), SyntheticSource((-800, 500, 5000), 55, 40)]
CONFIG = {
    "model": {"vp_km_s": 6, "vs_km_s": 3.5},
    "grid": {
        "latitude": [46.45, 46.55],
        "longitude": [7.43, 7.57],
        "depth_km": [1, 10],
        "spacing_km": 1,
    },
    "signal": {"band_hz": [3, 20]},
}
DAY_S = 86_400


def config(**sections):
    return Config.model_validate(CONFIG | sections)


def sites(shift_m=(0, 0, 0)):
    return [replace(s, place=MAP.place(s.place.xyz + shift_m)) for s in STATIONS[:8]]


def recorded(stations, codes="HHZ HHN HHE", location="", span_s=(0, 80), rate_hz=50):
    """Return a stream whose channels are the vertical, north and east, in that order."""
    renamed = dict(zip(["HHZ", "HHN", "HHE"], codes.split(), strict=True))
    made = synthesize(stations, SOURCES, Medium(), duration_s=80, rate_hz=rate_hz, frequency_hz=8)
    return as_stream(
        replace(
            segment.within(*map(to_ns, span_s)),
            channel=segment.channel._replace(location=location, code=renamed[segment.channel.code]),
        )
        for segment in made
    )


def sensors(stations, codes="HHZ HHN HHE", location="", span_s=(-DAY_S, DAY_S)):
    start, end = map(obspy.UTCDateTime, span_s)
    response = inventory.Response(
        instrument_sensitivity=inventory.InstrumentSensitivity(1e6, 5, "M/S", "COUNTS")
    )
    listed = []
    for station in stations:
        position = station.place.latitude, station.place.longitude, -station.place.depth_m
        common = {"start_date": start, "end_date": end, "response": response}
        channels = [
            inventory.Channel(code, location, *position, 0, azimuth=azimuth, dip=dip, **common)
            for code, azimuth, dip in zip(codes.split(), (0, 0, 90), (-90, 0, 0), strict=True)
        ]
        listed.append(inventory.Station(station.code, *position, channels=channels))
    return inventory.Inventory([inventory.Network("XX", listed)])


def assert_located(events, within_m=500):
    for source in SOURCES:
        event = min(events, key=lambda event: abs(event.time_ns - to_ns(source.time_s)))
        assert np.linalg.norm(event.place.xyz - source.xyz_m) < within_m


def test_a_borehole_sensor_has_its_own_position_and_vertical():
    deep, codes = sites((0, 0, 1500)), "DP1 DP2 DP3"
    stream = recorded(sites(), "HNZ HNN HNE", "00") + recorded(deep, codes, "10")
    listed = sensors(sites(), "HNZ HNN HNE", "00") + sensors(deep, codes, "10")
    events = gpuloc.scan(config(), waveforms=stream, stations=listed, threads=1).events
    picks = {(pick.phase, pick.channel) for event in events for pick in event.picks}
    assert picks == {("P", "DP1"), ("S", "DP2"), ("S", "DP3")}
    # The same waveforms under the usual names, with no other sensor in the list:
    plain = gpuloc.scan(config(), waveforms=recorded(deep), stations=sensors(deep), threads=1)
    assert len(events) == len(SOURCES)
    for event, expected in zip(events, plain.events, strict=True):
        assert event.place.xyz == pytest.approx(expected.place.xyz, abs=10)
        assert event.magnitude.value == pytest.approx(expected.magnitude.value, abs=0.01)


def test_the_faster_sensor_is_placed_by_its_own_channels():
    deep, codes = sites((0, 0, 1500)), "EHZ EHN EHE"
    stream = recorded(sites(), location="00") + recorded(deep, codes, "10", rate_hz=100)
    listed = sensors(sites(), location="00") + sensors(deep, codes, "10")
    project = Project.open(config(), waveforms=stream, stations=listed)
    assert {(s.place.depth_m, own[0].location) for s, own in project.matched.items()} == {
        (1500, "10")
    }
    assert len(project.stations) == 8


def test_an_older_sensor_serves_until_a_better_one_starts():
    stream = recorded(sites(), "EHZ EHN EHE") + recorded(sites(), span_s=(35, 80), rate_hz=100)
    listed = sensors(sites(), "EHZ EHN EHE") + sensors(sites())
    events = gpuloc.scan(config(), waveforms=stream, stations=listed, threads=1).events
    assert_located(events)
    assert [{pick.channel[0] for pick in event.picks} for event in events] == [{"E"}, {"H"}]


@pytest.fixture(scope="module")
def moved():
    """Every station moves 3.6 km between the two events."""
    after = sites((3000, 2000, 0))
    stream = recorded(sites(), span_s=(0, 35)) + recorded(after, span_s=(35, 80))
    listed = sensors(sites(), span_s=(-9 * DAY_S, 35)) + sensors(after, span_s=(35, DAY_S))
    return {"waveforms": stream, "stations": listed}


def test_waveforms_keep_the_position_of_their_epoch(moved, tmp_path):
    result = gpuloc.scan(config(), **moved, threads=1, out=tmp_path / "run", figures=False)
    assert len(result.events) == 2 and "XX.S0" in result.warnings[0]
    assert_located(result.events)
    for event in result.events:
        assert event.magnitude.kind == "ML" and event.magnitude.value is not None
        named = [reading.station for reading in event.magnitude.stations]
        assert sorted(named) == [station.name for station in sites()]
    again = gpuloc.invert(config(), tmp_path / "run", stations=moved["stations"], threads=1)
    assert_located(again.events)


@pytest.mark.slow
def test_a_replay_follows_stations_that_move(moved):
    assert_located(gpuloc.live(config(), replay=True, speed=0, **moved, threads=1).events)


def picked(sources):
    """Return events with exact picks at the stations that `moved`, and their true places."""
    events = []
    for source in sources:
        stations = sites((3000, 2000, 0)) if source.time_s > 35 else sites()
        picks = [
            Pick(station=station.code, phase=phase, time_ns=to_ns(source.time_s + path_m / speed))
            for station in stations
            for path_m in [np.linalg.norm(station.place.xyz - source.xyz_m)]
            for phase, speed in (("P", 6000), ("S", 3500))
        ]
        origin = {"time_ns": to_ns(source.time_s), "place": MAP.place(source.xyz_m)}
        events.append(Event(id=str(source.time_s), picks=tuple(picks), **origin))
    return events


def test_relocation_pairs_no_events_across_a_move(moved, tmp_path):
    places_m = np.random.default_rng(0).normal((0, 0, 5000), 150, (4, 3))
    sources = [SyntheticSource(xyz, t, 1) for xyz, t in zip(places_m, (5, 15, 45, 55), strict=True)]
    write_picks(picked(sources), tmp_path / "picks.pha")
    # These delays are wrong, and harmless only if they are left out.
    rows = "".join(f"S{n} {0.05 * n} 1 P\n" for n in range(8))
    (tmp_path / "dt.cc").write_text(f"# 5 45 0\n{rows}")
    given = {"cc": tmp_path / "dt.cc", "stations": moved["stations"], "threads": 1}
    events = gpuloc.relocate(config(), tmp_path / "picks.pha", **given).events
    assert np.abs([event.place.xyz for event in events] - places_m).max() < 30


def test_picks_keep_the_position_of_their_epoch(moved, tmp_path):
    write_picks(picked(SOURCES), path := tmp_path / "picks.obs")
    located = gpuloc.invert(config(), path, stations=moved["stations"], threads=1).events
    assert_located(located, within_m=20)


def test_a_code_that_a_closed_network_also_had(tmp_path):
    closed = sensors(sites((5000, 0, 0)), span_s=(-90 * DAY_S, -80 * DAY_S))
    closed[0].code = "YY"
    listed, stream = closed + sensors(sites()), recorded(sites())
    for trace in stream:
        trace.stats.network = ""
    matched = Project.open(config(), waveforms=stream, stations=listed).matched
    assert [station.name for station in matched] == [station.name for station in sites()]
    write_picks(picked(SOURCES[:1]), path := tmp_path / "picks.obs")
    [event] = gpuloc.invert(config(), path, stations=listed, threads=1).events
    assert np.linalg.norm(event.place.xyz - SOURCES[0].xyz_m) < 20


def test_stations_that_were_never_open_are_refused():
    listed = sensors(sites(), span_s=(9 * DAY_S, 10 * DAY_S))
    with pytest.raises(gpuloc.InputError, match="no station is open"):
        gpuloc.check(config(), waveforms=recorded(sites()), stations=listed)


@pytest.mark.parametrize("top_km", [0, 2.5])
def test_check_shows_the_depths_and_a_grid_far_above_the_stations(top_km):
    floor, grid = sites((0, 0, 2800)), CONFIG["grid"] | {"depth_km": [top_km, top_km + 12]}
    inputs = {"waveforms": recorded(floor), "stations": sensors(floor)}
    outlook = gpuloc.check(config(grid=grid), **inputs, threads=1)
    assert outlook.grid_depth_m == (1000 * top_km, 1000 * top_km + 12_000)
    assert outlook.sensor_depth_m == (2800, 2800)
    assert any("2.8 km above the highest" in text for text in outlook.warnings) == (top_km == 0)


@pytest.mark.slow
def test_preston_with_its_placeholder_depths(real_data):
    case = real_data / "preston"
    result = gpuloc.locate(case / "gpuloc.toml", case / "catalog.csv", threads=1)
    assert result.events[0].place.depth_m == pytest.approx(2040, abs=1000)
    assert any("LV.L001..HHE" in text and "fits no borehole" in text for text in result.warnings)

"""`match` and `relocate` across a change of codes, gain, response, rate or position."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import obspy
import pytest
from obspy.core import inventory as inv
from scipy import signal

import gpuloc
from gpuloc.core.event import Event, Pick
from gpuloc.core.place import Place
from gpuloc.core.time import to_ns
from tests.templates import swarm

CHANGE = obspy.UTCDateTime(30)
EVENTS = [(5.0, (0, 0, 0), 30.0), (20.0, (20, -10, 10), 8.0), (40.0, (-30, 20, 0), 8.0)]
EVENTS += [(50.0, (10, 30, -20), 8.0)]
GEOPHONE = [0, 0], 2 * np.pi * 15 * np.array([-0.7 + 0.714j, -0.7 - 0.714j])


@pytest.fixture
def folder(tmp_path):
    return swarm.write_project(tmp_path)


@cache
def recorded(moved_m=(0, 0, 0)):
    """Moving every station is moving every event the other way."""
    return swarm.records([(t, np.subtract(at, moved_m), size) for t, at, size in EVENTS])


def changed(change=lambda trace: None, moved_m=(0, 0, 0)):
    later = recorded(moved_m).slice(CHANGE).copy()
    for trace in later:
        change(trace)
    return recorded().slice(endtime=CHANGE - 0.001, nearest_sample=False) + later


def renamed(trace):
    trace.stats.location = "00"


def slower(trace):
    trace.data = signal.resample_poly(trace.data, 5, 8)
    trace.stats.sampling_rate, trace.stats.channel = 125, "E" + trace.stats.channel[1:]


def moved(folder, by_m):
    rows = ["station,x_m,y_m,depth_m,start_time,end_time"]
    for n, (x_m, y_m, _) in enumerate(swarm.STATIONS_M):
        rows += [f"S{n},{x_m},{y_m},0,1969-01-01T00:00:00,{CHANGE}"]
        rows += [f"S{n},{x_m + by_m},{y_m},0,{CHANGE},1971-01-01T00:00:00"]
    (folder / "stations.csv").write_text("\n".join(rows))
    return changed(moved_m=(by_m, 0, 0))


def with_responses(folder, gain, zeros=(), poles=()):
    """Give every channel a flat response up to the change, and another from then on."""
    epochs = {(-100, 30): ([], [], 1e9), (30, 100): (list(zeros), list(poles), gain * 1e9)}
    channels = [
        inv.Channel(
            *(f"HH{letter}", "", 0, 0, 0, 0),
            sample_rate=swarm.RATE_HZ,
            start_date=obspy.UTCDateTime(start),
            end_date=obspy.UTCDateTime(end),
            response=inv.Response.from_paz(*paz, 90, "M/S", "COUNTS", 90),
        )
        for letter in "ZNE"
        for (start, end), paz in epochs.items()
    ]
    stations = [inv.Station(f"S{n}", 0, 0, 0, channels=channels) for n in range(6)]
    inv.Inventory([inv.Network("XX", stations)]).write(folder / "responses.xml", "STATIONXML")
    (folder / "gpuloc.toml").write_text(swarm.CONFIG + '[magnitude]\nresponses = "responses.xml"')

    def through(trace):
        s = 2j * np.pi * np.fft.rfftfreq(len(trace), trace.stats.delta)
        shape = np.prod(s[:, None] - zeros, axis=1) / np.prod(s[:, None] - poles, axis=1)
        trace.data = np.fft.irfft(gain * shape * np.fft.rfft(trace.data), len(trace))

    return changed(through)


CHANGES = {
    "location code": lambda folder: changed(renamed),
    "rate and band code": lambda folder: changed(slower),
    "gain and polarity": lambda folder: with_responses(folder, -8),
    "sensor": lambda folder: with_responses(folder, 3, *GEOPHONE),
    "position": lambda folder: moved(folder, 4),
}


def catalogue(moved_m=0):
    """Return the events, all at the centre, with picks that err by 10 ms."""
    rng, events = np.random.default_rng(3), []
    for time_s, offset_m, _ in EVENTS:
        stations_m = swarm.STATIONS_M + np.array([moved_m * (time_s > 30), 0, 0])
        picks = tuple(
            Pick(station=f"S{n}", phase=phase, time_ns=to_ns(time_s + rng.normal(m / speed, 0.01)))
            for n, m in enumerate(np.linalg.norm(stations_m - swarm.CENTRE_M - offset_m, axis=1))
            for phase, speed in zip("PS", swarm.SPEEDS_M_S, strict=True)
        )
        place = Place(x_m=100, y_m=-50, depth_m=1200)
        events.append(Event(id=f"{time_s:g}", time_ns=to_ns(time_s), place=place, picks=picks))
    return events


def match(folder, stream):
    template = replace(catalogue()[0], picks=())
    result = gpuloc.match(folder / "gpuloc.toml", [template], waveforms=stream, threads=1)
    return result.events[1:], "\n".join(result.warnings)


def errors_m(events):
    """Return each event's error of place, less that of them all."""
    misses = np.array([e.place.xyz - at for e, (_, at, _) in zip(events, EVENTS, strict=True)])
    return np.linalg.norm(misses - misses.mean(axis=0), axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_match_follows_the_sensor(folder, change):
    new, warnings = match(folder, CHANGES[change](folder))
    assert [e.time_ns / 1e9 for e in new] == pytest.approx([20, 40, 50], abs=0.01)
    assert [e.measures["amplitude_ratio"] for e in new] == pytest.approx([8 / 30] * 3, rel=0.15)
    assert min(e.measures["correlation"] for e in new) > 0.9 * new[0].measures["correlation"]
    assert "noise steps" not in warnings
    assert ("gain is taken to stay" in warnings) == ("code" in change or change == "position")


@pytest.mark.parametrize("change", CHANGES)
def test_relocate_follows_the_sensor(folder, change):
    moved_m = 12 * (change == "position")
    stream = moved(folder, moved_m) if moved_m else CHANGES[change](folder)
    events = gpuloc.relocate(folder / "gpuloc.toml", catalogue(moved_m), waveforms=stream).events
    assert min(event.measures["correlation_delays"] for event in events) > 30  # Of 36.
    assert errors_m(events).max() < 3


def test_a_change_that_cannot_be_followed_is_named_with_its_time(folder):
    new, warnings = match(folder, moved(folder, 200))
    assert len(new) == 1
    assert "S0 from 1970-01-01T00:00:30" in warnings
    assert "has moved too far" in warnings
    assert "and find nothing, from 1970-01-01T00:00:30" in warnings


def test_a_change_of_gain_that_no_response_tells_of_shows_in_the_noise(folder):
    def louder(trace):
        trace.data *= 8 if trace.stats.station == "S2" else 1

    assert re.search(
        r"noise steps at S2 [78]\S* times by \S+:3\d\. ", match(folder, changed(louder))[1]
    )


def test_an_accelerometer_with_no_response_does_not_go_on_with_a_seismometer(folder):
    def accelerometer(trace):
        trace.stats.channel = "HN" + trace.stats.channel[-1]

    assert "of another kind with no response" in match(folder, changed(accelerometer))[1]

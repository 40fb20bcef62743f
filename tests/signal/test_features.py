from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Station, StationPhase
from gpuloc.core.time import Clock
from gpuloc.signal.features import CfMaker, CfSettings
from gpuloc.signal.filters import window_mean
from gpuloc.signal.meter import Meter

CHANNEL = ChannelId("XX", "A", "", "HHZ")
CLOCK = Clock.from_rate(25)


def noise(seconds=60, rate_hz=100.0, start_ns=0, seed=0):
    data = np.random.default_rng(seed).normal(size=round(seconds * rate_hz))
    return Segment(CHANNEL, start_ns, rate_hz, data)


def with_burst(segment, at_s=30.0, frequency_hz=8):
    since_s = np.maximum(
        segment.start_ns / 1e9 + np.arange(len(segment.data)) / segment.rate_hz - at_s, 0
    )
    burst = 40 * np.sin(2 * np.pi * frequency_hz * since_s) * np.exp(-0.6 * frequency_hz * since_s)
    return Segment(CHANNEL, segment.start_ns, segment.rate_hz, segment.data + burst)


def features(segments, function="onset"):
    cf = CfSettings(function, None if function == "as-is" else (3.0, 20.0), CLOCK, 0.2, 3.0)
    station_phase = StationPhase(Station(code="A", place=Place(depth_m=0)), "P")
    return CfMaker(cf, (station_phase,), ((CHANNEL,),)).from_segments(segments, 0, 1500)


@given(st.integers(-40, 10), st.integers(1, 45))
def test_window_mean_is_the_plain_mean(first, width):
    values = np.random.default_rng(0).random(30)
    values[[3, 4, 17]] = np.nan
    windows = [values[max(0, t + first) : max(0, t + first + width)] for t in range(30)]
    plain = [np.nanmean(w) if np.isfinite(w).sum() >= width / 2 else np.nan for w in windows]
    np.testing.assert_allclose(window_mean(values, first, first + width), plain)


@pytest.mark.parametrize("rate_hz", [100.0, 49.9986, 250.0, 20.0])
def test_a_sine_has_half_its_squared_amplitude_as_power(rate_hz):
    times_s = np.arange(round(20 * rate_hz)) / rate_hz
    segment = Segment(CHANNEL, 1_234_567, rate_hz, 1e6 + 3 * np.sin(2 * np.pi * 4.3 * times_s))
    ((_, (_, power)),) = Meter(CLOCK, [(2.0, 8.0)], [2]).push_all([segment])
    assert power.mean() == pytest.approx(4.5, rel=0.02)


@given(st.lists(st.integers(0, 1000), max_size=8))
def test_packets_give_the_readings_of_the_whole(cuts):
    def readings(pieces):
        meter, row = Meter(CLOCK, [(3.0, 20.0)], [2]), np.full(260, np.nan)
        for _, (first, values) in (each for piece in pieces for each in meter.push_all([piece])):
            row[first : first + values.shape[-1]] = values[0, 0]
        return row

    whole = noise(10, start_ns=3_300_000)
    whole.data[400:480] = 0
    pieces = [whole.cut(*pair) for pair in pairwise([0, *sorted(cuts), 1000])]
    np.testing.assert_allclose(readings(pieces), readings([whole]), rtol=1e-6)


@pytest.mark.parametrize("function", ["onset", "envelope", "kurtosis"])
@pytest.mark.parametrize("rate_hz", [50.0, 200.0])
def test_an_arrival_is_the_highest_peak_whatever_the_gain(function, rate_hz):
    segment = with_burst(noise(rate_hz=rate_hz, start_ns=7_000_000))
    row = features([segment], function).values[0]
    assert row.argmax() / 25 == pytest.approx(30.05, abs=0.17)
    louder = Segment(CHANNEL, segment.start_ns, rate_hz, 1e6 * segment.data)
    np.testing.assert_allclose(features([louder], function).values[0], row, atol=1e-4)


def test_probabilities_keep_their_time():
    bump = np.exp(-0.5 * ((np.arange(6000) - 3000) / 10) ** 2)
    row = features([Segment(CHANNEL, 0, 100.0, bump)], "as-is").values[0]
    assert row.argmax() == 750 and row[:700].max() == 0


@pytest.mark.parametrize("fill", [None, 0.0, 5e4])
@pytest.mark.parametrize("length", [3, 30, 900])
def test_a_gap_adds_nothing_and_triggers_nothing(fill, length):
    whole = noise()
    whole.data[:] += 5e4 + 200 * np.sin(np.arange(6000) / 100)
    highest = features([whole]).values.max()
    if fill is None or length < 24:
        pieces = [whole.cut(0, 3000), whole.cut(3000 + length, 6000)]
    else:
        whole.data[3000 : 3000 + length] = fill
        pieces = [whole]
    found = features(pieces)
    assert not found.live[0, 752] and not found.values[~found.live].any()
    assert found.values.max() <= highest + 1e-3
    assert found.live[0, 100:740].all() and found.live[0, 1050:1490].all()


def test_a_dead_channel_is_a_gap():
    assert not features([Segment(CHANNEL, 0, 100.0, np.full(6000, 7))]).live.any()

from dataclasses import replace

import numpy as np
import pytest

from gpuloc.backends.host import host_backend
from gpuloc.backends.numpy.model import NumpyModel
from gpuloc.backends.numpy.onsets import aic, find_onset
from gpuloc.config.picks import PicksConfig
from gpuloc.core.block import Block
from gpuloc.core.event import Event
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.picks.picker import Expected, Picker
from gpuloc.signal.channels import phase_channels
from gpuloc.signal.synthetic import Medium, SyntheticSource, synthesize
from tests.picks.uniform import RAYS, STATIONS, travel_s

XYZ = (300.0, -200.0, 5000.0)
TRAVEL_S = travel_s([XYZ])[0]
EVENT = Event(id="e", time_ns=3 * NS_PER_S)


def records(amplitude, change=lambda segment: [segment], seed=0):
    source = SyntheticSource(XYZ, 3.0, amplitude)
    segments = synthesize(
        STATIONS, [source], Medium(), duration_s=7, rate_hz=200, frequency_hz=20, seed=seed
    )
    return {
        station: [part for s in segments if s.channel.station == station.code for part in change(s)]
        for station in STATIONS
    }


def pick(held, event=EVENT, model=None, least_snr=None):
    segments, is_s = [s for own in held.values() for s in own], np.arange(len(RAYS)) % 2 == 1
    feeds = {
        row: phase_channels(sorted({s.channel for s in held[ray.station]}), ray.phase)
        for row, ray in enumerate(RAYS)
    }
    apart_s = np.diff(TRAVEL_S)[::2].repeat(2)
    expected = Expected(event.time_ns, TRAVEL_S, np.full(len(RAYS), 0.1), apart_s, is_s, 0.05)
    picker = Picker(RAYS, feeds)
    onsets = picker.onsets(model or host_backend().model, expected, Block.of(segments))
    return picker.picks(onsets, PicksConfig().min_snr if least_snr is None else least_snr, TRAVEL_S)


def test_aic_is_its_definition():
    power = np.random.default_rng(0).normal(size=30) ** 2 * np.arange(1, 31) ** 3
    plain = [
        k * np.log(power[:k].mean()) + (30 - k) * np.log(power[k:].mean()) for k in range(1, 25)
    ]
    assert aic(np.r_[0, power.cumsum()], np.arange(1, 25)) == pytest.approx(plain, rel=1e-5)


def test_a_step_in_power_is_timed_to_the_sample():
    rng, errors = np.random.default_rng(1), []
    for length in rng.integers(100, 300, 30):
        power = rng.normal(size=length) ** 2 * np.where(np.arange(length) < length // 2, 1, 400)
        errors.append(find_onset(power, length / 2 + 3, 20, 4, 12)[0] + 0.5 - length // 2)
    assert np.median(np.abs(errors)) == 0
    assert find_onset(np.linspace(9, 1, 100), 50, 20, 4, 12) is None


@pytest.mark.parametrize("amplitude", [4, 20, 1e5])
def test_the_kernel_picks_as_numpy_does(amplitude):
    def spoil(segment):
        data = segment.data.astype(float)
        data[790:] *= {"S0": 0, "S1": np.nan}.get(segment.channel.station, 1)
        return [replace(segment, data=data if segment.channel.code == "HHN" else segment.data)]

    held = records(amplitude, spoil)
    ours, plain = pick(held, least_snr=0), pick(held, model=NumpyModel(), least_snr=0)
    assert len(plain) >= 4
    for name in ("station", "phase", "channel", "time_ns"):
        np.testing.assert_array_equal(getattr(ours, name), getattr(plain, name))
    for name in ("snr", "uncertainty_s"):
        np.testing.assert_allclose(getattr(ours, name), getattr(plain, name), rtol=1e-7)


def test_picks_follow_the_waves_and_not_a_wrong_prediction():
    picks = pick(records(100), replace(EVENT, time_ns=EVENT.time_ns + to_ns(0.08)))
    assert len(picks) == 16
    errors_s = np.array([(p.time_ns - EVENT.time_ns) / NS_PER_S for p in picks]) - TRAVEL_S
    assert np.median(np.abs(errors_s)) < 0.008 and np.abs(errors_s).max() < 0.03
    assert [p.residual_s for p in picks] == pytest.approx(errors_s - 0.08, abs=1e-6)
    assert all((p.channel == "HHZ") == (p.phase == "P") for p in picks)


def test_weaker_waves_have_a_lower_snr_and_a_wider_uncertainty_that_covers_the_error():
    strong, weak = ([p for seed in range(4) for p in pick(records(a, seed=seed))] for a in (100, 6))
    assert np.median([p.snr for p in strong]) > 2.5 * np.median([p.snr for p in weak])
    widths_s = [np.median([p.uncertainty_s for p in picks]) for picks in (strong, weak)]
    assert widths_s[1] > 2 * widths_s[0]
    assert np.mean([abs(p.residual_s) < 3 * p.uncertainty_s for p in weak]) > 0.8


def test_noise_is_seldom_picked():
    assert sum(len(pick(records(0, seed=seed))) for seed in range(4)) < 0.15 * 64


def test_offsets_dead_channels_and_gaps():
    def spoil(segment):
        code = segment.channel.station
        if code == "S0" or segment.channel.code == "HHE":
            return [replace(segment, data=np.full(1400, 7, np.int32))]
        if code == "S1":
            return [replace(segment, data=segment.data[:700])]
        return [replace(segment, data=segment.data.astype(float) + 1e7)]

    picks = pick(records(100, spoil))
    assert {p.station for p in picks} == {f"XX.S{i}" for i in range(2, 8)}
    assert np.median([abs(p.residual_s) for p in picks]) < 0.01


def test_each_station_is_picked_in_the_frequencies_that_its_own_noise_leaves():
    def with_hum(segment):
        hz = 2 if int(segment.channel.station[1]) % 2 else 70
        hum = 3000 * np.sin(2 * np.pi * hz * np.arange(len(segment.data)) / segment.rate_hz)
        return [replace(segment, data=segment.data + hum * segment.data[:400].std() / 30)]

    picks = [p for p in pick(records(100, with_hum)) if p.phase == "P"]
    assert len(picks) == 8 and np.abs([p.residual_s for p in picks]).max() < 0.02

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from tests.source import brune


@pytest.fixture(scope="module")
def seen():
    return brune.observations(3.0, count=8, rate_hz=100)


def changed(station, change):
    return replace(station, segments=[replace(s, data=change(s)) for s in station.segments])


def test_a_brune_source_gives_back_its_moment_corner_and_stress_drop(seen):
    _, found = brune.measured(seen)
    assert found["mw"] == pytest.approx(3, abs=0.1)
    assert np.log10(found["moment_n_m"]) == pytest.approx(1.5 * found["mw"] + 9.1, abs=0.002)
    assert found["corner_frequency_hz"] == pytest.approx(brune.corner_hz(3, 3e6), rel=0.05)
    assert found["stress_drop_mpa"] == pytest.approx(3, rel=0.4)


def test_attenuation_is_fitted():
    weak, strong = (brune.observations(2.5, count=4, rate_hz=100, q=q) for q in (1000, 70))
    assert brune.measured(strong)[1]["mw"] == pytest.approx(brune.measured(weak)[1]["mw"], abs=0.03)


def test_a_corner_above_the_band_is_not_reported():
    _, found = brune.measured(brune.observations(0.5, count=4, rate_hz=100, noise_m_s=1e-9))
    assert found["mw"] == pytest.approx(0.5, abs=0.2)
    assert not {"corner_frequency_hz", "stress_drop_mpa"} & set(found)


def test_noise_in_part_of_the_band_does_not_count(seen):
    time_s = np.arange(len(seen[0].segments[0].data)) / 100
    swell = 0.03 * np.abs(seen[0].segments[0].data).max() * np.sin(2 * np.pi * 0.9 * time_s)
    before, after = (
        brune.measured(stations)[0].stations[0].mw
        for stations in (seen, [changed(seen[0], lambda s: s.data + swell), *seen[1:]])
    )
    assert after == pytest.approx(before, abs=0.05)


def test_waveforms_that_stop_soon_after_s():
    """Most of a large event's window is then missing, and all of its noise is there."""
    seen = brune.observations(5.0, 3e7, count=3, rate_hz=50)
    short = [
        changed(o, lambda s, o=o: s.data[: round(50 * (brune.ORIGIN_S + o.s_s + 2))]) for o in seen
    ]
    assert brune.measured(short)[1]["mw"] == pytest.approx(brune.measured(seen)[1]["mw"], abs=0.1)


def test_each_station_with_no_mw_says_why(seen):
    rng, time_s = np.random.default_rng(0), np.arange(len(seen[1].segments[0].data)) / 100
    ringing = (
        np.sin(2 * np.pi * 20 * time_s) * np.exp(-(((time_s - 31 - seen[1].s_s) / 0.5) ** 2)) * 5
    )
    spoilt = [
        changed(seen[0], lambda s: s.data.clip(*np.quantile(s.data, [0.001, 0.999])).round()),
        changed(seen[1], lambda s: rng.normal(size=len(s.data)) + ringing),
        replace(seen[2], segments=[]),
    ]
    magnitude, found = brune.measured([*spoilt, *seen[3:]])
    reasons = [station.mw_rejected for station in magnitude.stations]
    assert reasons[:4] == ["clipped", "too narrow a band above the noise", "no records", ""]
    assert found["mw"] == pytest.approx(3, abs=0.15)
    assert brune.measured(spoilt)[1] == {}


def test_a_slow_site_amplifies_as_the_root_of_the_impedance(seen):
    """The flux of energy, ρ β ω² u², is the same along a ray."""
    amplified = [changed(station, lambda s: 3 * s.data) for station in seen]
    on_rock, on_soil = brune.measured(seen), brune.measured(amplified, brune.VS_M_S / 9)
    assert on_soil[1]["mw"] == pytest.approx(on_rock[1]["mw"], abs=0.03)


@pytest.mark.parametrize("natural_hz", [4.5, 10])
def test_spectra_that_a_geophone_has_robbed_of_their_plateau_give_no_mw(natural_hz):
    seen = brune.observations(3.5, count=6, rate_hz=100)
    geophone = signal.butter(2, natural_hz, "highpass", fs=100)
    felt = [changed(station, lambda s: signal.lfilter(*geophone, s.data)) for station in seen]
    magnitude, found = brune.measured(felt)
    assert found == {}
    assert {station.mw_rejected for station in magnitude.stations} == {"no plateau in the band"}


@pytest.mark.parametrize("factor", [1e-9, 1e-3, 1e9])
def test_samples_that_cannot_be_counts_give_no_magnitude(factor):
    quiet = brune.observations(2.0, count=3, rate_hz=100, noise_m_s=3e-9)
    magnitude, found = brune.measured([changed(o, lambda s: factor * s.data) for o in quiet])
    assert (magnitude.value, found) == (None, {})
    assert magnitude.stations[0].rejected == "samples do not fit the response"


def test_a_faulty_response_gives_no_magnitude(seen):
    first, second, *_ = brune.measured(seen, is_faulty=True)[0].stations
    assert (first.value, first.mw, first.rejected) == (None, None, "faulty response")
    assert second.mw == pytest.approx(3, abs=0.4)

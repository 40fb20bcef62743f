from dataclasses import replace

import numpy as np
import pytest

from gpuloc.backends.numpy.model import NumpyModel
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.response import Response
from gpuloc.core.time import to_ns
from gpuloc.source.magnitude import LAWS, Scale
from gpuloc.source.screening import Observation
from tests.source.observed import paths_of

ORIGIN_NS = to_ns(20)
TIME_S = np.arange(6000) / 100 - 20
RELATIVE = Scale((1.0, 30.0), LAWS["hutton-boore"], {}, min_snr=3)


def burst(amplitude_m, frequency_hz=5.0, derivative=1):
    """Return a derivative of a slowly swelling sine of displacement, at the S arrival."""
    omega = 2 * np.pi * frequency_hz
    swell = np.exp(-(((TIME_S - 6) / 0.7) ** 2))
    return amplitude_m * omega**derivative * swell * np.cos(omega * TIME_S + 0.3)


def seen(counts, name="A", distance_m=100e3, codes=("HHN", "HHE")):
    segments = [Segment(ChannelId("", name, "", code), 0, 100.0, counts) for code in codes]
    return Observation(name, segments, distance_m, p_s=3.0, s_s=6.0)


def flat_responses(observation, gain):
    frequencies_hz = np.geomspace(0.01, 50, 50)
    response = Response(0, 2**62, frequencies_hz, gain * 2j * np.pi * frequencies_hz)
    return {segment.channel: [response] for segment in observation.segments}


@pytest.mark.parametrize("law", LAWS)
def test_a_millimetre_on_the_wood_anderson_at_100_km_is_magnitude_three(law):
    ratio = 5.0 * 0.8  # The frequency over the pendulum's.
    magnification = 2080 * ratio**2 / np.hypot(1 - ratio**2, 2 * 0.7 * ratio)
    station = seen(4e8 * burst(1e-3 / magnification))
    scale = replace(RELATIVE, law=LAWS[law], responses=flat_responses(station, 4e8))
    magnitude = scale.measure(ORIGIN_NS, *paths_of([station]))
    assert (magnitude.kind, magnitude.value) == ("ML", pytest.approx(3, abs=0.01))


@pytest.mark.parametrize("r_km", [2, 30, 400])
def test_the_laws_are_the_published_ones(r_km):
    """IASPEI and Luckett et al. (2019) give theirs for nanometres at a gain of one."""
    from obspy.signal.invsim import estimate_magnitude, estimate_wood_anderson_amplitude

    found = {name: law(1000 * r_km) for name, law in LAWS.items()}
    iaspei = 1.11 * np.log10(r_km) + 0.00189 * r_km - 2.09 - np.log10(2080e-6)
    assert found["hutton-boore"] == pytest.approx(iaspei, abs=0.002)
    assert found["luckett"] == pytest.approx(iaspei - 1.16 * np.exp(-0.2 * r_km), abs=0.002)
    reading = {"poles": [], "zeros": [], "gain": 1.0, "sensitivity": 1.0}, 1.0, 0.1
    drawn = np.log10(estimate_wood_anderson_amplitude(*reading))
    assert found["bakun-joyner"] == pytest.approx(estimate_magnitude(*reading, r_km) - drawn)


def test_the_relative_magnitude_is_the_logarithm_of_displacement():
    def size(counts, **options):
        return RELATIVE.measure(ORIGIN_NS, *paths_of([seen(counts, **options)])).value

    base = size(burst(100))
    assert size(burst(1000)) == pytest.approx(base + 1)
    assert size(burst(100, frequency_hz=10)) == pytest.approx(base, abs=0.02)
    assert size(burst(100, derivative=2), codes=["HNZ"]) == pytest.approx(base, abs=0.02)
    assert size(burst(100), distance_m=10e3) == pytest.approx(base - 1.11 - 0.17, abs=0.001)
    assert size(burst(100) + 1e6 + 1e4 * np.sin(TIME_S)) == pytest.approx(base, abs=0.02)


def test_only_the_stated_span_matters():
    whole = seen(burst(100) + np.random.default_rng(0).normal(size=TIME_S.size))
    start_ns, end_ns = (ORIGIN_NS + to_ns(t) for t in RELATIVE.span_s(paths_of([whole])[0]))
    part = replace(whole, segments=[s.within(start_ns, end_ns) for s in whole.segments])
    assert RELATIVE.measure(ORIGIN_NS, *paths_of([part])) == RELATIVE.measure(
        ORIGIN_NS, *paths_of([whole])
    )


def test_each_rejected_station_keeps_its_reason():
    noise = np.random.default_rng(0).normal(size=TIME_S.size)
    good = burst(100) + noise
    bad = {
        "dead channel": seen(np.zeros(6000, np.int32)),
        "gap": seen(good[:2500]),
        "clipped": seen(np.rint(good * 10).clip(-9000, 9000).astype(np.int32)),
        "signal-to-noise ratio": seen(noise * np.where(TIME_S < 2, 30, 10)),
        "no records": seen(good, codes=()),
        "+2.0 from the median": seen(100 * good),
        "samples that are not numbers": seen(np.where(TIME_S == 6, np.nan, good)),
    }
    magnitude = RELATIVE.measure(ORIGIN_NS, *paths_of([*bad.values(), *[seen(good)] * 4]))
    for reason, station in zip(bad, magnitude.stations, strict=False):
        assert station.rejected.startswith(reason)
    assert magnitude.value == RELATIVE.measure(ORIGIN_NS, *paths_of([seen(good)])).value
    assert magnitude.uncertainty == 0

    plain = RELATIVE.measure(ORIGIN_NS, *paths_of([*bad.values(), *[seen(good)] * 4], NumpyModel()))
    for ours, defined in zip(magnitude.stations, plain.stations, strict=True):
        assert (ours.rejected, ours.left_out) == (defined.rejected, defined.left_out)
        assert ours.amplitude == pytest.approx(defined.amplitude)


def test_a_nearly_dead_horizontal_is_left_out():
    live = seen(burst(100))
    faint = replace(live.segments[0], data=burst(3))
    magnitude = RELATIVE.measure(
        ORIGIN_NS, *paths_of([live, replace(live, segments=[faint, live.segments[1]])])
    )
    whole, half = magnitude.stations
    assert (half.channels, half.left_out) == ("HHE", "HHN: dead channel")
    assert half.value == pytest.approx(whole.value)


@pytest.mark.parametrize("frequency_hz", [2, 8, 14])
@pytest.mark.parametrize("rail", [1.0, 0.3, 0.1])
def test_clipping_that_the_digitisers_filter_has_rounded(frequency_hz, rail):
    from scipy.signal import resample_poly

    after_s = (np.arange(30_000) / 500 - 26).clip(0)
    ground = 1e6 * np.sin(2 * np.pi * frequency_hz * after_s) * np.exp(-frequency_hz * after_s / 2)
    counts = resample_poly(ground.clip(-1e6 * rail, 1e6 * rail), 1, 5).round()
    station = seen(counts)
    # The other horizontal is weaker and whole, but alone it would read low.
    station.segments[1] = replace(station.segments[1], data=resample_poly(ground, 1, 5) * rail)
    (found,) = RELATIVE.measure(ORIGIN_NS, *paths_of([station])).stations
    assert found.rejected == ("clipped" if rail < 1 else "")


def test_a_small_event_on_strong_hum_is_not_clipped():
    counts = np.rint(burst(100) + 2e4 * np.sin(2 * np.pi * 47 * TIME_S))
    narrow = replace(RELATIVE, band_hz=(1.0, 10.0))
    assert narrow.measure(ORIGIN_NS, *paths_of([seen(counts)])).stations[0].rejected == ""


def test_a_short_cut_will_do_once_s_has_begun_to_fade():
    def station(start_s, end_s, counts):
        whole = seen(counts)
        span_ns = ORIGIN_NS + to_ns(start_s), ORIGIN_NS + to_ns(end_s)
        short = replace(whole, segments=[s.within(*span_ns) for s in whole.segments])
        return RELATIVE.measure(ORIGIN_NS, *paths_of([short])).stations[0]

    counts = burst(100) + 5e4
    assert station(1.5, 7.5, counts).value == pytest.approx(
        station(-20, 40, counts).value, abs=0.01
    )
    assert station(1.5, 7.5, counts).rejected == ""
    assert station(1.5, 7.5, np.roll(counts, 200)).rejected == "gap"


def test_ml_reads_long_periods_and_late_lg_where_the_noise_allows():
    """At 400 km Sn comes at 95 s, and Lg with 3 km/s at 133 s."""
    time_s = np.arange(20_000) / 100 - 20
    omega, ratio = 2 * np.pi * 0.5, 0.5 * 0.8
    lg = 1e-5 * omega * np.exp(-(((time_s - 133) / 6) ** 2)) * np.cos(omega * time_s)
    small = 1e-7 * 10 * np.pi * np.exp(-(((time_s - 100) / 1) ** 2)) * np.cos(10 * np.pi * time_s)
    microseism = 5e-6 * np.sin(2 * np.pi * 0.2 * time_s)

    def amplitude_m(velocity):
        station = replace(seen(1e9 * velocity, distance_m=400e3), p_s=56, s_s=95)
        scale = replace(
            RELATIVE, responses=flat_responses(station, 1e9), lower_corners_hz=(0.4, 0.1)
        )
        return scale.measure(ORIGIN_NS, *paths_of([station])).stations[0].amplitude

    pendulum = ratio**2 / np.hypot(1 - ratio**2, 2 * 0.7 * ratio)
    assert amplitude_m(lg) == pytest.approx(1e-5 * pendulum, rel=0.03)
    assert amplitude_m(small + microseism) == pytest.approx(1e-7, rel=0.03)


def test_a_response_of_another_epoch_is_not_used():
    station = seen(burst(100))
    expired = {c: [replace(r, end_ns=1)] for c, [r] in flat_responses(station, 1.0).items()}
    magnitude = replace(RELATIVE, responses=expired).measure(ORIGIN_NS, *paths_of([station]))
    assert (magnitude.value, magnitude.stations[0].rejected) == (None, "no response")

from dataclasses import replace

import numpy as np
import pytest

from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.response import Response
from gpuloc.core.time import to_ns
from gpuloc.source.magnitude import LAWS, Observation, Scale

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
    magnitude = scale.measure(ORIGIN_NS, [station])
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
        return RELATIVE.measure(ORIGIN_NS, [seen(counts, **options)]).value

    base = size(burst(100))
    assert size(burst(1000)) == pytest.approx(base + 1)
    assert size(burst(100, frequency_hz=10)) == pytest.approx(base, abs=0.02)
    assert size(burst(100, derivative=2), codes=["HNZ"]) == pytest.approx(base, abs=0.02)
    assert size(burst(100), distance_m=10e3) == pytest.approx(base - 1.11 - 0.17, abs=0.001)
    assert size(burst(100) + 1e6 + 1e4 * np.sin(TIME_S)) == pytest.approx(base, abs=0.02)


def test_only_the_stated_span_matters():
    whole = seen(burst(100) + np.random.default_rng(0).normal(size=TIME_S.size))
    start_ns, end_ns = (ORIGIN_NS + to_ns(t) for t in RELATIVE.span_s(whole.p_s, whole.s_s))
    part = replace(whole, segments=[s.within(start_ns, end_ns) for s in whole.segments])
    assert RELATIVE.measure(ORIGIN_NS, [part]) == RELATIVE.measure(ORIGIN_NS, [whole])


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
    magnitude = RELATIVE.measure(ORIGIN_NS, [*bad.values(), *[seen(good)] * 4])
    for reason, station in zip(bad, magnitude.stations, strict=False):
        assert station.rejected.startswith(reason)
    assert magnitude.value == RELATIVE.measure(ORIGIN_NS, [seen(good)]).value
    assert magnitude.uncertainty == 0


def test_a_response_of_another_epoch_is_not_used():
    station = seen(burst(100))
    expired = {c: [replace(r, end_ns=1)] for c, [r] in flat_responses(station, 1.0).items()}
    magnitude = replace(RELATIVE, responses=expired).measure(ORIGIN_NS, [station])
    assert (magnitude.value, magnitude.stations[0].rejected) == (None, "no response")

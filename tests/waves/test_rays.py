import numpy as np
import pytest

from bench.wave_cases.uniform import beam_fit
from gpuloc.waves.beamform import Beamformer
from gpuloc.waves.rays import SmoothMedium, fan_times, trace
from tests.waves.scenes import RATE_HZ, SPEED_M_S, records

GRADIENT = 0.8


def rising_medium():
    speeds_m_s = 2000 + GRADIENT * (20.0 * np.arange(121) - 400)
    return SmoothMedium(np.tile(1 / speeds_m_s, (161, 1)), np.array([-400.0, -400]), 20, 60)


def rising_time_s(points_m):
    ends = 2000 * (2000 + GRADIENT * points_m[:, 1])
    return np.arccosh(1 + GRADIENT**2 * np.square(points_m).sum(axis=1) / (2 * ends)) / GRADIENT


@pytest.mark.parametrize("axes", [2, 3])
def test_summed_beams_are_the_greens_function(axes):
    correlation, amplitude = beam_fit(axes, [15])
    assert correlation > 0.95
    assert amplitude == pytest.approx(1, abs=0.1)


def test_a_beam_has_the_times_of_a_gradient_on_and_off_its_ray():
    (beam,) = trace(rising_medium(), np.zeros((1, 2)), np.array([[0.6, 0.8]]), 20)
    on_ray_m = beam.points_m[25:50]
    assert beam.times_s[25:50] == pytest.approx(rising_time_s(on_ray_m), abs=5e-4)
    beside_m = on_ray_m + np.array([100, -100])
    times_s = beam.complex_time(beside_m, beam.nearest(beside_m))
    assert times_s.real == pytest.approx(rising_time_s(beside_m), abs=1e-3)
    assert (times_s.imag > 0).all()


def test_a_fan_has_the_times_of_a_gradient():
    points_m = np.random.default_rng(0).uniform(100, 1800, (300, 2))
    times_s = fan_times(rising_medium(), np.zeros(2), points_m)
    assert times_s == pytest.approx(rising_time_s(points_m), abs=1e-3)


def test_beamforming_finds_the_direction_slowness_and_time_of_each_arrival():
    sensors_m = np.random.default_rng(0).uniform(-120, 120, (9, 3)) * [1, 1, 0.02]
    sensors_m -= sensors_m.mean(axis=0)
    directions = np.array([[0.48, 0.36, 0.8], [-0.6, 0.0, 0.8]])
    far = [
        (1e6 * towards, time_s - 1e6 / SPEED_M_S)
        for towards, time_s in zip(directions, (0.25, 0.5), strict=True)
    ]
    traces = records(sensors_m, far[:1]) + 0.5 * records(sensors_m, far[1:])
    former = Beamformer(sensors_m, traces, RATE_HZ, (5, 45), 1 / SPEED_M_S)
    arrivals = former.arrivals(np.array([0, 0, 1.0]), (0, 0.8), 2)[:2]
    assert np.array([a.slowness for a in arrivals]) * SPEED_M_S == pytest.approx(
        directions, abs=0.02
    )
    assert [a.time_s for a in arrivals] == pytest.approx([0.25, 0.5], abs=0.002)
    assert [a.amplitude for a in arrivals] == pytest.approx([1, 0.5], abs=0.03)

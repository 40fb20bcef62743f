"""Directions of motion, against closed forms."""

import numpy as np
import pytest

from gpuloc.core.line import Line
from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Station
from gpuloc.core.time import to_ns
from gpuloc.picks.directions import Directions
from gpuloc.picks.polarisation import Triad, polarisations
from gpuloc.picks.s_minus_p import s_minus_p
from gpuloc.project.inputs import Project
from gpuloc.signal.synthetic import wavelet
from gpuloc.traveltime.ray_ends import RayEnds
from gpuloc.traveltime.straight import direction
from tests.one_well import SITES_M, turned_axes

SOURCE_M = np.array([180.0, -240, 2100])
AXIS = np.array([0.48, -0.64, 0.6])
CHANNELS = tuple(ChannelId("", "A", "", f"GP{component}") for component in "Z12")
STATION = Station(code="A", place=Place(x_m=0, y_m=0, depth_m=0))


def measured(rng, size, across=0.0):
    """Return the polarisation of a wave along `AXIS`, with some more a quarter period later."""
    periods = np.arange(300) / 10 - 20
    motion = rng.standard_normal((3, 300)) + size * np.outer(AXIS, wavelet(periods.clip(0)))
    motion += across * size * np.outer([0.8, 0.6, 0], wavelet((periods - 0.25).clip(0)))
    triad = Triad(STATION, CHANNELS, turned_axes([50])[0], is_oriented=True, is_buried=True)
    segments = [
        Segment(c, 0, 1000, row) for c, row in zip(CHANNELS, triad.axes @ motion, strict=True)
    ]
    return polarisations(triad, segments, [to_ns(0.2)], (40, 250))[0]


@pytest.mark.parametrize("size", [5, 30])
def test_an_axis_is_as_far_off_as_its_variance_says(size):
    rng = np.random.default_rng(0)
    waves = [measured(rng, size) for _ in range(100)]
    squares = [(1 - (wave.axis @ AXIS) ** 2) / wave.variance_rad2 / 2 for wave in waves]
    assert 0.5 < np.mean(squares) < 1.3


def test_elliptical_motion_counts_for_less_and_noise_for_nothing():
    rng = np.random.default_rng(0)
    assert measured(rng, 100, 0.5).variance_rad2 > 30 * measured(rng, 100).variance_rad2
    noise = [measured(rng, 0) for _ in range(50)]
    assert np.median([wave.variance_rad2 if wave else np.inf for wave in noise]) > 1


@pytest.mark.parametrize(("is_s", "is_buried"), [(False, True), (True, True), (False, False)])
def test_the_odds_of_an_axis_average_one_by_chance(is_s, is_buried):
    axes = direction(np.random.default_rng(0).standard_normal((300, 3)))
    rays = direction(np.random.default_rng(1).standard_normal((500, 1, 3)))
    each = (Directions(a[None], np.array([0.03]), *np.array([[is_s], [is_buried]])) for a in axes)
    assert np.mean([np.exp(one.log_likelihood(rays)) for one in each]) == pytest.approx(1, abs=0.03)


def test_at_the_surface_only_the_azimuth_counts():
    rays = direction(np.array([[[1.0, 0, -0.2]], [[1, 0, -5]], [[0, 1, -1]], [[-1, 0, -1]]]))
    rising = Directions(np.array([[0.6, 0, -0.8]]), np.array([1e-4]), *np.zeros((2, 1), bool))
    flat, steep, sideways, opposite = rising.log_likelihood(rays)
    assert flat == pytest.approx(steep)
    assert flat > max(sideways, opposite) + 1


def test_rays_arrive_as_they_are_traced_even_as_head_waves(tmp_path):
    (tmp_path / "m.csv").write_text(
        "depth_m,vp_m_s,vs_m_s,epsilon\n0,4000,2300,0.2\n2020,3600,2100,0.1\n2130,5800,3300,0\n"
    )
    (tmp_path / "s.csv").write_text("station,x_m,y_m,depth_m\nA,-300,0,1800\nB,-300,0,2120\n")
    (tmp_path / "gpuloc.toml").write_text(
        'stations = "s.csv"\n[model]\nfile = "m.csv"\ninterpolation = "layers"\n'
        "[grid]\nx_m = [100, 300]\ny_m = [-300, 0]\ndepth_m = [2000, 2200]\nspacing_m = 40\n"
    )
    project = Project.open(tmp_path)
    found = RayEnds(project.times, project.model, SOURCE_M).arriving_s_m(SOURCE_M[None])[0]
    for arriving, each in zip(found, project.times.station_phases, strict=True):
        rays = project.model.slabs(each.phase).trace(SOURCE_M[None], each.station.place.xyz[None])
        np.testing.assert_allclose(arriving, rays.arriving_s_m[0], atol=2e-6)
    assert (found[2:, 2] < 0).all()  # B is below the source, and its waves come up.


@pytest.mark.parametrize(("error_deg", "least_deg", "most_deg"), [(3, 0.7, 1.6), (30, 6, 20)])
def test_axes_that_disagree_widen_the_azimuth(error_deg, least_deg, most_deg):
    """Eight levels each claim an error of 3°."""
    errors = np.random.default_rng(0).normal(0, np.radians(error_deg), SITES_M.shape)
    axes, is_s = direction(direction(SITES_M - SOURCE_M) + errors), np.zeros(len(SITES_M), bool)
    directions = Directions(axes, np.full(len(axes), np.radians(3) ** 2), is_s, ~is_s)
    angles_deg = np.arange(-90, 90, 0.2)
    ring_m = Line(np.zeros(3), np.array([0, 0, 1.0])).rotations(np.radians(angles_deg)) @ SOURCE_M
    odds = np.exp(directions.log_likelihood(direction(SITES_M - ring_m[:, None])))
    spread_deg = np.sqrt(np.cov(angles_deg, aweights=odds, ddof=0))
    assert least_deg < spread_deg < most_deg
    assert abs(np.average(angles_deg, weights=odds)) < 2.5 * spread_deg


def pulses(rng, p_size, p_shape=wavelet):
    """Return noise with P at sample 130.4 and a loud S at 180, both of a period of ten."""
    p_periods, s_periods = ((np.arange(260) - onset).clip(0) / 10 for onset in (130.4, 180))
    waves = p_size * np.outer(AXIS, p_shape(p_periods)) - 40 * np.outer(
        [0.8, 0.6, 0], wavelet(s_periods)
    )
    return waves + rng.standard_normal(waves.shape)


def test_a_faint_p_is_timed_by_s_without_delay():
    rng = np.random.default_rng(0)
    lags = [s_minus_p(pulses(rng, 5), 133, 180, 10) for _ in range(50)]
    errors = np.array([lag.samples - 49.6 for lag in lags if lag])
    assert len(errors) > 40
    assert abs(np.median(errors)) < 0.2
    assert np.quantile(np.abs(errors), 0.9) < np.median([lag.error for lag in lags if lag])


def test_noise_and_another_pulse_are_not_timed_by_s():
    rng = np.random.default_rng(0)
    assert sum(bool(s_minus_p(pulses(rng, 0), 130, 180, 10)) for _ in range(50)) <= 3
    sharp = pulses(rng, 200, lambda periods: wavelet(4 * periods))
    assert s_minus_p(sharp, 130, 180, 10) is None

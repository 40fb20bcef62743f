"""Directions of motion, and the posterior round a line of sensors, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from gpuloc.core.grid import Grid
from gpuloc.core.line import SLENDER, Line
from gpuloc.core.place import Place
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Station, StationPhase
from gpuloc.core.time import to_ns
from gpuloc.picks.directions import Directions
from gpuloc.picks.polarisation import Triad, polarisations
from gpuloc.picks.ring import Ring
from gpuloc.project.inputs import Project
from gpuloc.signal.synthetic import wavelet
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.ray_ends import RayEnds
from gpuloc.traveltime.straight import StraightTimes, direction
from tests.one_well import SITES_M, turned_axes

GRID = Grid.spanning([-500, -500, 1700], [500, 500, 2400], 20)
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


def ring(sites_m, rng):
    """Return the ring of picks 0.3 ms out. It starts a third of a turn from the source."""
    stations = [Station(code="", place=Place(x_m=x, y_m=y, depth_m=z)) for x, y, z in sites_m]
    station_phases = tuple(StationPhase(station, wave) for station in stations for wave in "PS")
    times = StraightTimes(GRID, station_phases, Profile.uniform(4500, 2600))
    travel_s = np.outer(np.linalg.norm(sites_m - SOURCE_M, axis=1), [1 / 4500, 1 / 2600]).ravel()
    line = Line.through(sites_m, SLENDER)
    start_m = line.ring_m(SOURCE_M, np.radians([120]))[0]
    return Ring(
        line, times, rng.normal(7 + travel_s, 3e-4), np.full(len(travel_s), 3e-4**-2), start_m
    )


def motion(sites_m, rng, error_deg):
    """Return the log-likelihood of P's axes, measured to 3° but in truth so far out."""
    errors = rng.normal(0, np.radians(error_deg), sites_m.shape)
    axes = direction(direction(sites_m - SOURCE_M) + errors)
    flags = np.zeros(len(axes), bool)
    directions = Directions(axes, np.full(len(axes), np.radians(3) ** 2), flags, ~flags)
    return lambda points_m: directions.log_likelihood(direction(sites_m - points_m[:, None]))


def test_times_alone_give_a_point_on_the_ring_and_no_azimuth():
    found = ring(SITES_M, np.random.default_rng(0)).posterior()
    assert not found.has_azimuth
    assert (np.hypot(*found.xyz_m[:2]), found.xyz_m[2]) == pytest.approx((300, 2100), abs=3)


@pytest.mark.parametrize("lean", [0, 0.7], ids=["vertical", "deviated"])
def test_motion_gives_the_azimuth_within_the_stated_errors(lean):
    rng, squares = np.random.default_rng(0), []
    sites_m = SITES_M + lean * np.outer(SITES_M[:, 2] - 2000, [1, 0, 0])
    for _ in range(30):
        found = ring(sites_m, rng).posterior(motion(sites_m, rng, 3))
        miss_m = found.xyz_m - SOURCE_M
        assert found.elsewhere < 0.01
        assert np.linalg.norm(miss_m) < 25
        squares.append(miss_m @ np.linalg.solve(found.covariance_m2, miss_m))
    assert 1.8 < np.mean(squares) < 4


def test_axes_that_disagree_widen_the_error():
    rng = np.random.default_rng(0)
    sharp, turned = (ring(SITES_M, rng).posterior(motion(SITES_M, rng, deg)) for deg in (3, 30))
    assert np.trace(turned.covariance_m2) > 30 * np.trace(sharp.covariance_m2)


def test_the_times_to_a_bent_well_tell_the_azimuth():
    bent_m = SITES_M + np.outer(((SITES_M[:, 2] - 2000) / 20) ** 2, [0.6, -0.8, 0])
    found = ring(bent_m, np.random.default_rng(0)).posterior()
    assert found.has_azimuth
    assert np.linalg.norm(found.xyz_m - SOURCE_M) < 60


def test_the_ring_keeps_to_the_grid():
    whole = ring(SITES_M, np.random.default_rng(0))
    corner = Grid.spanning([200, 200, 1700], [500, 500, 2400], 20)
    found = replace(whole, times=replace(whole.times, grid=corner)).posterior()
    assert found.xyz_m[:2] == pytest.approx([212, 212], abs=5)

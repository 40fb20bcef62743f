"""Solved times against closed forms."""

import numpy as np
import pytest

from gpuloc.config.model import ModelConfig
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.station import StationPhase
from gpuloc.traveltime.depth_levels import plan_tables
from gpuloc.traveltime.marching import first_arrivals
from gpuloc.traveltime.models import Profile
from tests.traveltime.exact import (
    VP_VS,
    Gradient,
    layered_times,
    local_times,
    profile_config,
    stations_at,
    volume_config,
)

GRID = Grid.spanning([0, 0, 0], [8000, 6000, 4000], 500)
ABOVE, OUTSIDE, BOREHOLE = (3210, 4130, -230), (-14_100, 2200, -230), (5111, 2222, 3333)


def scattered(grid, count=200):
    return np.random.default_rng(0).uniform(grid.low_m, grid.high_m, (count, 3))


def gradient_config(folder, medium, scale=1.0):
    depths = scale * np.array([-2000, 30_000])
    return profile_config(folder, depths, medium.origin_m_s + medium.gradient[2] * depths, "linear")


@pytest.mark.parametrize("scale", [0.15 / 8000, 1, 500_000 / 8000], ids=["15cm", "8km", "500km"])
def test_gradient_in_one_dimension(tmp_path, scale):
    """The outside station's station-phases dive below the grid."""
    medium = Gradient(3000, [0, 0, 0.3 / scale])
    grid = Grid.spanning(GRID.low_m, GRID.high_m * scale, 500 * scale)
    stations = scale * np.array([ABOVE, OUTSIDE, BOREHOLE][: 3 if scale == 1 else 2])
    times = local_times(gradient_config(tmp_path, medium, scale), grid, stations)
    p, s = times.nodes()[:, 0::2], times.nodes()[:, 1::2]
    assert medium.error_cells(p, grid.points(), stations, 500 * scale) < 0.03
    assert medium.error_cells(s / VP_VS, grid.points(), stations, 500 * scale) < 0.03
    points = scattered(grid)
    assert medium.error_cells(times.at(points)[:, ::2], points, stations, 500 * scale) < 0.03
    steps = scale * np.eye(3)
    slopes = [
        medium.times(points + d, stations) - medium.times(points - d, stations) for d in steps
    ]
    error = times.gradient(points)[:, ::2] - np.stack(slopes, axis=-1) / (2 * scale)
    assert np.abs(error).max() < 0.02 / 3000


def test_tilted_gradient_in_three_dimensions(tmp_path):
    medium = Gradient(4000, [0.03, -0.02, 0.2])
    axes = [[-40_000, 40_000], [-30_000, 30_000], [-2000, 20_000]]
    stations = np.array([(-4100, 2200, -230), BOREHOLE])
    times = local_times(volume_config(tmp_path, axes, medium.speed), GRID, stations, "P")
    points = scattered(GRID)
    assert medium.error_cells(times.nodes(), GRID.points(), stations, 500) < 0.2
    assert medium.error_cells(times.at(points), points, stations, 500) < 0.2


def test_sharp_layers_and_head_waves_from_below_the_grid(tmp_path):
    tops, speeds = [0, 310, 2730, 5100], [1800, 4000, 5200, 7500]
    stations = np.array([(3210, 4130, -20), (-30_000, 100, -20), (900, 800, 2700)])
    times = local_times(profile_config(tmp_path, tops, speeds, "layers"), GRID, stations, "P")
    exact = layered_times(tops, speeds, GRID.points(), stations)
    assert (exact < layered_times(tops[:-1], speeds[:-1], GRID.points(), stations) - 0.2).any()
    assert np.abs(times.nodes() - exact).max() < 0.1 * 500 / 1800
    assert np.median(np.abs(times.nodes() - exact)) < 0.05 * 500 / 5200


def test_a_fast_lid_above_a_borehole_carries_the_first_arrival(tmp_path):
    grid = Grid.spanning([9000, 0, 2000], [11_000, 0, 3000], 250)
    config = profile_config(tmp_path, [0, 500], [6000, 3000], "layers")
    times = local_times(config, grid, [(0, 0, 2000)], "P")
    head_wave = 10_000 / 6000 + 3000 * np.sqrt(3000**-2.0 - 6000**-2.0)
    assert times.at(np.array([[10_000.0, 0, 2000]])) == pytest.approx(head_wave, abs=0.01)


def test_a_thousand_stations_share_a_few_sheets(tmp_path):
    medium = Gradient(3000, [0, 0, 0.3])
    stations = np.random.default_rng(1).uniform([0, 0, -900], [8000, 6000, 300], (1000, 3))
    times = local_times(gradient_config(tmp_path, medium), GRID, stations, "P")
    assert len(times.tables.plan.sources) <= 12
    assert medium.error_cells(times.nodes(), GRID.points(), stations, 500) < 0.05


@pytest.mark.parametrize("shape", [(1, 9, 7), (9, 7, 1), (1, 1, 1)])
def test_axes_with_one_node(tmp_path, shape):
    medium, grid = Gradient(3000, [0, 0, 0.3]), Grid((0, 0, 1000), (500, 500, 500), shape)
    stations = np.array([(700, 900, -100)])
    axes = [[0], [0], [-2000, 30_000]]
    for config in (gradient_config(tmp_path, medium), volume_config(tmp_path, axes, medium.speed)):
        times, points = local_times(config, grid, stations, "P"), scattered(grid, 5)
        assert medium.error_cells(times.nodes(), grid.points(), stations, 500) < 0.1
        assert medium.error_cells(times.at(points), points, stations, 500) < 0.1
        assert np.isfinite(times.gradient(points)).all()


def test_reflections_come_from_the_mirrored_station():
    config = ModelConfig(vp_km_s=6, vs_km_s=3.5, moho_depth_km=3.2)
    stations = np.array([ABOVE, OUTSIDE])
    times, points = local_times(config, GRID, stations), GRID.points()
    assert [each.phase for each in times.station_phases[:4]] == ["P", "S", "PmP", "SmS"]
    direct = np.linalg.norm(points[:, None] - stations, axis=-1)
    mirrored = np.linalg.norm(points[:, None] - (stations * [1, 1, -1] + [0, 0, 6400]), axis=-1)
    paths = np.where(points[:, 2:] < 3200, mirrored, direct)
    expected = np.stack([direct / 6000, direct / 3500, paths / 6000, paths / 3500], axis=-1)
    np.testing.assert_allclose(times.nodes(), expected.reshape(-1, 8), atol=5e-4)


def test_a_reflection_bends_through_layers(tmp_path):
    """Unfolded about the reflector, it is the direct station-phase through the doubled layers."""
    config = profile_config(
        tmp_path, [0, 1000, 5000], [3000, 6000, 8000], "layers", moho_depth_km=5
    )
    times = local_times(config, GRID, [OUTSIDE], "PmP")
    points = GRID.points()[GRID.points()[:, 2] > 1000]
    unfolded = points * [1, 1, -1] + [0, 0, 10_000]
    exact = layered_times([0, 1000], [3000, 6000], unfolded, np.array([OUTSIDE]))
    np.testing.assert_allclose(times.at(points), exact, atol=1e-3)


def test_marching_leaves_no_holes_at_wild_contrasts():
    axes = [np.arange(60.0), np.zeros(1), np.arange(60.0)]
    blocks = np.random.default_rng(2).choice([1.0, 50.0], (61, 1, 61))

    def slowness(at):
        return blocks[np.ix_(*[np.rint(axis).astype(int) for axis in at])]

    source = np.array([20.3, 0, 30.6])
    times = first_arrivals(slowness, axes, source, seed_steps=7, refinements=1)[:, 0]
    distance = np.hypot(axes[0][:, None] - source[0], axes[2] - source[2])
    assert (times >= 0.9 * distance).all()
    assert (times <= 51 * distance).all()


def test_a_misplaced_station_is_named(caplog):
    stations = stations_at([ABOVE, OUTSIDE, BOREHOLE, ABOVE, (7e6, 0, 0)])
    model = Profile.linear([0, 90_000], [5000, 8000], [3000, 4500])
    plan_tables(model, GRID, Projection(), [StationPhase(station, "P") for station in stations])
    assert "Station S4 is 7000 km" in caplog.text

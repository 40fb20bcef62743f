"""What every kind of travel times must do."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from gpuloc.config.model import ModelConfig
from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.core.station import StationPhase
from gpuloc.project.travel_times import open_times
from gpuloc.traveltime.corrected import CorrectedTimes
from gpuloc.traveltime.delayed import DelayedTimes, station_delay
from gpuloc.traveltime.empirical import Curves, EmpiricalTimes
from tests.traveltime.exact import Gradient, local_times, profile_config, stations_at, volume_config

GRID = Grid((0, 0, 0), (200, 300, 250), (19, 5, 6))
STATIONS = [(400, 300, 0), (-500, 1000, -90), (3000, 200, -170)]


@pytest.fixture(scope="module", params=["straight", "sheets", "cubes", "delayed", "empirical"])
def times(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    if request.param == "sheets":
        config = profile_config(folder, [-500, 4000], [3000, 5000], "linear")
        return local_times(config, GRID, STATIONS)
    if request.param == "cubes":
        axes = [[-2000, 6000], [-2000, 3000], [-500, 1500]]
        config = volume_config(folder, axes, Gradient(4000, [0.05, 0.02, 0.3]).speed)
        return local_times(config, GRID, STATIONS[:1])
    straight = local_times(ModelConfig(vp_km_s=4, vs_km_s=2), GRID, STATIONS)
    if request.param == "delayed":
        return DelayedTimes(straight, np.linspace(0.1, 0.6, 6))
    slopes = np.array([[1.1, 0.9], [1.0, 1.2]])
    curves = Curves(np.array([0, 0.4]), np.array([200.0, 900]), np.array([0.01, 0.05]), slopes)
    return straight if request.param == "straight" else EmpiricalTimes(straight, {"P": curves})


def test_points_on_nodes_have_the_nodes_times(times):
    assert times.nodes().dtype == np.float32
    np.testing.assert_allclose(times.at(GRID.points()), times.nodes(), atol=1e-6)


def test_a_box_of_some_rays_has_the_same_bits_as_the_whole(times):
    box, columns = (slice(3, 18), slice(1, None, 2), slice(2, 5)), [1, 0]
    whole = times.nodes().reshape(*GRID.shape, -1)
    chosen = times.select(columns)
    assert chosen.station_phases == (times.station_phases[1], times.station_phases[0])
    np.testing.assert_array_equal(chosen.nodes(box), whole[box][..., columns].reshape(-1, 2))


def test_the_gradient_is_the_derivative_also_outside_the_grid(times):
    points = np.random.default_rng(0).uniform(GRID.low_m - 900, GRID.high_m + 900, (60, 3))
    slopes = [(times.at(points + d) - times.at(points - d)) / 2e-4 for d in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(times.gradient(points), np.stack(slopes, axis=-1), atol=1e-8)


def test_at_a_station_and_with_no_points(times):
    assert np.isfinite(times.gradient(np.array(STATIONS[:1], dtype=float))).all()
    assert times.at(np.empty((0, 3))).shape == (0, len(times.station_phases))


def test_it_travels_to_another_process_without_its_tables(times):
    before = times.nodes(), times.at(GRID.points())
    parcel = pickle.dumps(times)
    assert len(parcel) < 6000
    np.testing.assert_array_equal(pickle.loads(parcel).nodes(), before[0])


def test_corrections_are_linear_between_their_nodes_and_level_beyond():
    base = local_times(ModelConfig(vp_km_s=4, vs_km_s=2), GRID, STATIONS[:1])
    lattice = Grid.spanning([0, 0, 0], [2000, 1000, 1000], 1000)
    slopes = np.array([[1, -2], [3, 0], [-1, 4]]) * 1e-4
    times = CorrectedTimes(base, lattice, (lattice.points() @ slopes).reshape(*lattice.shape, 2))
    expected = base.nodes() + np.minimum(GRID.points(), lattice.high_m) @ slopes
    np.testing.assert_allclose(times.nodes(), expected, atol=1e-6)
    np.testing.assert_allclose(times.select([1]).at(GRID.points()), expected[:, 1:], atol=1e-6)


def test_station_delays_are_added_and_rebuild_nothing(tmp_path):
    store = tmp_path / "times.h5"
    config = ModelConfig(vp_km_s=4, vs_km_s=2, cubes=store)
    (station,) = stations_at(STATIONS[:1])
    plain = open_times(config, GRID, Projection(), [station]).nodes()
    built = store.stat().st_mtime_ns
    late = replace(station, delays_s={"P": 0.25, "S": -0.5})
    delayed = open_times(config, GRID, Projection(), [late]).nodes()
    np.testing.assert_allclose(delayed, plain + np.array([0.25, -0.5]), atol=1e-6)
    assert store.stat().st_mtime_ns == built
    assert station_delay(StationPhase(late, "PmP")) == 0.25

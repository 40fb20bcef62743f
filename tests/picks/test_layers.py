"""The ray tracer against closed forms, and its derivatives against differences."""

from dataclasses import replace

import numpy as np
import pytest

from gpuloc.picks.layers import Layers
from gpuloc.traveltime.models import Profile
from tests.traveltime.exact import Gradient, layered_times

TOPS_M, VP_M_S = np.array([0.0, 2e3, 5e3, 12e3]), np.array([3e3, 5e3, 6e3, 7.5e3])
CRUST = Layers(TOPS_M, np.array([VP_M_S, VP_M_S / 1.75]), leeway_m=2e4)
LID = Layers(np.array([-20e3, 1e3, 4e3, 8e3]), CRUST.velocities_m_s[:, ::-1], leeway_m=2e4)
SLOPE = Layers.of(Profile.linear([-1e3, 30e3], [3850, 8500], [2200, 4900]), True, 0, 14e3)
SHALE = replace(LID, thomsen=np.array([[0.3, 0, 0.2, 0.1], [-0.1, 0, 0.1, 0.2], [0.2, 0, 0.3, 0]]))
RNG = np.random.default_rng(0)
SOURCES_M = RNG.uniform([-5e3, -5e3, 0], [5e3, 5e3, 14e3], (200, 3))
STATIONS_M = np.tile(RNG.uniform([-40e3, -40e3, -900], [40e3, 40e3, 3e3], (10, 3)), (20, 1))
P = np.zeros(200, int)


def test_direct_and_head_waves_match_the_closed_form():
    exact_s = layered_times(TOPS_M, VP_M_S, SOURCES_M, STATIONS_M[:10])[
        range(200), [*range(10)] * 20
    ]
    phase = np.arange(200) % 2
    times_s = CRUST.trace(SOURCES_M, STATIONS_M, phase)[0]
    np.testing.assert_allclose(times_s, exact_s * 1.75**phase, rtol=2e-5)


def test_turning_rays_match_the_closed_form():
    exact_s = np.diag(Gradient(4000, [0, 0, 0.15]).times(SOURCES_M, STATIONS_M))
    np.testing.assert_allclose(SLOPE.trace(SOURCES_M, STATIONS_M, P)[0], exact_s, rtol=2e-3)


def test_a_head_wave_runs_under_a_fast_lid():
    lid = Layers(-TOPS_M[[0, 3, 2, 1]] - [20e3, 0, 0, 0], CRUST.velocities_m_s[:, ::-1])
    mirrored_s = lid.trace(SOURCES_M * [1, 1, -1], STATIONS_M * [1, 1, -1], P)[0]
    np.testing.assert_allclose(mirrored_s, CRUST.trace(SOURCES_M, STATIONS_M, P)[0], rtol=2e-5)


def test_a_source_level_with_a_station_or_at_it():
    sources_m = np.array([[300.0, 400, 0], [0, 0, 0]])
    times_s, gradients = CRUST.trace(sources_m, np.zeros((2, 3)), P[:2])
    np.testing.assert_allclose(times_s, [500 / 3000, 0], atol=1e-6)
    np.testing.assert_allclose(gradients[0], np.array([0.6, 0.8, 0]) / 3000, atol=1e-9)


@pytest.mark.parametrize(
    "model", [CRUST, LID, SLOPE, SHALE], ids=["layers", "lid", "linear", "vti"]
)
def test_derivatives_predict_small_changes(model):
    phase, shift_m = np.arange(200) % 2, np.array([3.0, -2, 4])
    change = 1e-3 * np.random.default_rng(1).standard_normal(model.unknowns)
    times_s, gradients = model.trace(SOURCES_M, STATIONS_M, phase)
    by_unknown = model.derivatives(SOURCES_M, STATIONS_M, phase)
    moved_s = model.trace(SOURCES_M + shift_m, STATIONS_M, phase)[0] - times_s
    changed_s = model.changed(change).trace(SOURCES_M, STATIONS_M, phase)[0] - times_s
    for found_s, predicted_s in (moved_s, gradients @ shift_m), (changed_s, by_unknown @ change):
        assert np.quantile(np.abs(found_s - predicted_s), 0.9) < 0.05 * found_s.std()


@pytest.mark.parametrize("build", [Profile.layered, Profile.linear])
def test_added_rows_leave_the_model_as_it_was(build):
    profile = build([0, 4e3, 4e3, 30e3], [4e3, 5e3, 6e3, 8e3], [2e3, 3e3, 3.5e3, 4.5e3])
    rows = Layers.of(profile, build == Profile.linear, -1500, 14e3)
    depths_m = np.linspace(-3e3, 40e3, 500)
    assert len(rows.depths_m) > 8
    for phase in "PS":
        again = rows.profile.at_depth(depths_m, phase)
        np.testing.assert_allclose(again, profile.at_depth(depths_m, phase))


def test_a_well_log_is_averaged_and_keeps_its_vertical_time():
    vp_m_s = np.random.default_rng(2).uniform(3e3, 5e3, 1000)
    rows = Layers.of(Profile.layered(np.arange(1000.0), vp_m_s, vp_m_s / 2), False, 0, 900)
    time_s = rows.trace(np.array([[0, 0, 999.0]]), np.zeros((1, 3)), P[:1])[0]
    assert len(rows.depths_m) <= 40
    assert time_s == pytest.approx(np.sum(1 / vp_m_s[:-1]), rel=1e-3)

import numpy as np
import pytest

from bench.wave_cases.layered import Survey
from bench.wave_cases.uniform import PROFILE, time_error
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.traveltime.models import Profile, Volume
from gpuloc.traveltime.store import Source
from gpuloc.waves.cubes import WaveSolver
from gpuloc.waves.onsets import Picker, ricker, ricker_onset

SHEET = Grid.spanning([0, 0, 0], [1200, 0, 600], 40)


def test_the_first_arrival_is_picked_though_a_louder_one_follows():
    periods = np.arange(140)[:, None] / 12 - np.array([2.0, 3.37, 5.71])
    traces = np.c_[ricker(periods) + 300 * ricker(periods - 3.5), np.zeros(140)]
    picker = Picker(np.full(4, 1e-4))
    for chunk in traces.astype(np.float32).reshape(10, 14, 4):
        picker.push(chunk)
    assert picker.frames[:3] / 12 + ricker_onset() == pytest.approx([2.0, 3.37, 5.71], abs=0.01)
    assert np.isnan(picker.frames[3])


@pytest.mark.parametrize("phase", "PS")
@pytest.mark.parametrize(("depth_m", "surface_m"), [(130.0, None), (0.0, 0.0)])
def test_uniform_times_have_the_closed_form(phase, depth_m, surface_m):
    assert time_error(PROFILE, Source("", phase, (0, 0, depth_m)), SHEET, surface_m) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("phase", "PS")
def test_a_cube_has_the_times_of_a_sideways_gradient(phase):
    x_m, scale = np.array([-2000.0, 2000.0]), {"P": 1.0, "S": 0.6}
    speeds = {
        p: k * np.broadcast_to((3000 + 1.2 * x_m)[:, None, None], (2, 2, 2))
        for p, k in scale.items()
    }
    grid, xyz = Grid.spanning([0, 0, 100], [600, 200, 300], 50), (20.0, 60.0, 0.0)
    solver = WaveSolver(Volume((x_m, x_m, x_m), speeds), 10 * scale[phase], 42)
    points_m = grid.points()
    ends = (3000 + 1.2 * xyz[0]) * (3000 + 1.2 * points_m[:, 0])
    exact_s = np.arccosh(1 + 1.2**2 * np.square(points_m - xyz).sum(axis=1) / (2 * ends)) / 1.2
    times_s = solver(Source("A", phase, xyz), grid).ravel() * scale[phase]
    assert times_s == pytest.approx(exact_s, abs=0.005)


@pytest.mark.parametrize(("phase", "share"), [("P", 1), ("S", 0.6)])
def test_thin_layers_are_crossed_at_the_backus_speed_and_not_the_rays(phase, share):
    speeds_m_s = np.tile([2000.0, 5000.0], 500)
    model = Profile.layered(3.0 * np.arange(1000) - 1000, speeds_m_s, 0.6 * speeds_m_s)
    below = Grid.spanning([0, 0, 600], [0, 0, 1200], 600)
    near_s, far_s = WaveSolver(model, 8 * share, 30)(Source("", phase, (0, 0, 0)), below).ravel()
    assert 600 / (far_s - near_s) == pytest.approx(
        share * np.mean(speeds_m_s**-2) ** -0.5, rel=0.02
    )


@pytest.mark.slow
def test_waveform_cubes_locate_better_in_thin_layers(tmp_path):
    survey = Survey.simulate(100, np.array([2650.0, 2800.0, 2950.0]), cell_m=20.0)
    waveform_m, eikonal_m = (
        survey.median_error_m(c, 0.01) for c in survey.cubes(150, tmp_path).values()
    )
    assert waveform_m < min(50, eikonal_m)


@pytest.mark.parametrize(
    ("solver", "message"),
    [
        (WaveSolver(PROFILE, 10, 50), r"too coarse.*cell_m to 26\.1 .* 5\.23 Hz"),
        (WaveSolver(PROFILE, 1e5), r"GB of memory.*fits with \[model\] cell_m = "),
        (WaveSolver(PROFILE, 10, 1e-10), r"GB of memory.*fits with \[model\] cell_m = "),
        (WaveSolver(PROFILE, 10, None, 50), r"above the free surface.*free_surface_m to 0 "),
    ],
)
def test_a_run_that_cannot_work_is_refused(solver, message):
    with pytest.raises(InputError, match=message):
        solver.check(Source("", "S", (0, 0, 0)), SHEET)

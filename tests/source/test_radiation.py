from types import SimpleNamespace

import numpy as np
import pytest

from gpuloc.core.place import Place
from gpuloc.core.station import Station, StationPhase
from gpuloc.source.radiation import RayPaths
from gpuloc.traveltime.models import Profile


def motion(tensor, phase, slowness, receiver_speed, north_deg=0.0):
    """Return north, east and down at a surface station, for a ray that leaves with a slowness."""
    station = Station(code="A", place=Place(x_m=9e3, y_m=0, depth_m=0))
    times = SimpleNamespace(
        station_phases=[StationPhase(station, phase)], gradient=lambda _: -np.array([[slowness]])
    )
    paths = RayPaths(times, np.eye(3)[None], np.array([receiver_speed]), north_deg)
    return paths.patterns(np.array([[0, 0, 5e3]]), np.array([tensor], dtype=float))[0, 0, :, 0]


@pytest.mark.parametrize("down", [-0.6, 0.6])
def test_a_ray_steepens_in_slow_ground_and_arrives_from_below(down):
    found = motion(np.eye(3), "P", np.array([0.8, 0, down]) / 6000, 3000)
    assert found == pytest.approx([0, 0.4, -np.sqrt(1 - 0.4**2)])


def test_an_explosion_sends_no_s_wave():
    assert motion(np.eye(3), "S", np.array([0.48, 0.64, -0.6]) / 3500, 2000) == pytest.approx(
        [0] * 3
    )


def test_a_turned_frame_gives_true_azimuths():
    found = motion(np.eye(3), "P", np.array([1, 0, 0]) / 6000, np.nan, north_deg=90)
    assert found == pytest.approx([1, 0, 0], abs=1e-9)


@pytest.mark.parametrize("phase", "PS")
def test_in_shale_p_moves_off_its_normal_and_s_is_sh(phase):
    """At 45° with ε = δ, tan 2ψ = 2 (a₁₃ + a₄₄) / (a₃₃ − a₁₁)."""
    a33, a44, a11 = 16.0, 4.0, 24.0
    angle = np.arctan2(2 * np.sqrt((a11 - a44) * (a33 - a44)), a33 - a11) / 2
    shale = Profile.uniform(4000, 2000).with_thomsen([[0.25], [0.25], [0.1]])
    station = Station(code="A", place=Place(x_m=0, y_m=9e3, depth_m=9e3))
    normal = np.array([1, 0, 1]) / np.sqrt(2)  # North, east and down.
    times = SimpleNamespace(
        station_phases=[StationPhase(station, phase)],
        gradient=lambda _: -normal[None, None, [1, 0, 2]] / 4000,
    )
    paths = RayPaths(times, np.eye(3)[None], np.array([4000.0]), 0.0, shale)
    tensor = np.array([[1.0, 0.5, 0.2], [0.5, 0, 0.1], [0.2, 0.1, -1]])
    moves = np.array([np.sin(angle), 0, np.cos(angle)] if phase == "P" else [0, 1, 0])
    found = paths.patterns(np.zeros((1, 3)), tensor[None])[0, 0, :, 0]
    assert found == pytest.approx(moves * (moves @ tensor @ normal))

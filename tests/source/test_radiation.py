from types import SimpleNamespace

import numpy as np
import pytest

from gpuloc.core.place import Place
from gpuloc.core.station import Station, StationPhase
from gpuloc.source.radiation import RayPaths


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

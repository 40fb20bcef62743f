import numpy as np
import pytest

from gpuloc.core.cable import directions, line_measures, sensitivity
from gpuloc.core.line import SLENDER, Line
from gpuloc.core.place import Projection
from gpuloc.core.station import Station
from gpuloc.signal.synthetic import Medium, SyntheticSource
from gpuloc.signal.synthetic_fibre import along_path, synthesize_fibre


def cable(corners_m, first_m=0.0):
    path_m = along_path(np.array(corners_m, float))
    distances_m = np.arange(5, path_m[-1], 10)
    points_m = np.column_stack([np.interp(distances_m, path_m, a) for a in np.transpose(corners_m)])
    return [
        Station(code=str(at), place=Projection().place(xyz), cable_m=first_m + at)
        for at, xyz in zip(distances_m, points_m, strict=True)
    ]


def beside_straight_cable(xyz_m, stations):
    return tuple(1000 * value for value in line_measures(xyz_m, stations).values())


def test_a_straight_cable_gives_distance_along_it_and_offset():
    slanted = cable([[0, 0, 0], [300, 0, 400]], first_m=1000)
    assert beside_straight_cable(np.array([120, 70, 160]), slanted) == pytest.approx((1200, 70))
    assert beside_straight_cable(np.array([360, 0, 480]), slanted[::-1])[0] == pytest.approx(1600)
    looped = cable([[0, 0, 0], [0, 0, 500], [0, 0, 0]])
    assert beside_straight_cable(np.array([30, 40, 123]), looped) == pytest.approx((123, 50))
    assert beside_straight_cable(np.zeros(3), cable([[0, 0, 0], [0, 0, 400], [50, 0, 500]])) == ()


def test_directions_do_not_depend_on_the_order_of_the_stations():
    stations = cable([[0, 0, 0], [100, 0, 0], [100, 0, 100]])
    order = np.random.default_rng(0).permutation(len(stations))
    found = directions([stations[index] for index in order])[np.argsort(order)]
    assert found[:9] == pytest.approx(np.tile([1, 0, 0], (9, 1)))
    assert found[11:] == pytest.approx(np.tile([0, 0, 1], (9, 1)))


@pytest.mark.parametrize("is_s", [False, True])
def test_sensitivity_is_that_of_a_difference_across_the_gauge(is_s):
    """Short fibres, turned in the plane of an S wave's motion, at one place far from a source."""
    angles = np.radians(np.arange(0, 91, 15))
    tensor = np.array([[1.0, 1, 0], [1, 0, 0], [0, 0, 0]])
    source, peaks = SyntheticSource((-3000, 0, 0), 0, 1e6, tensor), []
    for angle in angles:
        corners_m = np.outer([-5, 5], [np.cos(angle), np.sin(angle), 0])
        timing = {"duration_s": 1.5, "rate_hz": 1000, "frequency_hz": 10}
        trace = synthesize_fibre(corners_m, np.r_[5, 5.5], [source], Medium(coda=0), **timing)[0]
        peaks.append(np.abs(trace[850:] if is_s else trace[:800]).max())
    assert np.divide(peaks, max(peaks)) == pytest.approx(
        sensitivity(np.cos(angles), is_s), abs=0.03
    )


def test_one_far_station_makes_no_line_of_a_cluster():
    cluster_m = np.random.default_rng(0).uniform(0, [400, 400, 90], (11, 3))
    assert Line.through(np.r_[cluster_m, [[-1200, -3000, 50]]], SLENDER) is None
    assert Line.through(cluster_m * [0.02, 0.02, 5], SLENDER)
    assert Line.through(cluster_m[:2])

import numpy as np

from gpuloc.imaging.extent import enclosing_limits

SQUARE_M = np.array([[0.0, 0, 0], [1000, 0, 0], [0, 1000, 0], [1000, 1000, 0]])


def holds(limits_m, xyz_m):
    return bool(np.all((limits_m[:, 0] <= xyz_m) & (xyz_m <= limits_m[:, 1])))


def test_sources_beside_a_small_network_are_held_and_the_air_is_not():
    limits_m = enclosing_limits(SQUARE_M)
    assert holds(limits_m, [1350, -350, 900]) and not holds(limits_m, [500, 500, -50])


def test_both_sides_of_a_buried_plane_are_held():
    level_m = enclosing_limits(np.add(SQUARE_M, [0, 0, 2000]), is_geographic=False)
    assert holds(level_m, [500, 500, 1300]) and holds(level_m, [500, 500, 2700])
    upright_m = enclosing_limits(np.add(SQUARE_M[:, ::-1], [0, 0, 2000]))
    assert holds(upright_m, [-450, 500, 2500]) and holds(upright_m, [450, 500, 2500])


def test_the_water_above_a_sea_floor_array_is_left_out():
    stations_m = 20 * SQUARE_M + np.outer([2900, 3000, 3000, 3100], [0, 0, 1])
    limits_m = enclosing_limits(stations_m)
    assert holds(limits_m, [1e4, 1e4, 3100]) and not holds(limits_m, [1e4, 1e4, 2800])

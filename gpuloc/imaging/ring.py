"""A posterior beside a line of sensors, such as one well, round which times leave a ring.

The median of a ring is its centre, and that of an arc lies inside it. So the posterior is folded
into one half-plane before its median is taken.
"""

from functools import lru_cache
from itertools import product

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.grid import Grid
from gpuloc.core.line import SLENDER, STRAIGHT, Line
from gpuloc.imaging.arrivals import ArrivalLikelihood
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.octree import LogDensity, Octree

_AZIMUTHS_RAD = np.radians(np.arange(0, 360, 3))
_SPLIT_CELLS = 12


def likeliest_m(arrivals: ArrivalLikelihood, point_m: FloatArray) -> FloatArray:
    """Return the point of another's ring, within the grid, that the further evidence favours."""
    line, grid = _line(arrivals, SLENDER), arrivals.times.grid
    if line is None or arrivals.further is None:
        return point_m
    ring_m = line.middle_m + line.rotations(_AZIMUTHS_RAD) @ (point_m - line.middle_m)
    ring_m = ring_m.clip(grid.low_m, grid.high_m)
    return ring_m[arrivals.further(ring_m).argmax()]


def has_azimuth(arrivals: ArrivalLikelihood, points_m: FloatArray, shares: FloatArray) -> bool:
    """Tell whether a posterior keeps to one side of any line, and not by the grid's faces alone."""
    if arrivals.further is None and _line(arrivals, STRAIGHT):
        return False
    line = _line(arrivals, SLENDER)
    return line is None or line.concentration(points_m, shares) > CONSTANTS.one_azimuth


def folded_m(
    arrivals: ArrivalLikelihood, points_m: FloatArray, towards_m: FloatArray
) -> FloatArray | None:
    """Return points at the azimuth of another, if the sensors are on a line."""
    line, grid = _line(arrivals, SLENDER), arrivals.times.grid
    return line.folded_m(points_m, towards_m).clip(grid.low_m, grid.high_m) if line else None


def section(
    arrivals: ArrivalLikelihood, through_m: FloatArray, log_density: LogDensity
) -> tuple[FloatArray, FloatArray]:
    """Return points of the half-plane through one point of a ring, and their probabilities.

    An oct-tree of the whole ring has too few cells to give its offset well.
    """
    line, grid = _line(arrivals, SLENDER), arrivals.times.grid
    assert line is not None
    radius_m = line.radii_m(through_m)
    axes = np.array([radius_m / np.linalg.norm(radius_m).clip(1e-30), np.zeros(3), line.axis])
    corners_m = np.array(list(product(*np.c_[grid.low_m, grid.high_m])))
    along_m, reach_m = line.along_m(corners_m), line.offsets_m(corners_m).max()
    plane = Grid.spanning([0, 0, along_m.min()], [reach_m, 0, along_m.max()], min(grid.spacing_m))

    def in_grid_m(places_m: FloatArray) -> FloatArray:
        return (line.middle_m + places_m @ axes).clip(grid.low_m, grid.high_m)

    def in_plane(places_m: FloatArray, sides_m: FloatArray) -> FloatArray:
        return log_density(in_grid_m(places_m), sides_m)

    tree = Octree.over(plane, axes @ (through_m - line.middle_m), in_plane)
    tree = tree.split(in_plane, _SPLIT_CELLS, 0.3 / _SPLIT_CELLS)
    tree = tree.weighed(in_plane(tree.centres_m, 0 * tree.sides_m))
    return in_grid_m(tree.centres_m), tree.shares


def _line(arrivals: ArrivalLikelihood, bend: float) -> Line | None:
    return _line_of_rows(arrivals.layout, arrivals.rows.tobytes(), bend)


@lru_cache(maxsize=4)
def _line_of_rows(layout: Layout, rows: bytes, bend: float) -> Line | None:
    return Line.through(layout.sites_m[layout.station_of[np.frombuffer(rows, np.intp)]], bend)

"""The ground, above which no source lies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.grid import Grid

_NEAREST_STATIONS = 3
_STEEPEST_SLOPE, _STEEP_SHARE = 0.7, 0.25
_MOST_COMPARED = 500
_MOST_PAIRS = 4_000_000
"""Up to here, comparing all pairs takes less time than importing a k-d tree."""


@dataclass(frozen=True, eq=False)
class Ground:
    """Its depth below sea level at each column of a grid's nodes."""

    grid: Grid
    depths_m: FloatArray
    """Shape (x, y)."""

    @classmethod
    def of_stations(cls, grid: Grid, stations_m: FloatArray) -> "Ground":
        """Take it to be as high as the highest of the few nearest stations, or as the sea.

        So one station in a borehole or a valley does not lower it.
        """
        numbers = _nearest(stations_m[:, :2], columns_m(grid), _NEAREST_STATIONS)
        return cls(grid, stations_m[numbers, 2].min(axis=-1, initial=0))

    def is_above(self, points_m: FloatArray) -> BoolArray:
        """Tell which of some points (n, 3) are in the air."""
        if points_m[:, 2].min(initial=np.inf) >= self._lowest_m:
            return np.zeros(len(points_m), bool)
        cells = np.rint((points_m - self.grid.low_m) / self.grid.spacing_m).astype(int)
        x, y, _ = cells.clip(0, np.array(self.grid.shape) - 1).T
        return points_m[:, 2] < self.depths_m[x, y]

    @cached_property
    def _lowest_m(self) -> float:
        return float(self.depths_m.max())


def _nearest(sites_m: FloatArray, points_m: FloatArray, count: int) -> IntArray:
    """Return the numbers (..., count) of the sites nearest to each of some points (..., 2)."""
    count = min(count, len(sites_m))
    if len(sites_m) * points_m[..., 0].size > _MOST_PAIRS:
        from scipy.spatial import KDTree

        return KDTree(sites_m).query(points_m, range(1, count + 1))[1]
    east, north = (points_m[..., axis, None] - sites_m[:, axis] for axis in range(2))
    return np.argpartition(east**2 + north**2, count - 1)[..., :count]


def columns_m(grid: Grid) -> FloatArray:
    """Return x and y of each column of nodes: shape (x, y, 2)."""
    return np.stack(np.meshgrid(*grid.axes[:2], indexing="ij"), axis=-1)


def is_underground(stations_m: FloatArray) -> bool:
    """Tell whether stations spread in depth as no relief does: in wells, or in a mine.

    On a hillside too their depths may span a quarter of their aperture. But there, few lie more
    steeply than 35° from another.
    """
    extent_m = np.ptp(stations_m, axis=0)
    some_m = stations_m[:: 1 + len(stations_m) // _MOST_COMPARED]
    east, north, down = (axis[:, None] - axis for axis in some_m.T)
    is_steep = np.any(np.abs(down) > _STEEPEST_SLOPE * np.hypot(east, north), axis=1)
    return bool(4 * extent_m[2] > np.hypot(*extent_m[:2]) and is_steep.mean() >= _STEEP_SHARE)

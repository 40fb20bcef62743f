"""The ground, above which no source lies."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.grid import Grid

_NEAREST_STATIONS = 3
_STEEPEST_SLOPE, _STEEP_SHARE = 0.7, 0.25
_MOST_COMPARED = 500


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
        from scipy.spatial import KDTree

        nearest = list(range(1, min(_NEAREST_STATIONS, len(stations_m)) + 1))
        numbers = KDTree(stations_m[:, :2]).query(columns_m(grid), nearest)[1]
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

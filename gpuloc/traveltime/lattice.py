"""Arithmetic on nodes given by three rising axes."""

from collections.abc import Sequence
from itertools import product

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.grid import Grid

Axes = Sequence[FloatArray]


def cell_size(grid: Grid) -> float:
    """Return the least spacing among the axes that have more than one node."""
    steps = [step for step, count in zip(grid.spacing_m, grid.shape, strict=True) if count > 1]
    return min(steps or grid.spacing_m)


def farthest_ranges(grid: Grid, points_m: FloatArray) -> FloatArray:
    """Return the horizontal distance from each point (n, 3) to the farthest node."""
    east, north, _ = np.maximum(np.abs(points_m - grid.low_m), np.abs(points_m - grid.high_m)).T
    return np.hypot(east, north)


def cells(
    start: FloatArray | float, step: FloatArray | float, count: IntArray | int, values: FloatArray
) -> tuple[IntArray, FloatArray]:
    """Return the cell of evenly spaced nodes that holds each value, and the share of it passed.

    Values off the nodes take the nearest end.

    >>> [part.tolist() for part in cells(0.0, 2.0, 4, np.array([-1.0, 3.0, 9.0]))]
    [[0, 1, 2], [0.0, 0.5, 1.0]]
    """
    position = np.minimum(np.maximum((values - start) / step, 0), count - 1)
    cell = np.minimum(position.astype(np.intp), np.maximum(count - 2, 0))
    return cell, position - cell


def bracket(axis: FloatArray, values: FloatArray) -> tuple[IntArray, IntArray, FloatArray]:
    """Return the node before and the node after each value, and the latter's linear weight.

    Values off the axis take its nearest end.

    >>> [part.tolist() for part in bracket(np.array([0.0, 2.0, 6.0]), np.array([3.0, 9.0]))]
    [[1, 2], [2, 2], [0.25, 0.0]]
    """
    position = np.interp(values, axis, np.arange(len(axis)))
    before = position.astype(np.intp)
    return before, np.minimum(before + 1, len(axis) - 1), position - before


def interpolate(values: FloatArray, axes: Axes, coordinates: Sequence[FloatArray]) -> FloatArray:
    """Return values (x, y, depth, ...) at points, whose three coordinates are broadcast."""
    sides = [
        ((before, 1 - weight), (after, weight))
        for before, after, weight in map(bracket, axes, coordinates)
    ]
    extra = (..., *[None] * (values.ndim - 3))
    corners = ((u * v * w)[extra] * values[i, j, k] for (i, u), (j, v), (k, w) in product(*sides))
    return np.asarray(sum(corners))


def resample(values: FloatArray, axes: Axes, onto: Axes) -> FloatArray:
    """Return values interpolated linearly onto other axes."""
    for dimension, (axis, wanted) in enumerate(zip(axes, onto, strict=True)):
        before, after, weight = bracket(axis, wanted)
        weight = weight.reshape(-1, *[1] * (values.ndim - dimension - 1))
        first = values.take(before, dimension)
        values = first + weight * (values.take(after, dimension) - first)
    return values


def distances(axes: Axes, point: FloatArray) -> FloatArray:
    """Return the distance of every node from a point."""
    x, y, z = np.ix_(*[axis - centre for axis, centre in zip(axes, point, strict=True)])
    return np.sqrt(x**2 + y**2 + z**2)


def resample_times(times: FloatArray, axes: Axes, onto: Axes, source: FloatArray) -> FloatArray:
    """Return times from a point source on other axes.

    With ``R`` the distance and ``I`` linear interpolation, the result is ``R I(T) / I(R)``,
    which keeps the cone at the source sharp and is exact in a uniform medium.
    """
    blunt = resample(distances(axes, source), axes, onto)
    sharpen = np.divide(distances(onto, source), blunt, out=np.ones_like(blunt), where=blunt > 0)
    return resample(times, axes, onto) * sharpen

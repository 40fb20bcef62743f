"""From an image on a method's own nodes to a source between them."""

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.grid import Grid
from gpuloc.waves.scene import Focus


def peak_near(values: FloatArray, rows: IntArray) -> tuple[FloatArray, FloatArray]:
    """Return the offset and height of the top of a parabola about one row of each column.

    >>> [part.item() for part in peak_near(np.array([[0.0], [2.0], [2.0]]), np.array([1]))]
    [0.5, 2.25]
    """
    before, at, after = np.take_along_axis(values, rows + np.array([[-1], [0], [1]]), axis=0)
    bend = np.minimum(before - 2 * at + after, -1e-30)
    offset = np.clip((before - after) / (2 * bend), -0.5, 0.5)
    return offset, at + (after - before) * offset / 4


def focus_at(
    node: int, values: FloatArray, origins_s: FloatArray, lattice: Grid, grid: Grid
) -> Focus:
    """Return the top of a cubic spline through an image, within a cell of one of its nodes."""
    from scipy.ndimage import map_coordinates, spline_filter

    spline = spline_filter(values.reshape(lattice.shape), mode="mirror")
    index = np.array(np.unravel_index(node, lattice.shape))
    last = (grid.high_m - lattice.low_m) / lattice.spacing_m
    near = [
        np.unique(np.clip(i + np.linspace(-1, 1, 21), 0, n))
        for i, n in zip(index, last, strict=True)
    ]
    trials = np.stack(np.meshgrid(*near, indexing="ij")).reshape(3, -1)
    heights = map_coordinates(spline, trials, mode="mirror", prefilter=False)
    best = trials[:, heights.argmax()]
    origin_s = _origin_between(origins_s.reshape(lattice.shape), index, best)
    image = np.maximum(_on_grid(spline, lattice, grid), 0).astype(np.float32)
    return Focus(lattice.low_m + best * lattice.spacing_m, origin_s, float(heights.max()), image)


def _origin_between(origins_s: FloatArray, index: IntArray, point: FloatArray) -> float:
    """Follow the gentler slope on each axis from a node, since origin times can jump."""
    here = origin_s = float(origins_s[tuple(index)])
    for axis, step in enumerate(np.eye(3, dtype=int)):
        slopes = [
            side * (origins_s[tuple(index + side * step)] - here)
            for side in (-1, 1)
            if 0 <= index[axis] + side < origins_s.shape[axis]
        ]
        origin_s += float(min(slopes, key=abs, default=0.0) * (point - index)[axis])
    return origin_s


def _on_grid(spline: FloatArray, lattice: Grid, grid: Grid) -> FloatArray:
    """Evaluate B-spline coefficients one axis at a time."""
    for axis, (wanted, count) in enumerate(zip(grid.axes, lattice.shape, strict=True)):
        position = (wanted - lattice.origin_m[axis]) / lattice.spacing_m[axis]
        taps = np.floor(position).astype(int)[:, None] + np.arange(-1, 3)
        away = np.abs(taps - position[:, None])
        weights = (np.maximum(2 - away, 0) ** 3 - 4 * np.maximum(1 - away, 0) ** 3) / 6
        mirrored = np.pad(np.arange(count), 2, mode="reflect")[taps + 2]
        rows = np.moveaxis(spline, axis, -1)
        spline = np.moveaxis(np.einsum("...nk,nk->...n", rows[..., mirrored], weights), -1, axis)
    return spline

"""Travel times from tables of apparent slowness, and their rounding to delays."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.radial import NodeTimes, RadialNodes, RadialTable

_BATCH = 1 << 14
"""Times from points that are looked up at once."""


def fill_nodes(times: NodeTimes, output: NDArray[Any], period_s: float = 1.0) -> bool:
    """Write seconds or, into integers, the nearest whole samples, and at least zero.

    The output has the shape of the times. Return False if a delay is not finite or overflows.
    """
    source = times.source
    for x, plane in enumerate(output):
        seconds = _plane(source, x) if isinstance(source, RadialNodes) else source[x]
        if output.dtype.kind == "f":
            plane[...] = seconds + times.added_s
            continue
        samples = np.rint((seconds + times.added_s) / np.float32(period_s))
        if not float(samples.max(initial=0)) <= np.iinfo(output.dtype).max:
            return False
        plane[...] = np.maximum(samples, 0)
    return True


def _plane(nodes: RadialNodes, x: int) -> Float32Array:
    """Return the times (y, depth, station-phases) at one node of the first axis."""
    table, (east_m, north_m, _) = nodes.table, nodes.table.stations_m.T
    range2 = (nodes.axes_m[0][x] - east_m) ** 2 + (nodes.axes_m[1][:, None] - north_m) ** 2
    distance = np.sqrt(range2.astype(np.float32)[:, None] + nodes.down2())
    if not len(table.slowness_s_m):
        return distance * table.shares[0].astype(np.float32)
    cell, passed, _ = _cells(np.sqrt(range2), table.range_step_m, table.n_ranges)
    terms = (
        (share * weight).astype(np.float32)[..., None] * table.slowness_s_m[first + cell + step]
        for first, share in zip(table.first_rows, table.shares, strict=True)
        for step, weight in enumerate((1 - passed, passed))
    )
    return distance * np.asarray(sum(terms)).transpose(0, 2, 1)


def radial_at(table: RadialTable, points_m: FloatArray, gradient: bool = False) -> FloatArray:
    """Return times (n, station-phases), or their exact derivative ``s ∇R + R ∇s`` (..., 3)."""
    n_parts = 1 + len(points_m) * len(table.stations_m) // _BATCH
    parts = np.array_split(points_m, n_parts)
    return np.concatenate([_at(table, part, gradient) for part in parts])


def _at(table: RadialTable, points_m: FloatArray, gradient: bool) -> FloatArray:
    east, north, down = np.moveaxis(points_m[:, None] - table.stations_m, -1, 0)
    range2 = east**2 + north**2
    range_m, distance = np.sqrt(range2), np.sqrt(range2 + down**2 + table.detours_m**2)
    slowness, by_range, by_depth = _slowness(table, range_m, points_m[:, 2:])
    if not gradient:
        return distance * slowness
    radial = slowness / np.where(distance > 0, distance, np.inf)
    outward = radial + distance * by_range / np.where(range_m > 0, range_m, np.inf)
    return np.stack([east * outward, north * outward, down * radial + distance * by_depth], -1)


def _slowness(table: RadialTable, range_m: FloatArray, depth_m: FloatArray) -> tuple[Any, ...]:
    """Return ``s``, ``∂s/∂range`` and ``∂s/∂depth``, by point and station-phase."""
    n_rows, n_depths = table.slowness_s_m.shape
    if not n_rows:
        return table.shares[0], 0, 0
    cell, out, in_range = _cells(range_m, table.range_step_m, table.n_ranges)
    level, down, in_depth = _cells(depth_m - table.top_m, table.depth_step_m, n_depths)
    corners = np.array([0, 1, n_depths, n_depths + 1]).reshape(4, 1, 1, 1)
    values = table.slowness_s_m.take(
        (table.first_rows[:, None] + cell) * n_depths + level + corners
    )
    near, near_below, far, far_below = (values * table.shares[:, None]).sum(axis=1)
    near_slope, far_slope = near_below - near, far_below - far
    near = near + down * near_slope
    range_slope = far + down * far_slope - near
    depth_slope = near_slope + out * (far_slope - near_slope)
    return (
        near + out * range_slope,
        range_slope * in_range / table.range_step_m,
        depth_slope * in_depth / table.depth_step_m,
    )


def _cells(offset: FloatArray, step: float, count: int) -> tuple[IntArray, FloatArray, Any]:
    """Return the cell of each value, the share of it passed, and whether it is on the nodes."""
    position = np.fmin(np.fmax(offset / step, 0), count - 1)
    cell = np.minimum(position.astype(np.intp), count - 2)
    return cell, position - cell, (offset >= 0) & (offset <= step * (count - 1))

"""Travel times that a back end can write straight from their tables, as seconds or as delays."""

import math

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.grid import Box, Grid
from gpuloc.core.radial import NodeTimes, RadialNodes, RadialTable
from gpuloc.core.times import TravelTimes

PointTable = tuple[RadialTable, FloatArray | None]
"""A table at its own depths, and any seconds that are added for each station-phase."""


def point_table(times: TravelTimes) -> PointTable | None:
    """Return what gives the times and gradients at any point, if they come from one table."""
    return getattr(times, "point_table", None)


def node_times(times: TravelTimes, box: Box) -> NodeTimes:
    """Return the times of a box in their cheapest form: that of ``times.tabled``, if it has one."""
    if tabled := getattr(times, "tabled", None):
        return tabled(box)
    shape = (len(range(count)[part]) for count, part in zip(times.grid.shape, box, strict=True))
    n_phases = len(times.station_phases)
    return NodeTimes(times.nodes(box).reshape(*shape, n_phases), np.zeros(n_phases, np.float32))


def radial_times(table: RadialTable, grid: Grid, box: Box) -> NodeTimes:
    """Return the times of a box from a table that has all the depths of the grid."""
    axes_m = tuple(axis[part].copy() for axis, part in zip(grid.axes, box, strict=True))
    table = table._replace(slowness_s_m=np.ascontiguousarray(table.slowness_s_m[:, box[2]]))
    return NodeTimes(RadialNodes(table, axes_m), np.zeros(len(table.stations_m), np.float32))


def seconds(times: NodeTimes) -> Float32Array:
    """Return the times themselves: shape (nodes, station-phases)."""
    output = np.empty(times.shape, np.float32)
    host_backend().fill_nodes(times, output)
    return output.reshape(math.prod(times.shape[:3]), times.shape[3])

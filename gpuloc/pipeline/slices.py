"""The three planes of the image through a hypocentre, from one small stack."""

import math
from weakref import WeakKeyDictionary

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import Float32Array, FloatArray, Int32Array
from gpuloc.core.grid import WHOLE, Box, Grid
from gpuloc.core.stack import Condition, Migration
from gpuloc.core.time import Clock
from gpuloc.core.times import TravelTimes
from gpuloc.imaging.out_of_core import Weigh
from gpuloc.plotting.view import MAX_CELLS, Slices
from gpuloc.traveltime.tabled import node_times

_MOST_KEPT = 3_000_000
"""The delays of a grid with no more than this are made once, for all its events."""
_kept: WeakKeyDictionary[TravelTimes, dict[Clock, Int32Array]] = WeakKeyDictionary()


def slices_through(
    xyz_m: FloatArray,
    rows: Float32Array,
    origins: tuple[int, int],
    times: TravelTimes,
    clock: Clock,
    *,
    label: str,
    condition: Condition = "sum",
    groups: tuple[int, ...] = (),
    weigh: Weigh | None = None,
) -> Slices:
    """Return the image's largest value over a half-open run of origin times, on three planes.

    Origin times are columns of the rows (station-phases, samples), past whose end lies a gap. No
    more nodes are imaged than are drawn, and those few on the host: they repay no upload.
    """
    drawn, boxes = planes_through(times.grid, xyz_m)
    if times.grid.size * len(rows) <= _MOST_KEPT:
        whole = _all_delays(times, clock)
        planes = [whole[box].reshape(-1, len(rows)) for box in boxes]
    else:
        planes = [_delays(times, box, clock).reshape(-1, len(rows)) for box in boxes]
    delays, ends = np.concatenate(planes), np.cumsum([len(plane) for plane in planes])
    weights = weigh(np.concatenate([times.grid.points(box) for box in boxes])) if weigh else None
    count = origins[1] - origins[0]
    needed = np.zeros((len(rows), count + int(delays.max())), np.float32)
    known = rows[:, origins[0] : origins[0] + needed.shape[1]]
    needed[:, : known.shape[1]] = known
    stack = host_backend().stack(Migration(delays, None, weights, condition, groups))
    return Slices.from_planes(np.split(stack.image(needed, 0, count), ends[:-1]), drawn, label)


def _delays(times: TravelTimes, box: Box, clock: Clock) -> Int32Array:
    """Return whole samples: shape (x, y, depth, station-phases)."""
    source = node_times(times, box)
    delays = np.empty(source.shape, np.int32)
    if not host_backend().fill_nodes(source, delays, clock.period_s):
        raise ValueError("some travel times are not finite")
    return delays


def _all_delays(times: TravelTimes, clock: Clock) -> Int32Array:
    kept = _kept.setdefault(times, {})
    if clock not in kept:
        kept[clock] = _delays(times, WHOLE, clock)
    return kept[clock]


def planes_through(grid: Grid, xyz_m: FloatArray, most: int = MAX_CELLS) -> tuple[Grid, list[Box]]:
    """Return the nodes that are drawn, and their x–y, x–depth and y–depth planes by a point."""
    through = np.rint((xyz_m - grid.low_m) / grid.spacing_m).astype(int)
    through = through.clip(0, np.subtract(grid.shape, 1))
    steps = np.array([math.ceil(count / most) for count in grid.shape])
    firsts = through % steps
    boxes: list[Box] = []
    for fixed in (2, 1, 0):
        parts = [slice(*axis) for axis in zip(firsts, grid.shape, steps, strict=True)]
        parts[fixed] = slice(through[fixed], through[fixed] + 1)
        boxes.append((parts[0], parts[1], parts[2]))
    low_m, spacing_m = grid.low_m + firsts * grid.spacing_m, steps * grid.spacing_m
    shape = -((firsts - grid.shape) // steps)
    return Grid(tuple(low_m.tolist()), tuple(spacing_m.tolist()), tuple(shape.tolist())), boxes

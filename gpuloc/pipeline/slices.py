"""The three planes of the image through a hypocentre, each from a small stack."""

import math
from dataclasses import dataclass, field

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.device import padded_run
from gpuloc.core.grid import Box, Grid
from gpuloc.core.stack import Condition, Migration, Stack
from gpuloc.core.time import Clock
from gpuloc.core.times import TravelTimes
from gpuloc.imaging.out_of_core import Weigh
from gpuloc.plotting.view import MAX_CELLS, Slices
from gpuloc.traveltime.tabled import node_times

_MOST_KEPT = 8_000_000
"""Delays. Up to so many, a plane's are kept for the next event that lies in it."""


@dataclass(eq=False)
class Slicer:
    """No more nodes are imaged than are drawn, and those few on the host: they repay no upload."""

    times: TravelTimes
    clock: Clock
    label: str
    condition: Condition = "sum"
    groups: tuple[int, ...] = ()
    weigh: Weigh | None = None
    _kept: dict[str, tuple[Stack, int]] = field(default_factory=dict)
    _room: int = _MOST_KEPT

    def through(self, xyz_m: FloatArray, rows: Float32Array, origins: tuple[int, int]) -> Slices:
        """Return the image's largest value over a half-open run of origin times, on three planes.

        Origin times are columns of the rows (station-phases, samples), past whose end lies a gap.
        """
        drawn, boxes = planes_through(self.times.grid, xyz_m)
        stacks, reaches = zip(*map(self._stack, boxes), strict=True)
        needed = padded_run(rows, range(origins[0], origins[1] + max(reaches)))
        planes = [stack.image(needed, 0, origins[1] - origins[0]) for stack in stacks]
        return Slices.from_planes(planes, drawn, self.label)

    def _stack(self, box: Box) -> tuple[Stack, int]:
        """Return a plane's stack, and its longest delay."""
        if kept := self._kept.get(repr(box)):
            return kept
        source = node_times(self.times, box)
        delays = np.empty(source.shape, np.int32)
        if not host_backend().fill_nodes(source, delays, self.clock.period_s):
            raise ValueError("some travel times are not finite")
        delays = delays.reshape(-1, source.shape[3])
        weights = self.weigh(self.times.grid.points(box)) if self.weigh else None
        migration = Migration(delays, None, weights, self.condition, self.groups)
        made = host_backend().stack(migration), int(delays.max())
        if delays.size <= self._room:
            self._kept[repr(box)], self._room = made, self._room - delays.size
        return made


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

"""The regular grid of candidate sources."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from gpuloc.core.arrays import FloatArray

Box = tuple[slice, slice, slice]
"""A part of a grid: a slice of each axis."""

WHOLE: Box = (slice(None), slice(None), slice(None))


@dataclass(frozen=True)
class Grid:
    """Nodes along x, y and depth, numbered in C order: depth varies fastest.

    >>> grid = Grid.spanning([0, 0, 0], [100, 200, 50], 50)
    >>> grid.shape, grid.positions(3).tolist()
    ((3, 5, 2), [0.0, 50.0, 50.0])
    """

    _hashed_as = "Grid"
    origin_m: tuple[float, float, float]
    spacing_m: tuple[float, float, float]
    shape: tuple[int, int, int]

    @classmethod
    def spanning(cls, low_m: ArrayLike, high_m: ArrayLike, spacing_m: ArrayLike) -> "Grid":
        """Return the smallest grid that starts at one corner and reaches the other."""
        low, high = np.asarray(low_m, dtype=float), np.asarray(high_m, dtype=float)
        spacing = np.broadcast_to(np.asarray(spacing_m, dtype=float), 3)
        shape = [math.ceil(cells - 1e-6) + 1 for cells in (high - low) / spacing]
        return cls(tuple(low.tolist()), tuple(spacing.tolist()), (shape[0], shape[1], shape[2]))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def axes(self) -> tuple[FloatArray, ...]:
        """Return the x, y and depth coordinates of the nodes."""
        along = zip(self.origin_m, self.spacing_m, self.shape, strict=True)
        return tuple(start + step * np.arange(count) for start, step, count in along)

    @property
    def low_m(self) -> FloatArray:
        return np.array(self.origin_m)

    @property
    def high_m(self) -> FloatArray:
        along = zip(self.origin_m, self.spacing_m, self.shape, strict=True)
        return np.array([start + (count - 1) * step for start, step, count in along], float)

    def positions(self, nodes: ArrayLike) -> FloatArray:
        """Return x, y and depth of numbered nodes, in a last axis of three."""
        index = np.stack(np.unravel_index(np.asarray(nodes), self.shape), axis=-1)
        return np.asarray(self.low_m + index * np.array(self.spacing_m))

    def points(self, box: Box = WHOLE) -> FloatArray:
        """Return x, y and depth of every node in a box, shape (nodes, 3)."""
        axes = (axis[part] for axis, part in zip(self.axes, box, strict=True))
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, 3)

    def part(self, box: Box) -> "Grid":
        """Return the nodes of a box as a grid of their own."""
        x, y, z = (range(count)[part] for count, part in zip(self.shape, box, strict=True))
        low_m = self.low_m + np.multiply([x.start, y.start, z.start], self.spacing_m)
        spacing_m = np.multiply([x.step, y.step, z.step], self.spacing_m)
        return Grid(tuple(low_m.tolist()), tuple(spacing_m.tolist()), (len(x), len(y), len(z)))

    def on_edge(self, xyz: FloatArray) -> bool:
        """Tell whether a point is outside, or within half a cell of a face.

        An axis with one node has no faces: the user fixed that coordinate.
        """
        margin = np.minimum(xyz - self.low_m, self.high_m - xyz) / self.spacing_m
        return bool(np.any((margin < 0.5) & (np.array(self.shape) > 1)))


def thinned(grid: Grid, nodes: int) -> Box:
    """Return about so many evenly spread nodes of a grid."""
    step = 1
    while math.prod(max(1, count // step) for count in grid.shape) > nodes:
        step += 1
    x, y, z = (slice((count - 1) % step // 2, count, step) for count in grid.shape)
    return x, y, z

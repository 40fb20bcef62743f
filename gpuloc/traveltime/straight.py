"""Travel times in a uniform medium, in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.grid import WHOLE, Box, Grid
from gpuloc.core.station import StationPhase, positions
from gpuloc.traveltime.models import Profile


@dataclass(frozen=True, eq=False)
class StraightTimes:
    """``T = distance / speed``. Nothing is solved and nothing stored."""

    grid: Grid
    station_phases: tuple[StationPhase, ...]
    model: Profile

    @cached_property
    def _stations_m(self) -> FloatArray:
        return positions([each.station for each in self.station_phases])

    @cached_property
    def _slowness(self) -> FloatArray:
        return np.array(
            [1 / self.model.speeds_m_s[each.phase[0]][0] for each in self.station_phases]
        )

    def nodes(self, box: Box = WHOLE) -> Float32Array:
        x, y, z = (
            (((axis[part, None] - station) * self._slowness) ** 2).astype(np.float32)
            for axis, part, station in zip(self.grid.axes, box, self._stations_m.T, strict=True)
        )
        squares = (x[:, None] + y)[:, :, None] + z
        return np.sqrt(squares, out=squares).reshape(
            len(x) * len(y) * len(z), len(self.station_phases)
        )

    def at(self, points_m: FloatArray) -> FloatArray:
        return np.linalg.norm(points_m[:, None] - self._stations_m, axis=-1) * self._slowness

    def gradient(self, points_m: FloatArray) -> FloatArray:
        return direction(points_m[:, None] - self._stations_m) * self._slowness[:, None]

    def select(self, columns: Sequence[int]) -> "StraightTimes":
        return replace(
            self, station_phases=tuple(self.station_phases[column] for column in columns)
        )


def direction(vectors: FloatArray) -> FloatArray:
    """Return unit vectors along the last axis; a zero vector stays zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)

"""Travel times in a uniform medium, in closed form."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.grid import WHOLE, Box, Grid
from gpuloc.core.radial import NodeTimes, RadialTable
from gpuloc.core.station import StationPhase, positions
from gpuloc.traveltime.models import Profile
from gpuloc.traveltime.tabled import PointTable, radial_times, seconds


@dataclass(frozen=True, eq=False)
class StraightTimes:
    """``T = distance / velocity``. Nothing is solved and nothing stored."""

    grid: Grid
    station_phases: tuple[StationPhase, ...]
    model: Profile

    @cached_property
    def _table(self) -> RadialTable:
        count, velocities_m_s = len(self.station_phases), self.model.velocities_m_s
        slowness = [1 / velocities_m_s[each.phase[0]][0] for each in self.station_phases]
        return RadialTable(
            positions([each.station for each in self.station_phases]),
            np.zeros(count),
            np.array([slowness, np.zeros(count)]),
            np.zeros((2, count), np.int64),
            np.zeros((0, 0), np.float32),
        )

    @property
    def point_table(self) -> PointTable:
        return self._table, None

    def tabled(self, box: Box) -> NodeTimes:
        return radial_times(self._table, self.grid, box)

    def nodes(self, box: Box = WHOLE) -> Float32Array:
        return seconds(self.tabled(box))

    def at(self, points_m: FloatArray) -> FloatArray:
        return host_backend().radial_at(self._table, points_m)

    def gradient(self, points_m: FloatArray) -> FloatArray:
        return host_backend().radial_at(self._table, points_m, gradient=True)

    def select(self, columns: Sequence[int]) -> "StraightTimes":
        return replace(
            self, station_phases=tuple(self.station_phases[column] for column in columns)
        )


def direction(vectors: FloatArray) -> FloatArray:
    """Return unit vectors along the last axis; a zero vector stays zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)

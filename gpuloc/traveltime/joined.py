"""Travel times from two tables on one grid."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.grid import WHOLE, Box, Grid
from gpuloc.core.station import StationPhase
from gpuloc.core.times import TravelTimes


@dataclass(frozen=True, eq=False)
class JoinedTimes:
    """Some ``columns`` of the tables side by side, which stand for the ``station_phases``."""

    parts: tuple[TravelTimes, ...]
    columns: IntArray
    station_phases: tuple[StationPhase, ...]

    @property
    def grid(self) -> Grid:
        return self.parts[0].grid

    def nodes(self, box: Box = WHOLE) -> Float32Array:
        return np.hstack([part.nodes(box) for part in self.parts]).take(self.columns, axis=1)

    def at(self, points_m: FloatArray) -> FloatArray:
        return np.hstack([part.at(points_m) for part in self.parts]).take(self.columns, axis=1)

    def gradient(self, points_m: FloatArray) -> FloatArray:
        return np.hstack([part.gradient(points_m) for part in self.parts]).take(
            self.columns, axis=1
        )

    def select(self, columns: Sequence[int]) -> "JoinedTimes":
        station_phases = tuple(self.station_phases[column] for column in columns)
        return JoinedTimes(self.parts, self.columns[list(columns)], station_phases)

"""The base of travel times that are made from other ones."""

from dataclasses import dataclass

from gpuloc.core.arrays import FloatArray
from gpuloc.core.grid import Grid
from gpuloc.core.station import StationPhase
from gpuloc.core.times import TravelTimes


@dataclass(frozen=True, eq=False)
class AdjustedTimes:
    """What a subclass does not change is as in ``base``."""

    base: TravelTimes

    @property
    def grid(self) -> Grid:
        return self.base.grid

    @property
    def station_phases(self) -> tuple[StationPhase, ...]:
        return self.base.station_phases

    def gradient(self, points_m: FloatArray) -> FloatArray:
        return self.base.gradient(points_m)

"""Station delays, added on the way out so that changing one rebuilds nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.grid import WHOLE, Box, Grid
from gpuloc.core.station import Ray
from gpuloc.core.times import TravelTimes


@dataclass(frozen=True, eq=False)
class DelayedTimes:
    """Other times, plus a constant for each ray."""

    base: TravelTimes
    delays_s: FloatArray

    @property
    def grid(self) -> Grid:
        return self.base.grid

    @property
    def rays(self) -> tuple[Ray, ...]:
        return self.base.rays

    def nodes(self, box: Box = WHOLE) -> Float32Array:
        return self.base.nodes(box) + self.delays_s.astype(np.float32)

    def at(self, points_m: FloatArray) -> FloatArray:
        return self.base.at(points_m) + self.delays_s

    def gradient(self, points_m: FloatArray) -> FloatArray:
        return self.base.gradient(points_m)

    def select(self, columns: Sequence[int]) -> "DelayedTimes":
        return DelayedTimes(self.base.select(columns), self.delays_s[list(columns)])


def station_delay(ray: Ray) -> float:
    """Return a ray's delay in seconds. PmP with none of its own takes that of P."""
    delays_s = ray.station.delays_s
    return delays_s.get(ray.phase, delays_s.get(ray.phase[0], 0.0))


def with_station_delays(times: TravelTimes) -> TravelTimes:
    """Return times that include the delays of their stations."""
    delays_s = np.array([station_delay(ray) for ray in times.rays])
    return DelayedTimes(times, delays_s) if delays_s.any() else times

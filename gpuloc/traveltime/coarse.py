"""Travel times on every so-manyth node of a grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.grid import WHOLE, Box, Grid
from gpuloc.core.radial import NodeTimes
from gpuloc.core.station import StationPhase
from gpuloc.core.times import TravelTimes
from gpuloc.traveltime.tabled import node_times


@dataclass(frozen=True, eq=False)
class CoarseTimes:
    """Other times, on the nodes of a box that spans their grid in steps."""

    base: TravelTimes
    box: Box

    @cached_property
    def grid(self) -> Grid:
        return self.base.grid.part(self.box)

    @property
    def station_phases(self) -> tuple[StationPhase, ...]:
        return self.base.station_phases

    def nodes(self, box: Box = WHOLE) -> Float32Array:
        return self.base.nodes(self._within(box))

    def tabled(self, box: Box) -> NodeTimes:
        return node_times(self.base, self._within(box))

    def _within(self, box: Box) -> Box:
        parts = zip(self.base.grid.shape, self.box, box, strict=True)
        ranges = (range(count)[outer][inner] for count, outer, inner in parts)
        x, y, z = (slice(each.start, each.stop, each.step) for each in ranges)
        return x, y, z

    def at(self, points_m: FloatArray) -> FloatArray:
        return self.base.at(points_m)

    def gradient(self, points_m: FloatArray) -> FloatArray:
        return self.base.gradient(points_m)

    def select(self, columns: Sequence[int]) -> "CoarseTimes":
        return replace(self, base=self.base.select(columns))


def every(times: TravelTimes, stride: int) -> TravelTimes:
    """Return times on every so-manyth node, with as much left over at one end as at the other."""
    x, y, z = (slice((count - 1) % stride // 2, count, stride) for count in times.grid.shape)
    return CoarseTimes(times, (x, y, z)) if stride > 1 else times

"""Station delays, added on the way out so that changing one rebuilds nothing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.grid import WHOLE, Box
from gpuloc.core.radial import NodeTimes
from gpuloc.core.station import StationPhase
from gpuloc.core.times import TravelTimes
from gpuloc.traveltime.adjusted import AdjustedTimes
from gpuloc.traveltime.tabled import PointTable, node_times, point_table, seconds


@dataclass(frozen=True, eq=False)
class DelayedTimes(AdjustedTimes):
    """Other times, plus a constant for each station-phase."""

    delays_s: FloatArray

    @property
    def point_table(self) -> PointTable | None:
        found = point_table(self.base)
        return (found[0], self.delays_s) if found and found[1] is None else None

    def tabled(self, box: Box) -> NodeTimes:
        source, added_s = node_times(self.base, box)
        return NodeTimes(source, added_s + self.delays_s.astype(np.float32))

    def nodes(self, box: Box = WHOLE) -> Float32Array:
        return seconds(self.tabled(box))

    def at(self, points_m: FloatArray) -> FloatArray:
        return self.base.at(points_m) + self.delays_s

    def select(self, columns: Sequence[int]) -> "DelayedTimes":
        return DelayedTimes(self.base.select(columns), self.delays_s[list(columns)])


def station_delay(station_phase: StationPhase) -> float:
    """Return a station-phase's delay in seconds. PmP with none of its own takes that of P."""
    delays_s = station_phase.station.delays_s
    return delays_s.get(station_phase.phase, delays_s.get(station_phase.phase[0], 0.0))


def with_station_delays(times: TravelTimes) -> TravelTimes:
    """Return times that include the delays of their stations."""
    delays_s = np.array([station_delay(each) for each in times.station_phases])
    return DelayedTimes(times, delays_s) if delays_s.any() else times

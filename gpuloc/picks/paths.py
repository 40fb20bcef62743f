"""A path is the ray from an event to a station. A delay is the difference of two paths' times."""

from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.delays import Delays
from gpuloc.core.times import TravelTimes

_CELLS_AT_ONCE = 2**18


@dataclass(frozen=True, eq=False)
class Paths:
    """The paths that some delays use, in the order of their events."""

    event: IntArray
    station_phase: IntArray
    first: IntArray
    second: IntArray
    """With ``first``, the paths of each delay."""

    @classmethod
    def of(cls, delays: Delays, n_phases: int) -> "Paths":
        first, second = (
            event.astype(np.int64) * n_phases + delays.station_phase
            for event in (delays.first, delays.second)
        )
        exists = np.zeros(max(first.max(), second.max()) + 1, bool)
        exists[first] = exists[second] = True
        number = exists.cumsum() - 1
        event, station_phase = np.divmod(np.flatnonzero(exists), n_phases)
        return cls(event, station_phase, number[first], number[second])

    def traced(self, times: TravelTimes, points_m: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each path's travel time and its gradient."""
        travel_s, gradients = np.empty(len(self.event)), np.empty((len(self.event), 3))
        used, column = np.unique(self.station_phase, return_inverse=True)
        times, step = times.select(used.tolist()), max(1, _CELLS_AT_ONCE // len(used))
        for start in range(0, len(points_m), step):
            part = slice(*np.searchsorted(self.event, [start, start + step]))
            cells, some = (self.event[part] - start, column[part]), points_m[start : start + step]
            travel_s[part], gradients[part] = times.at(some)[cells], times.gradient(some)[cells]
        return travel_s, gradients

    def differences(self, values: FloatArray) -> FloatArray:
        """Return, for each delay, the first path's value less the second's."""
        return values.take(self.first) - values.take(self.second)

    def means(self, vectors: FloatArray) -> FloatArray:
        """Return, for each delay, the mean of its two paths' vectors."""
        halves = vectors / 2
        return halves.take(self.first, axis=0) + halves.take(self.second, axis=0)

    def totals(self, of_delays: FloatArray, sign: int) -> FloatArray:
        """Return each path's sum over its delays, with a sign where it is the second."""
        size = len(self.event)
        ends = [np.bincount(end, of_delays, size) for end in (self.first, self.second)]
        return np.asarray(ends[0] + sign * ends[1], dtype=float)

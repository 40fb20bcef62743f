"""What imaging knows of its phases before it sees any record: scales, errors and weights."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.grid import thinned
from gpuloc.core.station import positions
from gpuloc.core.time import Clock
from gpuloc.core.times import TravelTimes, crossing_s, slowness_s_m

Weighting = Literal["equal", "distance"]

_SURVEY_NODES = 500
_NEAR_RAYS = 48
_S_WEIGHT = 2.2
"""Against P: S has most of a shear source's energy, and its features are the less noisy."""
_FALL_OFF = 0.7
"""The power of distance by which a far station's weight falls."""


def typical_times_s(times: TravelTimes) -> FloatArray:
    """Return each station-phase's median travel time over the grid."""
    return np.median(times.nodes(thinned(times.grid, _SURVEY_NODES)), axis=0).astype(float)


def near_time_s(times: TravelTimes) -> float:
    """Return the usual travel time to the stations that locate a source: the nearest two dozen."""
    ordered = np.sort(times.nodes(thinned(times.grid, _SURVEY_NODES)), axis=1)
    return float(np.median(np.median(ordered[:, :_NEAR_RAYS], axis=0)))


@dataclass(frozen=True, eq=False)
class Layout:
    """The station-phases that are stacked. Times without a unit in their name are in samples."""

    times: TravelTimes
    clock: Clock
    short: IntArray
    """For each station-phase, the width of an arrival in its features."""
    long: int
    """How long after an arrival its features can stay raised."""
    model_error: float
    """The error of a travel time, as a share of it."""
    is_motion: bool = True
    """Whether features come from ground motion, in which S is the stronger wave and each wave
    shows in the other's row too."""
    is_onset: bool = True
    """Whether features measure a rise over the moments before, not a level."""
    nearest: int | None = None
    """How many stations count at each node."""
    groups: tuple[int, ...] = ()
    """The sizes of the consecutive runs of station-phases that belong to one group of stations."""

    @cached_property
    def is_s(self) -> BoolArray:
        return np.array([each.phase[0].upper() == "S" for each in self.times.station_phases])

    @property
    def phase_weight(self) -> FloatArray:
        return np.where(self.is_s & self.is_motion, _S_WEIGHT, 1.0)

    @cached_property
    def station_of(self) -> IntArray:
        """Number each station-phase's station, in order of first appearance."""
        numbers: dict[str, int] = {}
        names = (each.station.name for each in self.times.station_phases)
        return np.array([numbers.setdefault(name, len(numbers)) for name in names])

    @cached_property
    def sites_m(self) -> FloatArray:
        """The position of each numbered station."""
        first = np.unique(self.station_of, return_index=True)[1]
        return positions([self.times.station_phases[row].station for row in first])

    @cached_property
    def siblings(self) -> list[IntArray]:
        """Permutations of the rows that pair each with every row of its station, itself first."""
        rows = defaultdict(list)
        for row, station in enumerate(self.station_of):
            rows[station].append(row)
        turns = np.empty((max(map(len, rows.values())), len(self.station_of)), int)
        for own in rows.values():
            turns[:, own] = [np.roll(own, -turn) for turn in range(len(turns))]
        return list(turns)

    @cached_property
    def crossing(self) -> FloatArray:
        return crossing_s(self.times) / self.clock.period_s

    @cached_property
    def tolerance(self) -> FloatArray:
        """How far from its predicted time at the nearest node each phase's arrival may lie."""
        model = self.model_error * typical_times_s(self.times) / self.clock.period_s
        return np.maximum(np.hypot(model, 0.4 * self.crossing), 0.5)

    @cached_property
    def width(self) -> int:
        """The half width in time of a focus."""
        return math.ceil(np.median(np.hypot(self.tolerance, self.short / 2)))

    @cached_property
    def limits(self) -> tuple[IntArray, IntArray]:
        """Each phase's least and greatest delay, from a survey of the grid, with room to spare."""
        grid = self.times.grid
        steps = [max(1, count // 10) for count in grid.shape]
        axes = (np.r_[axis[::step], axis[-1]] for axis, step in zip(grid.axes, steps, strict=True))
        points_m = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
        delays = self.times.at(points_m) / self.clock.period_s
        spare = 2 * max(steps) * self.crossing + 2
        return (delays.min(axis=0) - spare).astype(int).clip(0), (
            delays.max(axis=0) + spare
        ).astype(int)

    @property
    def reach(self) -> int:
        """How many samples of features an origin time needs after it."""
        return int(self.limits[1].max())

    @cached_property
    def overlap(self) -> int:
        """How far apart in origin time two sources can be and still share most arrivals."""
        earliest, latest = self.limits
        return (
            int(np.median((latest - earliest.min())[self.is_s if self.is_s.any() else ...]))
            + self.width
        )

    @property
    def slack(self) -> int:
        """How far two readings of one event may differ in origin time."""
        return min(4 * self.width, self.overlap // 2)

    def delays(self, xyz: FloatArray) -> FloatArray:
        """Return the travel time of each station-phase from a point."""
        return self.times.at(xyz[None])[0] / self.clock.period_s

    def distances_m(self, points_m: FloatArray) -> FloatArray:
        """Return the distance from points to each station: shape (points, stations)."""
        return np.sqrt(sum((points_m[:, i, None] - self.sites_m[:, i]) ** 2 for i in range(3)))

    def weights(self, points_m: FloatArray, weighting: Weighting) -> Float32Array:
        """Return the weight of each station-phase at some points, with a mean square of about one.

        Far stations hear less and are predicted worse. The weight levels off among the nearest,
        so that no single station owns the nodes beneath it. Right under a station S is left out:
        it would count the P arrival a second time.
        """
        distances_m = self.distances_m(points_m)
        weights = np.ones_like(distances_m)
        if weighting == "distance":
            weights = (distances_m**2 + self._near_m**2) ** (-_FALL_OFF / 2)
        if self.nearest and self.nearest < len(self.sites_m):
            beyond = np.argsort(distances_m, axis=1, kind="stable")[:, self.nearest :]
            np.put_along_axis(weights, beyond, 0, axis=1)
        weights = weights.take(self.station_of, axis=1)
        weights /= np.sqrt(np.mean(weights**2, axis=1, keepdims=True))
        if weighting == "distance" and self._merged_m:
            apart = distances_m[:, self.station_of[self.is_s]] / self._merged_m
            weights[:, self.is_s] *= -np.expm1(-(apart**2))
        return weights.astype(np.float32)

    @cached_property
    def _merged_m(self) -> float:
        """The distance within which S follows P too closely to be told from it."""
        if self.is_s.all() or not self.is_s.any():
            return 0.0
        slowness = slowness_s_m(self.times) / self.clock.period_s
        lag = np.median(slowness[self.is_s]) - np.median(slowness[~self.is_s])
        return 1.2 * self.width / lag if lag > 0 else 0.0

    @cached_property
    def _near_m(self) -> float:
        grid = self.times.grid
        distances_m = self.distances_m(grid.points(thinned(grid, _SURVEY_NODES)))
        return float(np.median(distances_m)) / 2

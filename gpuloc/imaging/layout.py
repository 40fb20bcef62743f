"""What imaging knows of its station-phases before it sees a waveform."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.cable import directions, has_cable
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.grid import Grid, thinned
from gpuloc.core.station import Station, positions
from gpuloc.core.time import Clock
from gpuloc.core.times import TravelTimes, crossing_s
from gpuloc.imaging.ground import Ground, is_underground

_SURVEY_NODES = 500
_FEWEST_NEAR = 12


def typical_times_s(times: TravelTimes) -> FloatArray:
    """Return each station-phase's median travel time over the grid."""
    return np.median(times.nodes(thinned(times.grid, _SURVEY_NODES)), axis=0).astype(float)


def near_time_s(times: TravelTimes) -> float:
    """Return the usual travel time to the stations that locate a source: the nearest quarter."""
    ordered = np.sort(times.nodes(thinned(times.grid, _SURVEY_NODES)), axis=1)
    near = ordered[:, : max(_FEWEST_NEAR, ordered.shape[1] // 4)]
    return float(np.median(np.median(near, axis=0)))


@dataclass(frozen=True, eq=False)
class Layout:
    """The station-phases that are stacked, a row each, and their time scales."""

    times: TravelTimes
    clock: Clock
    short_samples: int
    """The short window of the characteristic function."""
    model_error: float
    """The expected error of a travel time, as a share of it."""
    is_motion: bool = True
    """Whether rows come from ground motion, in which each wave shows in the other's row too."""
    nearest: int | None = None
    """How many stations count at each node."""
    groups: tuple[int, ...] = ()
    """The sizes of the consecutive runs of rows that belong to one group of stations."""
    most_nodes: int | None = None
    """A limit on the nodes that are stacked, for a rough search."""
    periods_s: FloatArray | None = None
    """The usual period of each row's wave."""
    wave_errors: tuple[float, float] | None = None
    """The model's errors for P and for S that clear events have shown."""
    ground: Ground | None = None

    @property
    def expected_errors(self) -> tuple[float, float]:
        return self.wave_errors or (self.model_error, self.model_error)

    @cached_property
    def stations(self) -> list[Station]:
        """In order of first appearance."""
        return list(dict.fromkeys(each.station for each in self.times.station_phases))

    @cached_property
    def is_s(self) -> BoolArray:
        return np.array([each.is_s for each in self.times.station_phases])

    @cached_property
    def station_of(self) -> IntArray:
        """Number each row's station, in order of first appearance."""
        numbers: dict[object, int] = {}
        stations = (each.station for each in self.times.station_phases)
        return np.array([numbers.setdefault(station, len(numbers)) for station in stations])

    @cached_property
    def sites_m(self) -> FloatArray:
        """The position of each numbered station: shape (stations, 3)."""
        return positions(self.stations)

    @cached_property
    def fibre(self) -> FloatArray | None:
        """The direction of any fibre-optic cable at each numbered station: shape (stations, 3)."""
        return directions(self.stations) if has_cable(self.stations) else None

    @cached_property
    def is_underground(self) -> bool:
        return is_underground(self.sites_m)

    @cached_property
    def is_on_cable(self) -> BoolArray:
        return np.array([each.station.cable_m is not None for each in self.times.station_phases])

    @cached_property
    def siblings(self) -> IntArray:
        """Permutations (turns, rows) that pair each row with all of its station, itself first."""
        counts, order = np.bincount(self.station_of), np.argsort(self.station_of, kind="stable")
        firsts = (np.cumsum(counts) - counts)[self.station_of]
        places = np.argsort(order) - firsts + np.arange(counts.max())[:, None]
        return order[firsts + places % counts[self.station_of]]

    @property
    def raised(self) -> IntArray:
        """The siblings in which an arrival raises a peak: in ground motion, all."""
        return self.siblings[: None if self.is_motion else 1]

    @cached_property
    def other_wave(self) -> IntArray:
        """For each row, one of its station's other wave that shows in it too, or -1."""
        rows = np.full(len(self.is_s), -1)
        for siblings in self.raised[1:]:
            rows = np.where(self.is_s[siblings] != self.is_s, siblings, rows)
        return rows

    @cached_property
    def lag_samples(self) -> FloatArray:
        """By how much each row's peaks trail their onsets, as a filtered wave rises slowly."""
        if self.periods_s is None or not self.is_motion:
            return np.zeros(len(self.is_s))
        return CONSTANTS.peak_lag * self.periods_s / self.clock.period_s

    @cached_property
    def direct(self) -> IntArray:
        """For each row, the first of its station and wave: P for Pg and for PmP."""
        firsts: dict[object, int] = {}
        waves = enumerate(zip(self.station_of, self.is_s, strict=True))
        return np.array([firsts.setdefault(wave, row) for row, wave in waves])

    @cached_property
    def stride(self) -> int:
        """Detection stacks every so-manyth node: a finer grid shows no more of a peak."""
        error_s = self._sampling_error_s
        cell_error_s = float(np.median(crossing_s(self.times))) / math.sqrt(12)
        least = thinned(self.times.grid, self.most_nodes)[0].step if self.most_nodes else 1
        return max(least, int(error_s / cell_error_s)) if cell_error_s else 1

    @cached_property
    def time_stride(self) -> int:
        """Detection stacks every so-manyth origin time, for the same reason."""
        return max(1, int(self._sampling_error_s / self.clock.period_s))

    @cached_property
    def _sampling_error_s(self) -> float:
        """What sampling may add to a time. Many rows have evidence to spare, so it may be more."""
        spare = min(max(1, math.sqrt(len(self.is_s) / CONSTANTS.spare_rows)), CONSTANTS.most_spare)
        return (
            spare
            * CONSTANTS.cell_error
            * math.hypot(
                self.model_error * near_time_s(self.times),
                self._timing_samples * self.clock.period_s,
            )
        )

    @cached_property
    def cell_samples(self) -> FloatArray:
        """For each row, the rms error of taking the travel time at the nearest stacked node."""
        return self.stride * crossing_s(self.times) / self.clock.period_s / math.sqrt(12)

    def error_samples(self, model_error: float) -> FloatArray:
        """Return for each row how far a peak usually lies from the time that the stack predicts."""
        model = model_error * self._typical_samples
        return np.sqrt(model**2 + self.cell_samples**2 + self._timing_samples**2 + 1 / 12)

    @cached_property
    def resolution_samples(self) -> int:
        """The time within which two peaks are one arrival: the model could not tell them apart."""
        usual = self.model_error * float(np.median(self._typical_samples))
        return max(self.short_samples, round(CONSTANTS.resolution_model_errors * usual))

    @cached_property
    def peak_samples(self) -> int:
        """The half width in time of a peak of the stack."""
        return math.ceil(
            np.median(np.hypot(self.error_samples(self.model_error), self.short_samples / 2))
        )

    @cached_property
    def limits_samples(self) -> tuple[IntArray, IntArray]:
        """Each row's least and greatest travel time, from a survey of the grid, and a margin."""
        grid = self.times.grid
        steps = [max(1, count // 10) for count in grid.shape]
        axes = (np.r_[axis[::step], axis[-1]] for axis, step in zip(grid.axes, steps, strict=True))
        points_m = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
        # On a dense array, the times of all points together would not fit the cache.
        parts = np.array_split(points_m, 1 + len(points_m) * len(self.is_s) // 200_000)
        ends_s = [(own.min(axis=0), own.max(axis=0)) for own in map(self.times.at, parts)]
        delays = np.concatenate(ends_s) / self.clock.period_s
        spare = 2 * max(steps) * crossing_s(self.times) / self.clock.period_s + 2
        least, greatest = delays.min(axis=0) - spare, delays.max(axis=0) + spare
        return least.astype(int).clip(0), greatest.astype(int)

    @cached_property
    def reach_samples(self) -> int:
        """How much of the rows an origin time needs after it."""
        return int(self.limits_samples[1].max())

    @cached_property
    def overlap_samples(self) -> int:
        """How far apart in origin time two sources can be and still share most arrivals."""
        earliest, latest = self.limits_samples
        spans = (latest - earliest.min())[self.is_s if self.is_s.any() else ...]
        return int(np.median(spans)) + self.peak_samples

    @property
    def repeat_samples(self) -> int:
        """How far two solutions for one event may differ in origin time."""
        return min(4 * self.peak_samples, self.overlap_samples // 2)

    @cached_property
    def survey(self) -> tuple[Grid, FloatArray, FloatArray]:
        """A coarse grid, its travel times (rows, nodes) in samples, and their squares."""
        box = thinned(self.times.grid, min(4000, 1_000_000 // len(self.is_s)))
        delays = np.ascontiguousarray(self.times.nodes(box).T, float) / self.clock.period_s
        return self.times.grid.part(box), delays, delays**2

    def delays(self, points_m: FloatArray) -> FloatArray:
        """Return the travel times (..., rows), in samples, from points (..., 3)."""
        times_s = self.times.at(points_m.reshape(-1, 3))
        return times_s.reshape(*points_m.shape[:-1], len(self.is_s)) / self.clock.period_s

    def distances_m(self, points_m: FloatArray) -> FloatArray:
        """Return the distance from points (n, 3) to each station: shape (n, stations)."""
        return np.sqrt(sum((points_m[:, i, None] - self.sites_m[:, i]) ** 2 for i in range(3)))

    @cached_property
    def _typical_samples(self) -> FloatArray:
        return typical_times_s(self.times) / self.clock.period_s

    @property
    def _timing_samples(self) -> float:
        return CONSTANTS.timing * self.short_samples

"""Direct and head waves in flat, uniform slabs, isotropic or VTI, by ray theory.

A ray keeps its horizontal slowness p. Through slabs of thickness h it takes T = p X + Σ h q(p) to
cover the range X = Σ h tan(p) (Shearer, 2009, Introduction to Seismology, chapter 4). A head wave
has the p of the slab that it runs along. Lengths are in metres.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.traveltime.anisotropy import Ellipse

_APART_M = 1e-6
_FAN_SINES = np.sin(np.linspace(0, np.pi / 2, 300, endpoint=False))
_TANGENTS = (1e-9, 1e4)
"""The limits of a direct ray's tangent in its fastest slab. A flatter ray runs along that."""


class Rays(NamedTuple):
    """First arrivals, a row each. The second axis is the slabs, unless it is x, y and depth."""

    times_s: FloatArray
    durations_s: FloatArray
    """The part of the time that is spent in each slab."""
    parameters_s_m: FloatArray
    """The horizontal slowness p: shape (rays, 1)."""
    verticals_s_m: FloatArray
    """The vertical slowness q."""
    crossings: FloatArray
    """How often the top of each slab is crossed."""
    leaving_s_m: FloatArray
    """The slowness vector at the source."""
    arriving_s_m: FloatArray
    """And at the station."""


class _HeadWaves(NamedTuple):
    """Waves along the slabs that lie below both ends of some paths, or above both."""

    side: int
    """1 for below, and -1 for above."""
    is_beyond: BoolArray
    """Which slabs those are: shape (paths, slabs)."""
    is_nearer: BoolArray
    """Whether a slab is on the way to a refractor: shape (slabs, refractors)."""
    legs_m: FloatArray
    """What is crossed of each slab on the way to any farther one: shape (paths, slabs)."""
    critical_m: FloatArray
    """The least range at which there is a wave, or infinity: shape (paths, refractors)."""
    intercepts_s: FloatArray


@dataclass(frozen=True, eq=False)
class Slabs:
    """One wave's slowness surfaces in slabs, of which the first and the last have no end."""

    interfaces_m: FloatArray
    surface: Ellipse

    def thickness_m(self, upper_m: FloatArray | float, lower_m: FloatArray | float) -> FloatArray:
        """Return how much of each slab lies between two depths: shape (..., slabs)."""
        tops_m = np.maximum(self._edges_m[:-1], np.asarray(upper_m)[..., None])
        bases_m = np.minimum(self._edges_m[1:], np.asarray(lower_m)[..., None])
        return np.maximum(bases_m - tops_m, 0)

    def trace(self, sources_m: FloatArray, stations_m: FloatArray) -> Rays:
        """Return the first arrivals between pairs of points, each (n, 3)."""
        offsets_m = stations_m - sources_m
        range_m = np.hypot(offsets_m[:, 0], offsets_m[:, 1])
        upper_m, lower_m = _ends_m(sources_m[:, 2], stations_m[:, 2])
        legs_m, tops_m = self.thickness_m(upper_m, lower_m), self._edges_m[:-1]
        fastest = self._fastest(legs_m)
        p = self._direct_parameter(legs_m, fastest, range_m)
        times_s = p * range_m + np.sum(legs_m * self.surface.crossing(p[:, None])[0], axis=1)
        crossings = 1.0 * ((upper_m[:, None] < tops_m) & (tops_m < lower_m[:, None]))
        direct_crossings, (leaving, arriving) = crossings.copy(), np.sign([offsets_m[:, 2]] * 2)

        for waves in self._head_waves(upper_m, lower_m):
            head_s = range_m[:, None] * self.surface.horizontal_s_m + waves.intercepts_s
            head_s[range_m[:, None] < waves.critical_m] = np.inf
            rows = np.flatnonzero(head_s.min(axis=1) < times_s)
            fastest[rows] = refractor = head_s[rows].argmin(axis=1)
            times_s[rows], p[rows] = head_s[rows, refractor], self.surface.horizontal_s_m[refractor]
            legs_m[rows] = waves.legs_m[rows] * waves.is_nearer.T[refractor]
            entered = waves.is_beyond[rows] & ~waves.is_nearer[refractor]
            # Going up, a slab is entered by its base, which is the next one's top.
            crossings[rows] = direct_crossings[rows] + 2 * np.roll(entered, waves.side < 0, axis=1)
            leaving[rows], arriving[rows] = waves.side, -waves.side

        q, tangents = self.surface.crossing(p[:, None])
        durations_s, rays = legs_m * (q + p[:, None] * tangents), np.arange(len(p))
        durations_s[rays, fastest] += times_s - durations_s.sum(axis=1)
        level_s_m = offsets_m[:, :2] * (p / (range_m + _APART_M))[:, None]
        ends_s_m = (
            np.c_[level_s_m, down * q[rays, np.searchsorted(self.interfaces_m, points_m[:, 2])]]
            for down, points_m in ((leaving, sources_m), (arriving, stations_m))
        )
        return Rays(times_s, durations_s, p[:, None], q, crossings, *ends_s_m)

    def table(self, station_m: float, ranges_m: FloatArray, depths_m: FloatArray) -> FloatArray:
        """Return the first arrivals at a station's depth: shape (ranges, depths)."""
        upper_m, lower_m = _ends_m(depths_m, station_m)
        times_s = self.fan_times(self.thickness_m(upper_m, lower_m), ranges_m)
        for waves in self._head_waves(upper_m, lower_m):
            for refractor in np.flatnonzero(waves.critical_m.min(axis=0) <= ranges_m[-1]):
                along_s = ranges_m[:, None] * self.surface.horizontal_s_m[refractor]
                head_s = along_s + waves.intercepts_s[:, refractor]
                exists = ranges_m[:, None] >= waves.critical_m[:, refractor]
                np.minimum(times_s, head_s, out=times_s, where=exists)
        return times_s

    def fan_times(self, legs_m: FloatArray, ranges_m: FloatArray) -> FloatArray:
        """Return the times (ranges, paths) of rays that cross so much (paths, slabs) of each slab.

        A fan of rays is shot. As dT/dX = p, a time between two of them is exact to second order.
        Past the last, the wave runs along the fastest slab.
        """
        times_s, fastest = np.empty((len(ranges_m), len(legs_m))), self._fastest(legs_m)
        for slab in np.unique(fastest):
            paths = np.flatnonzero(fastest == slab)
            p = self.surface.horizontal_s_m[slab] * _FAN_SINES
            q, tangents = self.surface.crossing(p[:, None])
            fans = zip(paths, legs_m[paths] @ tangents.T, legs_m[paths] @ q.T, strict=True)
            for path, reached_m, intercepts_s in fans:
                ray = np.maximum(np.searchsorted(reached_m, ranges_m, side="right") - 1, 0)
                mean_p = (p[ray] + np.interp(ranges_m, reached_m, p)) / 2
                reached_s = intercepts_s[ray] + p[ray] * reached_m[ray]
                times_s[:, path] = reached_s + mean_p * (ranges_m - reached_m[ray])
        return times_s

    @cached_property
    def _edges_m(self) -> FloatArray:
        return np.r_[-np.inf, self.interfaces_m, np.inf]

    def _fastest(self, legs_m: FloatArray) -> IntArray:
        """Return which of the slabs that each path crosses is fastest along the horizontal."""
        return np.where(legs_m > 0, self.surface.horizontal_s_m, np.inf).argmin(axis=1)

    def _direct_parameter(
        self, legs_m: FloatArray, fastest: IntArray, range_m: FloatArray
    ) -> FloatArray:
        """Return the p of direct rays, by Newton's method on t, where p = p_max t / √(1 + t²).

        The range is nearly linear in t, however thin the fastest slab is. The slope is that for
        ellipses: each slab's share of the range, over t (1 + t² (1 − p_max² a₁₁)).
        """
        most_p = self.surface.horizontal_s_m[fastest]
        bends = np.maximum(1 - most_p[:, None] ** 2 * self.surface.a11, 0)
        tangent = np.clip(range_m / legs_m.sum(axis=1), *_TANGENTS)
        rows = np.arange(len(range_m))
        for _ in range(50):
            t = tangent[rows]
            p = most_p[rows] * t / np.hypot(1, t)
            covered_m = legs_m[rows] * self.surface.crossing(p[:, None])[1]
            slope_m = np.sum(covered_m / (1 + bends[rows] * t[:, None] ** 2), axis=1) / t
            short_m = range_m[rows] - covered_m.sum(axis=1)
            tangent[rows] = np.maximum(t + short_m / slope_m, t / 4).clip(*_TANGENTS)
            rows = rows[(np.abs(short_m) > 1e-5 * range_m[rows]) & (tangent[rows] != t)]
            if not rows.size:
                break
        return most_p * tangent / np.hypot(1, tangent)

    def _head_waves(self, upper_m: FloatArray, lower_m: FloatArray) -> Iterator[_HeadWaves]:
        """Yield the waves below some paths' ends and, as in a borehole, those above them."""
        horizontal_s_m, index = self.surface.horizontal_s_m, np.arange(len(self._edges_m) - 1)
        between_m = self.thickness_m(upper_m, lower_m)
        for side, limits_m, is_beyond in (
            (1, (lower_m, self._edges_m[-2]), self._edges_m[:-1] >= lower_m[:, None] - _APART_M),
            (-1, (self._edges_m[1], upper_m), self._edges_m[1:] <= upper_m[:, None]),
        ):
            is_nearer = side * (index - index[:, None]) > 0
            is_slower = horizontal_s_m[:, None] > horizontal_s_m
            if not (is_beyond.any(axis=0) & (is_nearer & is_slower).any(axis=0)).any():
                continue
            legs_m = between_m + 2 * self.thickness_m(*limits_m)
            q, tangents = self._critical
            critical_m = np.where(is_beyond, legs_m @ (is_nearer * tangents.T), np.inf)
            intercepts_s = legs_m @ (is_nearer * q.T)
            yield _HeadWaves(side, is_beyond, is_nearer, legs_m, critical_m, intercepts_s)

    @cached_property
    def _critical(self) -> tuple[FloatArray, FloatArray]:
        """The `crossing` of each slab by each head wave: shapes (refractors, slabs)."""
        return self.surface.crossing(self.surface.horizontal_s_m[:, None])


def _ends_m(one_m: FloatArray, other_m: FloatArray | float) -> tuple[FloatArray, FloatArray]:
    """Return the upper and the lower of two depths, just apart so that a level ray has a slab."""
    upper_m = np.minimum(one_m, other_m)
    return upper_m, np.maximum(np.maximum(one_m, other_m), upper_m + _APART_M)

"""A 1-D model as a table whose velocities can be fitted, and its first arrivals by ray theory.

Direct and head waves in flat layers follow Lee and Stewart (1981), "Principles and Applications
of Microearthquake Networks". A gradient is traced as thin layers. Lengths are in metres.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.traveltime.models import Profile

PHASES = ("P", "S")
_LAYERS_OVER_EVENTS = 7
_MOST_ROWS = 40
"""A longer table, such as a well log, is averaged into this many layers."""
_TRACED_LAYERS = 60
"""About how many thin layers stand in for a table of gradients."""
_WIDEST_GAP = 6
"""A gap between rows gets at most this many times the usual number of those."""
_LEEWAY, _THINNEST = 0.3, 0.1
"""How far an interface may be out, and how thin a layer may get, as shares of its thickness."""
_APART_M = 1e-6


@dataclass(frozen=True, eq=False)
class Layers:
    """The rows of a velocity table: the tops of layers, or points on a gradient."""

    depths_m: FloatArray
    velocities_m_s: FloatArray
    """Shape (2, rows): P, then S."""
    is_linear: bool = False
    leeway_m: FloatArray | float = 0.0
    """By how much each row's depth may be wrong. Only interfaces between layers have any."""

    @classmethod
    def of(cls, profile: Profile, is_linear: bool, top_m: float, bottom_m: float) -> "Layers":
        """Return a model with rows added at round depths between two, where it has few.

        >>> Layers.of(Profile.uniform(6e3, 3.5e3), False, 0, 12e3).depths_m.tolist()
        [0.0, 2000.0, 4000.0, 6000.0, 8000.0, 10000.0, 12000.0]
        """
        rows = slice(None, None, 1 if is_linear else 2)
        depths_m = profile.depths_m[rows]
        velocities = np.array([profile.velocities_m_s[phase][rows] for phase in PHASES])
        step_m = _round_step((bottom_m - top_m) / _LAYERS_OVER_EVENTS)
        if profile.is_uniform:
            depths_m, velocities, is_linear = np.array([top_m]), velocities[:, :1], False
        elif len(depths_m) > _MOST_ROWS:
            return cls._averaged(profile)
        added_m = step_m * np.arange(math.ceil(top_m / step_m), math.ceil(bottom_m / step_m) + 1)
        added_m = added_m[np.abs(added_m[:, None] - depths_m).min(axis=1) > 0.6 * step_m]
        depths_m = np.r_[depths_m, added_m]
        velocities = np.c_[velocities, [profile.at_depth(added_m, phase) for phase in PHASES]]
        order = np.argsort(depths_m, kind="stable")
        gaps_m = np.diff(depths_m[order])
        room_m = np.minimum(gaps_m, np.r_[gaps_m[1:], np.inf]).clip(max=step_m)
        leeway_m = 0.0 if is_linear else np.r_[0, _LEEWAY * room_m]
        return cls(depths_m[order], velocities[:, order], is_linear, leeway_m)

    @classmethod
    def _averaged(cls, profile: Profile) -> "Layers":
        """Return layers that keep a long table's vertical travel times."""
        edges_m = np.unique(np.quantile(profile.depths_m, np.linspace(0, 1, _MOST_ROWS)))
        within_m = edges_m[:-1, None] + np.diff(edges_m)[:, None] * (np.arange(200) + 0.5) / 200
        means = [1 / (1 / profile.at_depth(within_m, phase)).mean(axis=1) for phase in PHASES]
        return cls(edges_m, np.c_[means, [profile.velocities_m_s[phase][-1] for phase in PHASES]])

    @property
    def unknowns(self) -> int:
        """Three a row: the logarithms of Vp, then those of Vs, then depths over their leeway."""
        return 3 * len(self.depths_m)

    def changed(self, changes: FloatArray) -> "Layers":
        """Return the model with some changes of its unknowns. A layer may thin, but not vanish."""
        logs, shifts = np.split(changes.reshape(3, -1), [2])
        least_m = _THINNEST * self.depths_m
        depths_m = np.maximum.accumulate(self.depths_m + shifts[0] * self.leeway_m - least_m)
        velocities = self.velocities_m_s * np.exp(logs)
        return replace(self, depths_m=depths_m + least_m, velocities_m_s=velocities)

    def profile(self, values: FloatArray) -> Profile:
        """Return values at the rows, (2, rows), as a function of depth."""
        return (Profile.linear if self.is_linear else Profile.layered)(self.depths_m, *values)

    def trace(
        self, sources_m: FloatArray, stations_m: FloatArray, phase: IntArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the times of n paths, whose ends are (n, 3) and whose phase is 0 (P) or 1 (S).

        With them come the derivatives by the source's position, (n, 3) in s/m, and by the
        unknowns, (n, 3 × rows) in s.
        """
        tops_m, shares = self._traced
        times_s, gradients = np.empty(len(phase)), np.empty((len(phase), 3))
        by_unknown = np.zeros((len(phase), 3, len(self.depths_m)))
        for index, velocities in enumerate(self.velocities_m_s):
            own, slowness = phase == index, 1 / (shares @ velocities)
            ends_m = sources_m[own], stations_m[own]
            lengths_m, gradients[own], by_top = _rays(tops_m, slowness, *ends_m)
            times_s[own] = lengths_m @ slowness
            by_unknown[own, index] = -(lengths_m * slowness**2) @ shares * velocities
            if not self.is_linear:
                by_unknown[own, 2] = by_top * self.leeway_m
        return times_s, gradients, by_unknown.reshape(len(phase), -1)

    @cached_property
    def _traced(self) -> tuple[FloatArray, FloatArray]:
        """The tops of the uniform layers that are traced, and each row's share in each."""
        rows = np.eye(len(self.depths_m))
        if not self.is_linear:
            return self.depths_m, rows
        knots_m = np.unique(self.depths_m)
        gaps_m = np.diff(knots_m)
        widths = np.clip(gaps_m / np.median(gaps_m), 1, _WIDEST_GAP)
        parts = np.rint(max(2, _TRACED_LAYERS / len(rows)) * widths).astype(int)
        cuts = map(np.linspace, knots_m[:-1], knots_m[1:], parts + 1)
        edges_m = np.unique(np.concatenate(list(cuts)))
        middles_m = np.r_[-np.inf, (edges_m[:-1] + edges_m[1:]) / 2, np.inf]
        shares = [np.interp(middles_m, self.depths_m, row) for row in rows]
        return np.r_[-np.inf, edges_m], np.transpose(shares)


def _round_step(length_m: float) -> float:
    """Return the nearest of 1, 2 and 5 times a power of ten."""
    steps_m = 10.0 ** math.floor(math.log10(length_m)) * np.array([1, 2, 5, 10])
    return float(steps_m[np.abs(np.log(steps_m / length_m)).argmin()])


def _rays(
    tops_m: FloatArray, slowness: FloatArray, sources_m: FloatArray, stations_m: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Return first arrivals' lengths in each layer, and their times' derivatives.

    Those are by the source's position, and by the depth of each layer's top.
    """
    offsets_m = sources_m[:, :2] - stations_m[:, :2]
    range_m, source_m = np.hypot(*offsets_m.T), sources_m[:, 2]
    upper_m = np.minimum(source_m, stations_m[:, 2])
    lower_m = np.maximum(np.maximum(source_m, stations_m[:, 2]), upper_m + _APART_M)
    edges_m = np.r_[-np.inf, tops_m[1:], np.inf]
    between_m = np.diff(np.clip(edges_m, upper_m[:, None], lower_m[:, None]))
    lengths_m, parameter = _direct(between_m, slowness, range_m)
    upward = np.sign(source_m - stations_m[:, 2])
    passed = 1.0 * ((upper_m[:, None] < edges_m[:-1]) & (edges_m[:-1] < lower_m[:, None]))

    # A head wave runs along a layer below both ends or, from a borehole, above both.
    index = np.arange(len(slowness))
    squared = slowness[:, None] ** 2 - slowness**2  # (crossed, refractor)
    vertical = np.sqrt(np.maximum(squared, 1e-24 * slowness**2))
    for side, limits, is_beyond in (
        (-1, (lower_m[:, None], np.inf), edges_m[:-1] >= lower_m[:, None] - _APART_M),
        (1, (-np.inf, upper_m[:, None]), edges_m[1:] <= upper_m[:, None]),
    ):
        crossed = side * (index[:, None] - index) > 0
        if not (is_beyond.any(axis=0) & (crossed & (squared > 0)).any(axis=0)).any():
            continue
        legs_m = between_m + 2 * np.nan_to_num(np.diff(np.clip(edges_m, *limits)), posinf=0)
        along_m = range_m[:, None] - legs_m @ (crossed * slowness / vertical)
        head_s = range_m[:, None] * slowness + legs_m @ (crossed * vertical)
        head_s[~is_beyond | (along_m < 0)] = np.inf
        rows = np.flatnonzero(head_s.min(axis=1) < lengths_m @ slowness)
        layer = head_s[rows].argmin(axis=1)
        lengths_m[rows] = legs_m[rows] * (crossed * slowness[:, None] / vertical).T[layer]
        lengths_m[rows, layer] = along_m[rows, layer]
        parameter[rows], upward[rows] = slowness[layer], side
        twice = is_beyond[rows] & (side * (index - layer[:, None]) >= 0)
        passed[rows] += 2 * np.roll(twice, side > 0, axis=1)  # Going up, a layer's base is met.

    vertical = np.sqrt(np.maximum(slowness**2 - parameter[:, None] ** 2, 0))
    by_depth = upward * vertical[np.arange(len(upward)), np.searchsorted(tops_m[1:], source_m)]
    gradients = np.c_[offsets_m * (parameter / (range_m + _APART_M))[:, None], by_depth]
    return lengths_m, gradients, -passed * np.diff(vertical, prepend=vertical[:, :1])


def _direct(
    thickness_m: FloatArray, slowness: FloatArray, range_m: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the direct rays' lengths in each layer, and their ray parameters in s/m.

    The range is concave in the tangent of the ray's angle in the fastest layer, so Newton's
    method climbs to it from the straight line without overshooting.
    """
    least = np.where(thickness_m > 0, slowness, np.inf).min(axis=1)
    ratio = np.minimum(least[:, None] / slowness, 1)
    widths_m, bend = thickness_m * ratio, 1 - ratio**2
    tangent = range_m / thickness_m.sum(axis=1)
    rows = np.arange(len(range_m))
    for _ in range(50):
        stretch = 1 + bend[rows] * tangent[rows, None] ** 2
        slopes_m = widths_m[rows] / np.sqrt(stretch)
        short_m = range_m[rows] - tangent[rows] * slopes_m.sum(axis=1)
        tangent[rows] += short_m / (slopes_m / stretch).sum(axis=1)
        rows = rows[short_m > 1e-5 * range_m[rows]]
        if not rows.size:
            break
    secant = np.hypot(1, tangent)
    lengths_m = thickness_m * secant[:, None] / np.sqrt(1 + bend * tangent[:, None] ** 2)
    return lengths_m, least * tangent / secant

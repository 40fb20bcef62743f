"""Travel-time curves fitted to the picks of located events.

A curve gives the observed time as a rising function of a model's time, for sources at several
depths. In a uniform model that time is the distance, scaled, and the curve is a time–distance
curve; a better model lends it its shape where the picks are few.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.grid import WHOLE, Box
from gpuloc.traveltime.adjusted import AdjustedTimes
from gpuloc.traveltime.lattice import bracket

FEWEST_PICKS = 12
_MOST_SEGMENTS, _PICKS_PER_SEGMENT = 10, 15
_MOST_DEPTHS, _EVENTS_PER_DEPTH = 4, 5
_LEAST_SLOPE = 0.1
_SLOPE_CHANGE = 0.05
"""How much slopes are expected to differ between neighbouring segments, and depths."""
_OFFSET_SHARE = 0.03
"""The expected time at no distance, as a share of the median time."""
_CAUCHY_WIDTH = 2.385
_ROUNDS = 12


@dataclass(frozen=True, eq=False)
class Curves:
    """One phase's curves: piecewise linear in the model's time, and linear between depths."""

    knots_s: FloatArray
    """Where each segment starts. The first is at zero, and the last has no end."""
    depths_m: FloatArray
    offsets_s: FloatArray
    """By depth, the time at the first knot."""
    slopes: FloatArray
    """By depth and segment."""

    def __call__(self, model_s: FloatArray, depth_m: FloatArray) -> FloatArray:
        """Return the fitted times. The arguments are broadcast."""
        above, below, share = bracket(self.depths_m, depth_m)
        (upper, _), (lower, _) = (self._along(model_s, level) for level in (above, below))
        return upper + share * (lower - upper)

    def derivatives(
        self, model_s: FloatArray, depth_m: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """Return the change of the fitted time with the model's time, and with depth in s/m."""
        above, below, share = bracket(self.depths_m, depth_m)
        upper, upper_slope = self._along(model_s, above)
        lower, lower_slope = self._along(model_s, below)
        gap_m = self.depths_m[below] - self.depths_m[above]
        between = (gap_m > 0) & (depth_m >= self.depths_m[0])
        by_depth = (lower - upper) / np.where(between, gap_m, np.inf)
        return upper_slope + share * (lower_slope - upper_slope), by_depth

    def _along(self, model_s: FloatArray, level: IntArray) -> tuple[FloatArray, FloatArray]:
        at_knots = self.offsets_s[:, None] + self.slopes @ _ramps(self.knots_s, self.knots_s).T
        segment = np.searchsorted(self.knots_s[1:], model_s, side="right")
        slope = self.slopes[level, segment]
        return at_knots[level, segment] + slope * (model_s - self.knots_s[segment]), slope


def fit_curves(
    model_s: FloatArray, depth_m: FloatArray, observed_s: FloatArray, weights: FloatArray
) -> Curves:
    """Fit rising curves to picks, by reweighted least squares with Cauchy's weights."""
    n_segments = int(np.clip(len(model_s) // _PICKS_PER_SEGMENT, 1, _MOST_SEGMENTS))
    knots_s = np.unique([0, *np.quantile(model_s, np.arange(1, n_segments) / n_segments)])
    event_depths = np.unique(depth_m)
    n_depths = int(np.clip(len(event_depths) // _EVENTS_PER_DEPTH, 1, _MOST_DEPTHS))
    depths_m = np.quantile(event_depths, np.linspace(0.05, 0.95, n_depths))

    hats = np.stack([np.interp(depth_m, depths_m, row) for row in np.eye(n_depths)], axis=1)
    terms = np.column_stack([np.ones_like(model_s), _ramps(model_s, knots_s)])
    design = (hats[:, :, None] * terms[:, None]).reshape(len(model_s), -1)
    usual_s = float(np.median(model_s))
    ratio = max(float(np.median(observed_s)) / usual_s, _LEAST_SLOPE)
    start = np.tile([0, *[ratio] * len(knots_s)], n_depths)
    least = np.tile([-np.inf, *[_LEAST_SLOPE] * len(knots_s)], n_depths)
    prior = _prior(n_depths, len(knots_s), usual_s)

    fitted = start
    for _ in range(_ROUNDS):
        residuals = observed_s - design @ fitted
        spread = max(1.4826 * float(np.median(np.abs(residuals))), 1e-3 * usual_s)
        precision = weights / (spread**2 + (residuals / _CAUCHY_WIDTH) ** 2)
        normal = design.T @ (design * precision[:, None]) + prior
        fitted = _solve_above(normal, design.T @ (precision * observed_s) + prior @ start, least)
    table = fitted.reshape(n_depths, -1)
    return Curves(knots_s, depths_m, table[:, 0], table[:, 1:])


def _ramps(times_s: FloatArray, knots_s: FloatArray) -> FloatArray:
    """Return how much of each time falls in each segment: shape (times, segments)."""
    return np.clip(times_s[:, None] - knots_s, 0, np.diff(knots_s, append=np.inf))


def _prior(n_depths: int, n_segments: int, usual_s: float) -> FloatArray:
    """Return the inverse covariance that keeps curves smooth, alike and near the origin."""
    scales = np.diag([1 / (_OFFSET_SHARE * usual_s), *[1 / _SLOPE_CHANGE] * n_segments])
    bends = np.diff(scales[1:], axis=0)
    each = np.vstack([scales[:1], bends, np.eye(n_segments + 1)[1:]])
    levels = np.eye(n_depths)
    rows = np.vstack([np.kron(levels, each), np.kron(np.diff(levels, axis=0), scales)])
    return rows.T @ rows


def _solve_above(normal: FloatArray, right: FloatArray, least: FloatArray) -> FloatArray:
    """Solve normal equations with lower bounds on the unknowns."""
    from scipy.optimize import lsq_linear

    root = np.linalg.cholesky(normal)
    return lsq_linear(root.T, np.linalg.solve(root, right), (least, np.inf), method="bvls").x


@dataclass(frozen=True, eq=False)
class EmpiricalTimes(AdjustedTimes):
    """A model's times, bent by the curves of P and S. PmP follows those of P."""

    curves: Mapping[str, Curves]

    def nodes(self, box: Box = WHOLE) -> Float32Array:
        times, depths_m = self.base.nodes(box), self.grid.axes[2][box[2]]
        for level, depth_m in enumerate(depths_m):
            self._bend(times[level :: len(depths_m)], depth_m)
        return times

    def at(self, points_m: FloatArray) -> FloatArray:
        times = self.base.at(points_m)
        self._bend(times, points_m[:, 2:])
        return times

    def gradient(self, points_m: FloatArray) -> FloatArray:
        times, gradients = self.base.at(points_m), self.base.gradient(points_m)
        for curves, columns in self._columns():
            slope, by_depth = curves.derivatives(times[:, columns], points_m[:, 2:])
            gradients[:, columns] *= slope[..., None]
            gradients[:, columns, 2] += by_depth
        return gradients

    def select(self, columns: Sequence[int]) -> "EmpiricalTimes":
        return replace(self, base=self.base.select(columns))

    def _bend(self, times: FloatArray, depth_m: FloatArray) -> None:
        for curves, columns in self._columns():
            times[:, columns] = curves(times[:, columns], depth_m)

    def _columns(self) -> list[tuple[Curves, IntArray]]:
        waves = np.array([each.phase[0] for each in self.station_phases])
        return [(curves, np.flatnonzero(waves == wave)) for wave, curves in self.curves.items()]

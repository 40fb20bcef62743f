"""From a node and a sample to a hypocentre between the nodes and between the samples."""

import math
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.imaging.evidence import Evidence, compress
from gpuloc.imaging.layout import Layout

_UNKNOWNS = 4
_LEGS, _LONGEST_LEG = 6, 1.5
"""A leg is measured in widths of the focus."""
_FIRST_BLUR = 1.4
_CLEAR = 0.7
"""The feature of an arrival that can be told from noise: 2.5 times the background."""


@dataclass(frozen=True, eq=False)
class Hypocentre:
    """A focus of the evidence. Times are in samples, and count from the evidence's start."""

    xyz_m: FloatArray
    origin: float
    delays: FloatArray
    """Of each ray."""
    tolerance: FloatArray
    """How far each ray's arrival may lie from the predicted time."""

    @classmethod
    def at(cls, layout: Layout, xyz_m: FloatArray, origin: float) -> "Hypocentre":
        delays = layout.delays(xyz_m)
        return cls(xyz_m, origin, delays, np.maximum(layout.model_error * delays, 0.8))

    @property
    def arrivals(self) -> FloatArray:
        return self.origin + self.delays


def refine(evidence: Evidence, xyz_m: FloatArray, origin: int) -> Hypocentre:
    """Climb from a peak of the grid to the top of the continuous image.

    The image is first blurred by the expected error of the travel times. Where the arrivals then
    fit better than that, it is climbed again with less blur.
    """
    focus = _climb(evidence, Hypocentre.at(evidence.layout, xyz_m, origin), _FIRST_BLUR)
    rows, lags, _ = nearest_humps(evidence, focus)
    if len(rows) > _UNKNOWNS + 1:
        # The scatter of the lags, against the model's error and against the whole expected one.
        expected = np.stack([focus.tolerance, _expected_error(evidence.layout, focus)])[:, rows]
        scatter = np.median(np.abs(lags) / expected, axis=1) / 0.6745
        blur = min(scatter * (0.7, 1.8)) * math.sqrt(len(rows) / (len(rows) - _UNKNOWNS))
        if blur < _FIRST_BLUR:
            return _climb(evidence, focus, blur)
    return focus


def _expected_error(layout: Layout, focus: Hypocentre) -> FloatArray:
    """Return how far each hump may lie from its predicted time, through the model and its width."""
    return np.hypot(focus.tolerance, 0.6 * layout.short.min())


def _climb(evidence: Evidence, start: Hypocentre, blur: float) -> Hypocentre:
    """Return the nearest maximum of ``Σ w_r (f_r ∗ g_r)(t + T_r(x))``.

    The Gaussian g_r is ``blur`` times as wide as the error expected of that ray's arrival.
    """
    layout = evidence.layout
    sigma = np.maximum(blur * _expected_error(layout, start), 0.8)
    columns = np.rint(start.arrivals).astype(int)
    reach = math.ceil(3 * layout.tolerance.max() + 3 * sigma.max() + layout.short.max())
    offsets = np.arange(-reach, reach + 1)
    values = evidence.around(columns, offsets) * _own_side(layout, start, offsets)
    rows = _peaked(values, offsets, 2 * layout.tolerance + layout.short)
    counts = layout.weights(start.xyz_m[None], "equal")[0]
    rows *= (evidence.balance.gain * counts / sigma)[:, None]
    rows /= rows.sum() / math.sqrt(len(rows)) or 1.0

    focus = start
    for _ in range(_LEGS):
        lags = (offsets - (focus.arrivals - columns)[:, None]) / sigma[:, None]
        focus, has_arrived = _leg(layout, focus, rows, lags, sigma)
        if has_arrived:
            break
    return focus


def _leg(
    layout: Layout, start: Hypocentre, rows: FloatArray, lags: FloatArray, sigma: FloatArray
) -> tuple[Hypocentre, bool]:
    """Climb as far as travel times are linear in position; tell whether the top was near."""
    from scipy.optimize import minimize

    grid = layout.times.grid
    slopes = layout.times.gradient(start.xyz_m[None])[0] / layout.clock.period_s
    # Depth trades against origin time. Holding the mean arrival fixed takes that ridge away.
    drift = np.average(slopes, axis=0, weights=rows.sum(axis=1) + 1e-12)
    unit = float(np.median(np.hypot(sigma, layout.short / 2)))
    unit_m = unit / float(np.mean(np.linalg.norm(slopes, axis=1)))
    design = np.c_[unit_m * (slopes - drift), np.full(len(rows), unit)] / sigma[:, None]

    def dimness(step: FloatArray) -> tuple[float, FloatArray]:
        moved = lags - (design @ step)[:, None]
        terms = rows * np.exp(-0.5 * moved**2)
        return -float(terms.sum()), -(terms * moved).sum(axis=1) @ design

    low, high = (np.r_[(edge - start.xyz_m) / unit_m, 0] for edge in (grid.low_m, grid.high_m))
    low[3], high[3] = -np.inf, np.inf
    bounds = np.c_[low, high].clip(-_LONGEST_LEG, _LONGEST_LEG)
    step = minimize(dimness, np.zeros(4), jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-6).x
    origin = start.origin + unit * step[3] - unit_m * drift @ step[:3]
    end = Hypocentre.at(layout, start.xyz_m + unit_m * step[:3], origin)
    return end, bool(np.abs(step).max() < _LONGEST_LEG / 10)


def _own_side(layout: Layout, focus: Hypocentre, offsets: IntArray) -> BoolArray:
    """Tell which samples round each arrival are on its own side of the middle between P and S.

    Each wave shows in the other's row. A blur that reached it would draw the two together.
    """
    siblings = np.array(layout.siblings)
    is_other = (layout.is_s[siblings] != layout.is_s) & layout.is_motion
    apart = np.where(is_other, np.abs(focus.delays[siblings] - focus.delays), np.inf).min(axis=0)
    towards = np.where(layout.is_s[:, None], -offsets, offsets)
    return towards <= np.maximum(apart / 2, layout.short.min())[:, None]


def _peaked(values: FloatArray, offsets: IntArray, reach: FloatArray) -> FloatArray:
    """Return compressed features with each hump's flanks lowered: its top times it best."""
    near = np.exp(-0.5 * (offsets / reach[:, None]) ** 4)
    top = np.max(np.maximum(values, 0) * near, axis=1, keepdims=True)
    return compress(values) * np.exp(0.65 * np.minimum(values - top, 0))


def nearest_humps(evidence: Evidence, focus: Hypocentre) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return the rays that show an arrival near their predicted time, its lag and its height."""
    short = evidence.layout.short
    sigma = np.hypot(2 * focus.tolerance, short)[:, None]
    reach = math.ceil(2 * sigma.max()) + 1
    offsets, columns = np.arange(-reach, reach + 1), np.rint(focus.arrivals).astype(int)
    values = evidence.around(columns, offsets)
    left, middle, right = values[:, :-2], values[:, 1:-1], values[:, 2:]
    tops = (middle > left) & (middle >= right) & (np.abs(offsets[1:-1]) <= 2 * sigma)
    score = np.where(tops, middle * np.exp(-0.5 * (offsets[1:-1] / sigma) ** 2), 0)
    rows = np.flatnonzero(score.max(axis=1) >= _CLEAR)
    best = score.argmax(axis=1)[rows]
    left, middle, right = left[rows, best], middle[rows, best], right[rows, best]
    between = 0.5 * (left - right) / (left - 2 * middle + right)
    return rows, columns[rows] + offsets[1:-1][best] + between - focus.arrivals[rows], middle

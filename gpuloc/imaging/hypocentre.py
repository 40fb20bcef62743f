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
_TOP = 0.25
"""How well the top of a hump is timed, as a share of its width."""
_HOLDS = np.array([10, 6, 6])
"""Each term of the humps' shape is held at zero about as firmly as so many phases would hold it."""
_WALK, _LOUDEST = 0.3, 8.0
"""The scale of a hump's height in those terms, and the greatest height that they tell apart."""
_CLEAR = 0.7
"""The feature of an arrival that can be told from noise: 2.5 times the background."""


@dataclass(frozen=True, eq=False)
class Hypocentre:
    """A focus of the evidence. Times are in samples, and count from the evidence's start."""

    xyz_m: FloatArray
    origin: float
    delays: FloatArray
    """Of each station-phase."""
    tolerance: FloatArray
    """How far each station-phase's arrival may lie from the predicted time."""

    @classmethod
    def at(cls, layout: Layout, xyz_m: FloatArray, origin: float) -> "Hypocentre":
        delays = layout.delays(xyz_m)
        return cls(xyz_m, origin, delays, np.maximum(layout.model_error * delays, 0.8))

    @property
    def arrivals(self) -> FloatArray:
        return self.origin + self.delays


def refine(evidence: Evidence, xyz_m: FloatArray, origin: int) -> Hypocentre:
    """Climb from a peak of the grid to the top of the continuous image.

    The image is first blurred by the expected error of the travel times. It is then climbed again
    finely, and with less blur if the arrivals fit better than that.
    """
    start = Hypocentre.at(evidence.layout, xyz_m, origin)
    focus = _climb(evidence, start, _FIRST_BLUR, is_fine=False)
    rows, lags, _ = nearest_humps(evidence, focus)
    if len(rows) <= _UNKNOWNS + 1:
        return focus
    # The scatter of the lags, against the model's error and against the whole expected one.
    expected = np.stack([focus.tolerance, _expected_error(evidence.layout, focus)])[:, rows]
    scatter = np.median(np.abs(lags) / expected, axis=1) / 0.6745
    blur = min(scatter * (0.7, 1.8)) * math.sqrt(len(rows) / (len(rows) - _UNKNOWNS))
    # A picker's probabilities have no window whose width and shape must be allowed for.
    return _climb(evidence, focus, min(blur, _FIRST_BLUR), is_fine=evidence.layout.is_motion)


def _expected_error(layout: Layout, focus: Hypocentre) -> FloatArray:
    """Return how far each hump may lie from its predicted time, through the model and its width."""
    return np.hypot(focus.tolerance, 0.6 * layout.short.min())


def _climb(evidence: Evidence, start: Hypocentre, blur: float, *, is_fine: bool) -> Hypocentre:
    """Return the nearest maximum of ``Σ w_r (f_r ∗ g_r)(t + T_r(x) + δ_r)``.

    The Gaussian g_r is ``blur`` times as wide as the error expected of that station-phase's
    arrival. A climb that ``is_fine`` must start near the top: its weights w_r favour the best-timed
    station-phases, and it fits the lags δ_r of `_shapes` too.
    """
    layout = evidence.layout
    sigma = np.maximum(blur * _expected_error(layout, start), 0.8)
    columns = np.rint(start.arrivals).astype(int)
    reach = math.ceil(3 * layout.tolerance.max() + 3 * sigma.max() + layout.short.max())
    offsets = np.arange(-reach, reach + 1)
    values = evidence.around(columns, offsets) * _own_side(layout, start, offsets)
    near = np.exp(-0.5 * (offsets / (2 * layout.tolerance + layout.short)[:, None]) ** 4)
    tops = np.max(np.maximum(values, 0) * near, axis=1)
    # A hump's flanks are lowered, because its top times it best.
    rows = compress(values) * np.exp(0.5 * np.minimum(values - tops[:, None], 0))
    counts = layout.weights(start.xyz_m[None], "equal")[0]
    rows *= (evidence.balance.gain * counts / sigma)[:, None]
    if is_fine:
        rows *= _timing_weights(layout, start, rows.sum(axis=1))[:, None]
    rows /= rows.sum() / math.sqrt(len(rows)) or 1.0

    shapes = _shapes(layout, tops) * is_fine
    focus = start
    sizes: FloatArray = np.zeros(len(_HOLDS))
    for _ in range(_LEGS):
        lags = (offsets - (focus.arrivals - columns)[:, None]) / sigma[:, None]
        focus, sizes, has_arrived = _leg(layout, focus, rows, lags, sigma, shapes, sizes)
        if has_arrived:
            break
    return focus


def _leg(
    layout: Layout,
    start: Hypocentre,
    rows: FloatArray,
    lags: FloatArray,
    sigma: FloatArray,
    shapes: FloatArray,
    sizes: FloatArray,
) -> tuple[Hypocentre, FloatArray, bool]:
    """Climb as far as travel times are linear in position; tell whether the top was near.

    The unknowns are the step in x, y, depth and time, and the ``sizes`` of the ``shapes``. All are
    in widths of the focus.
    """
    from scipy.optimize import minimize

    grid = layout.times.grid
    slopes = layout.times.gradient(start.xyz_m[None])[0] / layout.clock.period_s
    # Depth trades against origin time. Holding the mean arrival fixed takes that ridge away.
    drift = np.average(slopes, axis=0, weights=rows.sum(axis=1) + 1e-12)
    unit = float(np.median(np.hypot(sigma, layout.short / 2)))
    unit_m = unit / float(np.mean(np.linalg.norm(slopes, axis=1)))
    design = np.c_[unit_m * (slopes - drift), np.full(len(rows), unit), unit * shapes]
    design /= sigma[:, None]
    holds = np.r_[np.zeros(_UNKNOWNS), _HOLDS] * np.sum(rows * np.exp(-0.5 * lags**2)) / len(rows)

    def dimness(step: FloatArray) -> tuple[float, FloatArray]:
        moved = lags - (design @ step)[:, None]
        terms = rows * np.exp(-0.5 * moved**2)
        slope = holds * step - (terms * moved).sum(axis=1) @ design
        return float(0.5 * holds @ step**2 - terms.sum()), slope

    bounds = np.tile([-np.inf, np.inf], (len(holds), 1))
    bounds[:3] = (np.c_[grid.low_m, grid.high_m] - start.xyz_m[:, None]) / unit_m
    bounds, first = bounds.clip(-_LONGEST_LEG, _LONGEST_LEG), np.r_[np.zeros(_UNKNOWNS), sizes]
    found = minimize(dimness, first, jac=True, bounds=bounds, method="L-BFGS-B", tol=1e-6).x
    step, sizes = np.split(found, [_UNKNOWNS])
    origin = start.origin + unit * step[3] - unit_m * drift @ step[:3]
    end = Hypocentre.at(layout, start.xyz_m + unit_m * step[:3], origin)
    return end, sizes, bool(np.abs(step).max() < _LONGEST_LEG / 10)


def _shapes(layout: Layout, tops: FloatArray) -> FloatArray:
    """Return the patterns (station-phases, 3) in which their shape alone makes humps lag.

    P may peak earlier or later than S, and in each phase a faint hump later than a loud one. Left
    out, these would move the source. The loudest S has no lag, so it sets the origin time.
    """
    heights = _WALK * np.minimum(tops, _LOUDEST)
    s_walk, p_walk = (
        phase * (heights - heights[phase].max(initial=0)) for phase in (layout.is_s, ~layout.is_s)
    )
    return np.c_[~layout.is_s, s_walk, p_walk]


def _timing_weights(layout: Layout, focus: Hypocentre, strength: FloatArray) -> FloatArray:
    """Return weights that favour short station-phases, and leave each phase's summed strength as it
    is.

    A short station-phase's time is known far better than its hump is wide. But an S that follows P
    within one window cannot be timed at all: P's hump would stand in for it, and lift the source.
    """
    weights = _expected_error(layout, focus) / np.hypot(focus.tolerance, _TOP * layout.short.min())
    for phase in (layout.is_s, ~layout.is_s):
        if strength[phase].any():
            weights[phase] /= np.average(weights[phase], weights=strength[phase])
    is_clear = -np.expm1(-((_apart(layout, focus) / layout.short) ** 4))
    return weights * np.where(layout.is_s, is_clear, 1)


def _apart(layout: Layout, focus: Hypocentre) -> FloatArray:
    """Return the time between each arrival and the other wave that shows in its row, if any."""
    siblings = np.array(layout.siblings)
    is_other = (layout.is_s[siblings] != layout.is_s) & layout.is_motion
    return np.where(is_other, np.abs(focus.delays[siblings] - focus.delays), np.inf).min(axis=0)


def _own_side(layout: Layout, focus: Hypocentre, offsets: IntArray) -> BoolArray:
    """Tell which samples round each arrival are on its own side of the middle between P and S.

    Each wave shows in the other's row. A blur that reached it would draw the two together.
    """
    towards = np.where(layout.is_s[:, None], -offsets, offsets)
    return towards <= np.maximum(_apart(layout, focus) / 2, layout.short.min())[:, None]


def nearest_humps(evidence: Evidence, focus: Hypocentre) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return the phases that show an arrival near their predicted time, its lag and its height."""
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

"""From a node and a sample to a hypocentre between the nodes and between the samples."""

import math
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.imaging.evidence import Evidence, compress
from gpuloc.imaging.tun import P


@dataclass(frozen=True, eq=False)
class Hypocentre:
    """A focus of the evidence. Times are in samples, and count from the evidence's start."""

    xyz_m: FloatArray
    origin: float
    delays: FloatArray
    """Of each ray."""
    tolerance: FloatArray
    """How far each ray's arrival may lie from the predicted time."""

    @property
    def arrivals(self) -> FloatArray:
        return self.origin + self.delays


def refine(evidence: Evidence, xyz_m: FloatArray, origin: int) -> Hypocentre:
    """Climb from a peak of the grid to the top of the continuous image

        I(x, t) = Σ w_r (f_r ∗ g_r)(t + T_r(x)),

    where g_r is a Gaussian as wide as the error of that ray's travel time, from this source.
    """
    from scipy.optimize import minimize

    layout = evidence.layout
    times, grid, period_s = layout.times, layout.times.grid, layout.clock.period_s
    delays = layout.delays(xyz_m)
    sigma = np.maximum(P["rs"] * layout.model_error * delays, 0.8)
    columns = np.rint(origin + delays).astype(int)
    reach = math.ceil(3 * layout.tolerance.max() + 3 * sigma.max() + layout.short.max())
    offsets = np.arange(-reach, reach + 1)
    weights = (
        evidence.balance.gain * layout.weights(xyz_m[None], "distance" if P["rw"] else "equal")[0]
    )
    rows = compress(np.maximum(evidence.around(columns, offsets), 0)) - compress(np.zeros(1))
    rows = rows * (weights / sigma)[:, None]
    rows /= rows.sum() / math.sqrt(len(rows)) or 1.0

    # Depth trades against origin time. Holding the mean arrival fixed takes that ridge away.
    slopes = times.gradient(xyz_m[None])[0] / period_s
    drift = np.average(slopes, axis=0, weights=rows.sum(axis=1) + 1e-12)
    unit = float(np.median(np.hypot(sigma, layout.short / 2)))
    unit_m = unit / float(np.mean(np.linalg.norm(slopes, axis=1)))

    def place(step: FloatArray) -> tuple[FloatArray, float]:
        return xyz_m + unit_m * step[:3], origin + unit * step[3] - unit_m * drift @ step[:3]

    def dimness(step: FloatArray) -> tuple[float, FloatArray]:
        point, time = place(step)
        lags = (offsets - (time + layout.delays(point) - columns)[:, None]) / sigma[:, None]
        terms = rows * np.exp(-0.5 * lags**2)
        pull = (terms * lags).sum(axis=1) / sigma
        along = unit_m * pull @ (times.gradient(point[None])[0] / period_s - drift)
        return -float(terms.sum()), -np.r_[along, unit * pull.sum()]

    bounds = [*zip((grid.low_m - xyz_m) / unit_m, (grid.high_m - xyz_m) / unit_m, strict=True)]
    options = {"maxiter": 30, "ftol": 1e-7}
    found = minimize(
        dimness,
        np.zeros(4),
        jac=True,
        bounds=[*bounds, (-9, 9)],
        method="L-BFGS-B",
        options=options,
    )
    point, time = place(found.x)
    delays = layout.delays(point)
    return Hypocentre(point, time, delays, np.maximum(layout.model_error * delays, 0.8))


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
    rows = np.flatnonzero(score.max(axis=1) >= P["clear"])
    best = score.argmax(axis=1)[rows]
    left, middle, right = left[rows, best], middle[rows, best], right[rows, best]
    between = 0.5 * (left - right) / (left - 2 * middle + right)
    return rows, columns[rows] + offsets[1:-1][best] + between - focus.arrivals[rows], middle

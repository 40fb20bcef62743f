"""Geiger's method: linearise the travel times, step, and repeat. A batch moves at once."""

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.grid import Grid
from gpuloc.core.stack import Norm
from gpuloc.core.times import TravelTimes
from gpuloc.picks.arrivals import Arrivals, centred, normal_matrix, weighted_median

DAMPING = 0.01
"""λ at the first step, as a share of the mean diagonal of GᵀWG."""
MAD_TO_SIGMA = 1.4826
_MOST_STEPS = 60
_SETTLED_CELLS = 1e-4


def descend(
    times: TravelTimes, grid: Grid, arrivals: Arrivals, start_m: FloatArray, norm: Norm
) -> FloatArray:
    """Return the points of least misfit that are reached downhill from a start.

    A step is Δm = (GᵀWG + λI)⁻¹ GᵀW r. It is kept if it lowers the misfit, and λ then falls;
    otherwise λ rises. For l1 the weights are divided by |r| at each step. Points stay in the
    grid, so an axis with one node is a fixed coordinate.
    """
    points = np.array(start_m, dtype=float)
    _, residuals = arrivals.residuals(times.at(points), norm)
    misfit = arrivals.misfit(residuals, norm)
    damping = np.full(len(points), DAMPING)
    moving = np.arange(len(points))
    for count in range(_MOST_STEPS):
        part, here = arrivals[moving], points[moving]
        weights = part.weights(norm)
        if norm == "l1":
            # The corner of |r| is rounded, less at each step, or the first zero would trap it.
            corner_s = misfit[moving, None] * max(0.7**count, 1e-4) + 1e-12
            weights = weights / np.maximum(np.abs(residuals[moving]), corner_s)
        step = _step(grid, here, times.gradient(here), residuals[moving], weights, damping[moving])
        trial = np.clip(here + step, grid.low_m, grid.high_m)
        _, trial_residuals = part.residuals(times.at(trial), norm)
        trial_misfit = part.misfit(trial_residuals, norm)
        better = trial_misfit < misfit[moving]
        kept = moving[better]
        points[kept], misfit[kept] = trial[better], trial_misfit[better]
        residuals[kept] = trial_residuals[better]
        damping[moving] = np.maximum(damping[moving] * np.where(better, 0.2, 4), 1e-9)
        moving = moving[(np.abs(trial - here) / grid.spacing_m).max(axis=1) > _SETTLED_CELLS]
        if not moving.size:
            break
    return points


def _step(
    grid: Grid,
    points_m: FloatArray,
    gradients: FloatArray,
    residuals_s: FloatArray,
    weights: FloatArray,
    damping: FloatArray,
) -> FloatArray:
    """Return the damped step, holding each coordinate that presses on a face of the grid."""
    gradients = centred(gradients, weights)
    downhill = np.einsum("er,erk->ek", weights * residuals_s, gradients)
    held = np.where(downhill < 0, points_m <= grid.low_m, points_m >= grid.high_m)
    normal = damped(normal_matrix(gradients * ~held[:, None], weights), damping)
    return np.linalg.solve(normal, (downhill * ~held)[..., None])[..., 0]


def damped(normal: FloatArray, damping: FloatArray | float) -> FloatArray:
    """Return GᵀWG + λI, where λ is ``damping`` times the mean diagonal."""
    size = damping * np.trace(normal, axis1=1, axis2=2) / 3
    return normal + np.where(size > 0, size, 1.0)[:, None, None] * np.eye(3)


def geiger(
    times: TravelTimes, grid: Grid, arrivals: Arrivals, start_m: FloatArray, outlier_sigmas: float
) -> tuple[FloatArray, Arrivals]:
    """Return least-squares hypocentres, and the arrivals that are left without the outliers.

    Outliers are judged against the l1 solution, which they cannot drag toward themselves.
    """
    robust_m = descend(times, grid, arrivals, start_m, "l1")
    _, residuals_s = arrivals.residuals(times.at(robust_m), "l1")
    unknowns = 1 + sum(count > 1 for count in grid.shape)
    kept = _without_outliers(arrivals, residuals_s, unknowns, outlier_sigmas)
    return descend(times, grid, kept, robust_m, "l2"), kept


def _without_outliers(
    arrivals: Arrivals, residuals_s: FloatArray, unknowns: int, outlier_sigmas: float
) -> Arrivals:
    """Drop picks beyond so many σ, worst first, while one degree of freedom remains.

    σ is the pick's own, widened where the event's residuals scatter more than that. The
    scatter leaves out the residuals that an l1 fit makes zero, one for each unknown.
    """
    used = arrivals.precision > 0
    size = np.abs(residuals_s) * arrivals.precision
    rank = np.argsort(np.argsort(np.where(used, size, np.inf), axis=1), axis=1)
    scatter = MAD_TO_SIGMA * weighted_median(size, (used & (rank >= unknowns)).astype(float))
    outlier = (size > outlier_sigmas * np.maximum(scatter, 1)[:, None]) & (rank > unknowns)
    return Arrivals(arrivals.times_s, np.where(outlier, 0.0, arrivals.precision))

"""Geiger's (1912) method: linearise the travel times, step, and repeat. A batch moves at once.

Points are (events, 3) in metres, residuals (events, station-phases) in seconds, and gradients
(events, station-phases, 3) in s/m.
"""

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.grid import Grid
from gpuloc.core.stack import Norm
from gpuloc.core.times import TravelTimes
from gpuloc.picks.arrivals import MAD_TO_SIGMA, Arrivals, centred, normal_matrix, weighted_median

DAMPING = 0.01
"""λ at the first step, as a share of the mean diagonal of GᵀWG."""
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

    Suspects are chosen at the l1 solution, which they cannot drag toward themselves. Those that
    a least-squares fit of the other picks predicts well enough are then taken back.
    """
    points_m = descend(times, grid, arrivals, start_m, "l1")
    _, residuals_s = arrivals.residuals(times.at(points_m), "l1")
    out = _suspects(arrivals, residuals_s, count_unknowns(grid), outlier_sigmas)
    rows = np.arange(len(arrivals))
    while rows.size:
        kept = arrivals[rows].without(out[rows])
        points_m[rows] = descend(times, grid, kept, points_m[rows], "l2")
        surprise = _surprise(times, grid, arrivals[rows], kept, points_m[rows], outlier_sigmas)
        back = out[rows] & (surprise <= 1)
        out[rows] &= ~back
        rows = rows[back.any(axis=1)]
    return points_m, arrivals.without(out)


def count_unknowns(grid: Grid) -> int:
    """Return how many there are: the origin time, and each coordinate that is not fixed."""
    return 1 + sum(count > 1 for count in grid.shape)


def _suspects(
    arrivals: Arrivals, residuals_s: FloatArray, unknowns: int, outlier_sigmas: float
) -> BoolArray:
    """Mark the picks beyond so many σ, but leave one degree of freedom.

    σ is the pick's own, widened where the event's residuals scatter more than that.
    """
    size = np.abs(residuals_s) * arrivals.precision
    rank = arrivals.ranks(size)
    scatter = MAD_TO_SIGMA * weighted_median(size, 1.0 * (rank >= unknowns))
    return (size > outlier_sigmas * np.maximum(scatter, 1)[:, None]) & (rank > unknowns)


def _surprise(
    times: TravelTimes,
    grid: Grid,
    arrivals: Arrivals,
    kept: Arrivals,
    points_m: FloatArray,
    outlier_sigmas: float,
) -> FloatArray:
    """Return each residual over its limit, for a pick that is not in the fit of ``kept``.

    The limit allows for the error of the prediction. Where the kept picks scatter more than
    their σ, it is Student's t at the same odds, times that scatter.
    """
    from scipy.special import ndtr, stdtrit

    _, residuals_s = kept.residuals(times.at(points_m), "l2")
    weights = kept.weights("l2")
    design = centred(times.gradient(points_m), weights) * (np.array(grid.shape) > 1)
    covariance = np.linalg.inv(damped(normal_matrix(design, weights), 1e-6))
    predicted_s2 = np.sum(design @ covariance * design, axis=2) + 1 / weights.sum(1, keepdims=True)
    freedom = np.maximum(np.count_nonzero(weights, axis=1) - count_unknowns(grid), 1)
    scatter = np.sqrt((weights * residuals_s**2).sum(axis=1) / freedom)
    limit = np.maximum(outlier_sigmas, -stdtrit(freedom, ndtr(-outlier_sigmas)) * scatter)
    size = np.abs(residuals_s) * arrivals.precision
    return size / np.sqrt(1 + predicted_s2 * arrivals.precision**2) / limit[:, None]

"""The likelihood of one event's candidate arrivals, and the errors that fit them."""

from functools import partial

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.model import ErrorFit, Evidence, Weigher
from gpuloc.core.times import TravelTimes


def weigher(evidence: Evidence, times: TravelTimes) -> Weigher:
    return partial(_weigh_points, evidence, times)


def _weigh_points(
    evidence: Evidence, times: TravelTimes, points_m: FloatArray, blurs_m: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return ln L = Σ share × ln(1 + Σ height (1 + r² / ν σ²)^−(ν + 1)/2), and the origin times.

    One step of expectation-maximisation moves the origin time, and the parabola of a second one
    gives the rest of the way to its maximum. Arrays are (points, candidates, rows).
    """
    delays = times.at(points_m) / evidence.period_s
    blurs = blurs_m[:, None, None] * evidence.slownesses
    widths = (2 * evidence.tail_power - 1) * (evidence.variances + blurs**2)
    origins = evidence.mean_arrival - delays @ evidence.mean_weights
    for _ in range(2):
        residuals = evidence.times - delays[:, None] - origins[:, None, None]
        inverses = 1 / (widths + residuals**2)
        terms = evidence.heights * (widths * inverses) ** evidence.tail_power
        ratios = 1 + terms.sum(axis=1)
        weights = terms * inverses * (evidence.shares / ratios)[:, None]
        slope = np.sum(weights * residuals, axis=(1, 2))
        step = slope / (weights.sum(axis=(1, 2)) + 1e-30)
        origins = origins + step
    return np.log(ratios) @ evidence.shares + evidence.tail_power * slope * step, origins


def fit_errors(fit: ErrorFit) -> FloatArray:
    """Take Newton's steps. Arrays are (draws or factors, candidates, rows).

    A log variance that makes up the part f of σ² has the slope Σ f (w r² / σ² − 1) / 2 and the
    curvature Σ f² / 2, where w is the residual's weight under Student's t.
    """
    tails, log_factors = 2 * fit.tail_power - 1, np.zeros(3)
    of_waves = fit.model_variances * np.array([~fit.is_s, fit.is_s])
    unscaled = np.array(np.broadcast_arrays(*of_waves, fit.timing_variances))
    for _ in range(fit.steps):
        parts = unscaled * np.exp(log_factors)[:, None, None]
        variances = parts.sum(axis=0)
        squares = (fit.times - fit.arrivals[:, None]) ** 2 / variances
        terms = fit.rarities / np.sqrt(variances) / (1 + squares / tails) ** fit.tail_power
        shares = fit.shares * terms / (1 + terms.sum(axis=1, keepdims=True))
        misfits = np.mean(shares * ((tails + 1) * squares / (tails + squares) - 1), axis=0)
        parts /= variances
        slopes = np.sum(parts * misfits, axis=(1, 2)) / 2 - fit.priors * log_factors
        curvatures = np.sum(parts**2 * shares.mean(axis=0), axis=(1, 2)) / 2 + fit.priors
        log_factors += np.clip(slopes / curvatures, -fit.largest_step, fit.largest_step)
    return log_factors

"""The steps of the model in NumPy, which define them."""

import numpy as np

from gpuloc.backends.numpy import fit, onsets, peaks
from gpuloc.core.arrays import FloatArray
from gpuloc.core.model import Evidence


def weigh_points(evidence: Evidence) -> tuple[FloatArray, FloatArray]:
    """Return ln L = Σ share × ln(1 + Σ height (1 + r² / ν σ²)^−(ν + 1)/2), and the origin times.

    One step of expectation-maximisation moves the origin time, and the parabola of a second one
    gives the rest of the way to its maximum. Arrays are (points, candidates, rows).
    """
    blurs = evidence.blurs_m[:, None, None] * evidence.slownesses
    widths = (2 * evidence.tail_power - 1) * (evidence.variances + blurs**2)
    origins = evidence.origins
    for _ in range(2):
        residuals = evidence.times - evidence.delays[:, None] - origins[:, None, None]
        inverses = 1 / (widths + residuals**2)
        terms = evidence.heights * (widths * inverses) ** evidence.tail_power
        ratios = 1 + terms.sum(axis=1)
        weights = terms * inverses * (evidence.shares / ratios)[:, None]
        slope = np.sum(weights * residuals, axis=(1, 2))
        step = slope / (weights.sum(axis=(1, 2)) + 1e-30)
        origins = origins + step
    return np.log(ratios) @ evidence.shares + evidence.tail_power * slope * step, origins


class NumpyModel:
    find_peaks = staticmethod(peaks.find_peaks)
    return_periods = staticmethod(peaks.return_periods)
    stacked_rows = staticmethod(peaks.stacked_rows)
    subtract = staticmethod(peaks.subtract)
    fit = staticmethod(fit.fit)
    time_onsets = staticmethod(onsets.time_onsets)
    weigh_points = staticmethod(weigh_points)

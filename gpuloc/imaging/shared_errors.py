"""The errors that stations share: each wave's bulk velocity and timing, and gradients.

The likelihood takes rows to be independent, so its spread shrinks with their number. Shared errors
do not average out. Few stations hardly show them in their residuals, but a dense array does.
"""

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.cable import stretches
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.imaging.arrivals import ArrivalLikelihood


def shared_errors(
    arrivals: ArrivalLikelihood, found: Hypocentres, covariance: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the move of x, y, depth (m) and origin time (s), and what to add to their covariance.

    Errors U a in the times, with a ~ N(0, I), move the hypocentre by C Gᵀ W U a. Those of timing
    are also taken off. The residuals r show the part P U a that no hypocentre explains, so a has
    the covariance A = (I + Uᵀ P U)⁻¹ and the mean A Uᵀ P r.
    """
    grid, period_s, rows = arrivals.times.grid, arrivals.layout.clock.period_s, arrivals.rows
    units = np.r_[grid.high_m - grid.low_m, period_s]
    slopes = arrivals.times.gradient(found.xyz_m[None])[0]
    design = np.c_[slopes, np.ones(len(slopes))] * units / period_s
    weights = found.precision[rows] / CONSTANTS.temperature
    normal = design.T * weights @ design + np.diag([1, 1, 1, 1e-6])

    # C is the harmonic mean of the linear and the sampled covariance: each can be far too wide.
    scales = np.outer(*[np.where(units > 0, units, 1)] * 2)
    sampled = np.linalg.inv(covariance / scales + 1e-12 * np.eye(4))
    gains = units[:, None] * np.linalg.solve((normal + sampled) / 2, design.T * weights)

    waves = np.array([~arrivals.is_s, arrivals.is_s])
    timing = waves * CONSTANTS.shared_timing * np.median(arrivals.candidates.errors.min(axis=0))
    weighted = timing * weights
    unexplained = weighted - weighted @ design @ np.linalg.solve(normal, design.T * weights)
    by_timing = gains @ timing.T @ np.linalg.inv(np.eye(2) + unexplained @ timing.T)

    east, north, _ = slopes.T / np.linalg.norm(slopes, axis=1).clip(1e-30)
    of_model = CONSTANTS.shared_error * arrivals.wave_errors @ waves * found.delays[rows]
    patterns = np.r_[of_model * np.r_[waves, [east, north]], _of_cables(arrivals, found)]
    by_model = gains @ patterns.T
    move = -by_timing @ unexplained @ found.residuals[rows]
    return move, by_timing @ timing @ gains.T + by_model @ by_model.T


def _of_cables(arrivals: ArrivalLikelihood, found: Hypocentres) -> FloatArray:
    """Return errors (patterns, rows): rays to one stretch of a cable cross the same rock.

    Each wave has one error along each stretch as long as the mean distance to the source. So
    smooth an error is taken to be at least the expected one.
    """
    layout, rows = arrivals.layout, arrivals.rows
    if layout.fibre is None:
        return np.zeros((0, len(rows)))
    length_m = float(layout.distances_m(found.xyz_m[None]).mean())
    stretch = stretches(layout.stations, length_m)[layout.station_of[rows]]
    groups = np.where(stretch >= 0, 2 * stretch + arrivals.is_s, -1)
    error = max(layout.model_error, float(found.model_error))
    return (groups == np.arange(groups.max() + 1)[:, None]) * error * found.delays[rows]

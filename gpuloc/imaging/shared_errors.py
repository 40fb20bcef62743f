"""The part of a hypocentre's error that comes of errors that stations share.

The likelihood takes rows to be independent, so its spread shrinks with their number. Shared errors
do not average out, and they hardly show in the residuals.
"""

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.cable import stretches
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.imaging.arrivals import ArrivalLikelihood


def shared_errors(
    arrivals: ArrivalLikelihood, found: Hypocentres, covariance: FloatArray
) -> FloatArray:
    """Return what to add to the posterior's covariance C of x, y, depth (m) and origin time (s).

    Errors δ in the times move the hypocentre by C Gᵀ W δ / temperature. They are those of each
    wave's bulk velocity and of its timing, of a gradient across the network, and of cables.
    """
    period_s, is_s = arrivals.layout.clock.period_s, arrivals.is_s
    slopes = arrivals.times.gradient(found.xyz_m[None])[0]
    design = np.c_[slopes, np.ones(len(slopes))] / period_s
    gains = covariance @ design.T * found.precision[arrivals.rows] / CONSTANTS.temperature

    of_model = arrivals.wave_errors[is_s.astype(int)] * found.delays[arrivals.rows]
    of_timing = np.sqrt(arrivals.variance_parts[2].min(axis=0))
    east, north, _ = slopes.T / np.linalg.norm(slopes, axis=1).clip(1e-30)
    patterns = [*(of_model * [~is_s, is_s, east, north]), *(of_timing * [~is_s, is_s])]
    shifts = (
        gains @ np.r_[CONSTANTS.shared_error * np.array(patterns), _of_cables(arrivals, found)].T
    )
    return shifts @ shifts.T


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

"""The part of a hypocentre's error that comes of neighbours on a cable sharing their rays.

The fit takes stations to be independent, so its error shrinks with their number. But rays to one
stretch of a cable cross the same rock, and the errors of their times do not average out.
"""

import math

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.imaging.hypocentre import Hypocentres
from gpuloc.imaging.layout import Layout


def shared_covariance(layout: Layout, found: Hypocentres) -> FloatArray:
    """Return what to add to the covariance (4, 4) of x, y, depth (m) and origin time (s).

    Each wave has one error along each stretch of cable as long as the mean distance to the source.
    So smooth an error hardly shows in the residuals, and is taken to be at least the expected one.
    """
    if layout.fibre is None:
        return np.zeros((4, 4))
    grid, period_s = layout.times.grid, layout.clock.period_s
    # As in the fit, the grid's extent holds what the arrivals leave free, such as an azimuth.
    units = np.r_[(grid.high_m - grid.low_m) / math.sqrt(2 * math.pi), period_s]
    slopes = layout.times.gradient(found.xyz_m[None])[0]
    design = np.c_[slopes, np.ones(len(slopes))] * units / period_s
    weighted = design.T * found.precision
    gains = np.linalg.solve(weighted @ design + np.diag([1, 1, 1, 1e-6]), weighted)
    error = max(layout.model_error, float(found.model_error))
    moves = units[:, None] * gains * error * np.sqrt(np.abs(found.delays * found.delays.mean()))

    cable_m = np.array([each.station.cable_m for each in layout.times.station_phases], float)
    stretches = (cable_m - cable_m.min()) // layout.distances_m(found.xyz_m[None]).mean()
    shifts = np.array([np.bincount(2 * stretches.astype(int) + layout.is_s, own) for own in moves])
    return shifts @ shifts.T

"""The covariance of a hypocentre, from how each phase's arrival lies about the predicted time."""

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.imaging.hypocentre import Hypocentre
from gpuloc.imaging.layout import Layout

_TIMING = 0.3
"""The error in timing an arrival of height one, as a share of its width."""
_CALIBRATION = 1.25
"""Fitted on synthetics: a hump's top moves with its height, which the lags do not all show."""
_SCALES = 2.0 ** np.arange(-3, 2.01, 0.5)
"""Sizes that an error may have, against the expected one."""
_LOG_PRIOR = -0.5 * (np.log(_SCALES / 0.7) / 0.8) ** 2


def covariance(
    layout: Layout, focus: Hypocentre, rows: IntArray, lags: FloatArray, heights: FloatArray
) -> FloatArray:
    """Return the expected square of the error in x, y, depth (m) and origin time (s): (4, 4).

    The lag of station-phase r is ``g_r · δx + δt + b T_r + e_r``. The bulk error b of each wave's
    speed moves a source and hardly shows in the lags. The error e_r is the station-phase's own: it
    grows with the travel time T_r, and shrinks with the height of the arrival. The sizes of b and e
    are not known, so the Gaussian posteriors for a range of sizes are averaged by their likelihood.
    """
    grid, delays, is_s = layout.times.grid, focus.delays[rows], layout.is_s[rows]
    size_m = np.maximum(grid.high_m - grid.low_m, 1e-9 * min(grid.spacing_m))
    slopes = layout.times.gradient(focus.xyz_m[None])[0, rows] / layout.clock.period_s
    bulk = layout.model_error * delays[:, None] * np.c_[is_s, ~is_s]
    # Each unknown is scaled by its prior width: the grid's for a position, so none is unbounded.
    units = np.r_[size_m / 3, float(focus.delays.max()) + 1]
    design = np.c_[np.c_[slopes, np.ones(len(rows))] * units, bulk]
    timing = _TIMING * layout.short[rows] / np.minimum(heights, 3)
    sigmas = np.hypot(
        np.outer(_SCALES, layout.model_error * delays), np.outer(np.sqrt(_SCALES), timing)
    )

    whitened, scaled = design / sigmas[..., None], lags / sigmas
    normal = np.swapaxes(whitened, 1, 2) @ whitened
    pull = np.einsum("srk,sr->sk", whitened, scaled)
    prior = np.ones((len(_SCALES), 6))
    prior[:, 4:] = _SCALES[:, None] ** -2
    precision = normal[:, None] + prior[None, :, :, None] * np.eye(6)  # (e's size, b's size, 6, 6)
    spread = np.linalg.inv(precision)
    mean = np.einsum("sbkl,sl->sbk", spread, pull)

    misfit = np.sum(scaled**2, axis=1)[:, None] - np.einsum("sbk,sk->sb", mean, pull)
    volume = np.linalg.slogdet(precision)[1] - np.log(prior).sum(axis=1)
    log_odds = -0.5 * (misfit + volume) + (_LOG_PRIOR - np.log(sigmas).sum(axis=1))[:, None]
    odds = np.exp(log_odds + _LOG_PRIOR - np.max(log_odds + _LOG_PRIOR))
    square = spread + mean[..., :, None] * mean[..., None, :]
    units[3] *= layout.clock.period_s
    return (
        _CALIBRATION
        * np.einsum("sb,sbkl->kl", odds / odds.sum(), square)[:4, :4]
        * np.outer(units, units)
    )

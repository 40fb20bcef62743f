"""The level of the stack above which a peak is worth refining, and the odds that it is real.

If stations were unrelated, the stack would be a sum of independent terms, each distributed as its
own row is. Chernoff's bound gives the level that such a sum exceeds with probability exp(−L):

    level = min over λ of (L + Σ log E exp(λ term)) / λ

No stacking is involved, so the level cannot depend on the back end or on what is pruned.
"""

import math

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array
from gpuloc.core.constants import CONSTANTS
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.likelihood import TILTS, Likelihood


def log_prior_odds(others_per_s: float) -> float:
    """Return what a log Bayes factor needs added to be the log odds of a real event.

    Stations shifted in time give detections with a log Bayes factor near b at a rate that falls
    as exp(−b). That is set against the rate of real events that are as marginal, which grows with
    the rate of other events found.
    """
    marginal_per_s = CONSTANTS.quiet_per_hour / 3600 + CONSTANTS.marginal_share * others_per_s
    return math.log(marginal_per_s / CONSTANTS.chance_rate)


def trial_level(likelihood: Likelihood, n_samples: int) -> Float32Array:
    """Return a level for each origin time, from the rows that have waveforms then.

    With none it is infinite.
    """
    cumulants = np.log(np.maximum(likelihood.stacked.moments, 1))
    present = contributing(likelihood, n_samples)
    starts = np.flatnonzero(np.r_[True, np.any(present[:, 1:] != present[:, :-1], axis=0)])
    bounds = (_surprise(likelihood.layout) + present[:, starts].T @ cumulants) / TILTS
    levels = np.where(present[:, starts].any(axis=0), bounds.min(axis=1), np.inf)
    return np.repeat(levels, np.diff(starts, append=n_samples)).astype(np.float32)


def _surprise(layout: Layout) -> float:
    """Return L: the log of the number of separate peaks that the stack has for each trial."""
    crossing = math.sqrt(12) * float(np.median(layout.cell_samples)) / layout.stride
    cells = min(1 / layout.stride, crossing / layout.peak_samples)
    places = math.prod(max(1.0, count * cells) for count in layout.times.grid.shape)
    moments = layout.overlap_samples / layout.peak_samples
    return max(1.0, math.log(places * moments / CONSTANTS.trials))


def contributing(likelihood: Likelihood, n_samples: int) -> BoolArray:
    """Tell for each row and origin time whether some node's arrival falls in its waveforms."""
    live, (earliest, latest) = likelihood.live, likelihood.layout.limits_samples
    present, length = np.ones((len(live), n_samples), bool), live.shape[1]
    held = np.zeros(max(length, n_samples + latest.max()) + 1, np.int32)  # Before each column.
    for row in np.flatnonzero(~live.all(axis=1)):
        np.cumsum(live[row], out=held[1 : length + 1])
        held[length + 1 :] = held[length]
        present[row] = held[latest[row] + 1 :][:n_samples] > held[earliest[row] :][:n_samples]
    return present

"""The level of the stack above which a peak is worth refining, and the odds that it is real.

If stations were unrelated, the stack would be a sum of independent terms, each distributed as its
own row is. Chernoff's bound gives the level that such a sum exceeds with probability exp(−L):

    level = min over λ of (L + Σ log E exp(λ term)) / λ

No stacking is involved, so the level cannot depend on the back end or on what is pruned.
"""

import math

import numpy as np

from gpuloc.core.arrays import Float32Array, IntArray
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
    rows, firsts, stops = _contributions(likelihood, n_samples)
    # Σ over the rows that contribute, and their number, change only where one starts or stops.
    starts, places = np.unique(np.r_[0, firsts, stops], return_inverse=True)
    changes, terms = np.zeros((len(starts), len(TILTS) + 1)), np.c_[cumulants[rows], 0 * rows + 1]
    np.add.at(changes, places[1:], np.r_[terms, -terms])
    sums = changes.cumsum(axis=0)
    bounds = (_surprise(likelihood.layout) + sums[:, :-1]) / TILTS
    levels = np.where(sums[:, -1] > 0, bounds.min(axis=1), np.inf)
    return np.repeat(levels, np.diff(starts, append=n_samples)).astype(np.float32)


def _surprise(layout: Layout) -> float:
    """Return L: the log of the number of separate peaks that the stack has for each trial."""
    crossing = math.sqrt(12) * float(np.median(layout.cell_samples)) / layout.stride
    cells = min(1 / layout.stride, crossing / layout.peak_samples)
    places = math.prod(max(1.0, count * cells) for count in layout.times.grid.shape)
    moments = layout.overlap_samples / layout.peak_samples
    return max(1.0, math.log(places * moments / CONSTANTS.trials))


def _contributions(likelihood: Likelihood, n_samples: int) -> tuple[IntArray, IntArray, IntArray]:
    """Return rows, and runs of origin times at which some node's arrival is in their waveforms."""
    live, (earliest, latest) = likelihood.live, likelihood.layout.limits_samples
    is_whole = live.all(axis=1)
    broken, whole = np.flatnonzero(~is_whole), np.flatnonzero(is_whole)
    edges = np.flatnonzero(np.diff(live[broken], axis=1, prepend=False, append=False))
    numbers, columns = np.divmod(edges.reshape(-1, 2).T, live.shape[1] + 1)
    rows = broken[numbers[0]]
    firsts, stops = columns[0] - latest[rows], columns[1] - earliest[rows]
    firsts[1:] = np.where(rows[1:] == rows[:-1], np.maximum(firsts[1:], stops[:-1]), firsts[1:])
    runs = np.c_[[firsts, stops], np.tile([[0], [n_samples]], len(whole))].clip(0, n_samples)
    return np.r_[rows, whole], runs[0], runs[1]

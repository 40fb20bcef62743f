"""The whole posterior of an event: its median, and its error with all rival maxima in it.

It is a mixture of two parts. One is the maxima that `refine` finds, with the errors that fit each
best. The other is the stack itself, node by node, with the errors expected beforehand. A clear
event is all in the first part. A faint one, which several places fit, is mostly in the second.
"""

from dataclasses import dataclass, replace

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.windows import running_maximum
from gpuloc.imaging.hypocentre import UNKNOWNS, Hypocentres
from gpuloc.imaging.layout import Layout

_STARTS = 4
_OUTSIDE_95 = 7.81
"""The squared Mahalanobis distance that bounds a 95% region in three dimensions."""

Nodes = tuple[FloatArray, FloatArray]
"""Points (n, 3), and the log of each one's part of the Bayes factor, with `stack_log_odds`."""


@dataclass(frozen=True, eq=False)
class Posterior:
    hypocentre: Hypocentres
    """The median, with the arrivals of the highest maximum and the covariance of the whole."""
    elsewhere: float
    """The probability of the maxima outside the highest one's 95% region."""
    rival: float
    """The highest of those, as a share of its log Bayes factor."""


def stack_log_odds(n_rows: int) -> float:
    """Return the log prior odds of the stack's part. The unknowns of a maximum overfit few rows."""
    return CONSTANTS.stack_odds * (UNKNOWNS / max(n_rows, UNKNOWNS)) ** 2


def other_starts(layout: Layout, found: Hypocentres) -> tuple[IntArray, FloatArray, FloatArray]:
    """Return events' numbers, points and origin times at which the same arrivals may fit too.

    These are the least local minima of the travel-time misfit on a coarse grid. The mirror image
    in a planar array is one.
    """
    grid, delays, squares = layout.survey
    weights = found.precision / found.precision.sum(axis=1, keepdims=True).clip(1e-30)
    times = found.observed - found.origin[:, None]
    own = np.sum(weights * times, axis=1, keepdims=True)
    mean = weights @ delays
    misfit = weights @ squares - mean**2 - 2 * (weights * (times - own)) @ delays
    best = -misfit.reshape(-1, *grid.shape)
    for axis in (1, 2, 3):
        best = running_maximum(best, 1, axis)
    events, nodes = np.nonzero(misfit == -best.reshape(misfit.shape))
    order = np.lexsort((misfit[events, nodes], events))
    order = order[np.arange(len(events)) - np.searchsorted(events, events) < _STARTS]
    events, nodes = events[order], nodes[order]
    return (
        events,
        grid.positions(nodes),
        found.origin[events] + own[events, 0] - mean[events, nodes],
    )


def combine(
    layout: Layout, maxima: Hypocentres, nodes: Nodes | None, *, is_fixed: bool
) -> Posterior:
    """Return the mixture of some maxima and nodes. If ``is_fixed``, the first is the hypocentre."""
    kept, squares = _distinct(maxima, is_fixed)
    best, points_m, log_bayes = maxima[kept[0]], maxima.xyz_m[kept], maxima.log_bayes[kept]
    logs = _tempered(log_bayes)
    if nodes:
        logs = np.r_[logs, _tempered(nodes[1])]
        points_m = np.r_[points_m, nodes[0]]
    shares = np.exp(logs - np.logaddexp.reduce(logs))
    own = shares[: len(kept)] / shares[: len(kept)].sum()
    xyz_m = best.xyz_m if is_fixed else _median(points_m, shares)

    # Wherever the source is, its origin time is the one that keeps the mean arrival.
    weights = (best.precision + 1e-12) / np.sum(best.precision + 1e-12)
    delays, slopes_s_m = layout.delays(xyz_m), layout.times.gradient(xyz_m[None])[0]
    origin = best.origin + weights @ (best.delays - delays)
    offsets = np.c_[points_m - xyz_m, (xyz_m - points_m) @ (weights @ slopes_s_m)]
    covariance = np.tensordot(own, maxima.covariance[kept], 1) + offsets.T * shares @ offsets
    residuals = best.arrivals + best.residuals - origin - delays
    is_far = squares[kept] > _OUTSIDE_95
    rival = log_bayes[is_far].max(initial=0)
    return Posterior(
        replace(
            best,
            xyz_m=xyz_m,
            origin=origin,
            delays=delays,
            residuals=residuals,
            covariance=covariance,
        ),
        float(own[is_far].sum()),
        float(rival / max(log_bayes[0], rival, 1)),
    )


def _tempered(logs: FloatArray) -> FloatArray:
    """Return log weights that are spread more evenly, with the same sum."""
    flatter = logs / CONSTANTS.temperature
    return flatter - np.logaddexp.reduce(flatter) + np.logaddexp.reduce(logs)


def _distinct(maxima: Hypocentres, is_fixed: bool) -> tuple[list[int], FloatArray]:
    """Return maxima that lie apart, best first, and the squared distance of all from the best."""
    order = np.argsort(-maxima.log_bayes, kind="stable").tolist()
    order.sort(key=lambda number: is_fixed and number > 0)
    offsets = maxima.xyz_m[None] - maxima.xyz_m[:, None]
    inverse = np.linalg.pinv(maxima.covariance[:, :3, :3], hermitian=True)
    squares = np.sum(offsets @ inverse * offsets, axis=2)
    kept = order[:1]
    for number in order[1:]:
        if squares[kept, number].min() > 1:
            kept.append(number)
    return kept, squares[kept[0]]


def _median(points_m: FloatArray, shares: FloatArray) -> FloatArray:
    """Return the point of least mean distance from others, by Weiszfeld's method; or the first."""
    if shares[0] >= 0.5:
        return points_m[0]
    offsets_m = np.ascontiguousarray((points_m - points_m[0]).T)
    squares = np.sum(offsets_m**2, axis=0)

    def distances_m(offset_m: FloatArray) -> FloatArray:
        return np.sqrt((squares - 2 * offset_m @ offsets_m + offset_m @ offset_m).clip(1e-18))

    middle_m = offsets_m @ shares
    for _ in range(20):
        pulls = shares / distances_m(middle_m)
        middle_m = offsets_m @ pulls / pulls.sum()
    # Between two mirror images every point is a median, and only the images are likely.
    is_better = 1.05 * shares @ distances_m(middle_m) < shares @ np.sqrt(squares)
    return points_m[0] + is_better * middle_m

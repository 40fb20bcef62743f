"""Where an event is: the posterior of its arrivals over the whole grid, its median and its error.

The prior is uniform below the ground. The rows are not independent, so ln L is divided by a
temperature, and the errors that stations share are added to the covariance.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.imaging import ring
from gpuloc.imaging.arrivals import ArrivalLikelihood
from gpuloc.imaging.octree import Octree, log_volumes
from gpuloc.imaging.shared_errors import shared_errors

_IN_THE_AIR = -1e6
_SPLIT_ROWS, _FEWEST_SPLIT, _MOST_SPLIT = 2000, 6, 16
"""Cells times rows that are split at a time, and the fewest and the most cells."""
_MORE_FOR_MOTION = 3
_KEPT_SPLITS, _DRAWS = 30, 32


@dataclass(frozen=True, eq=False)
class Posterior:
    hypocentre: Hypocentres
    """The median of the main solution, with the covariance of the whole about it."""
    elsewhere: float
    """The probability of the other solutions."""
    next_best: float
    """The log-likelihood of the best of those, as a share of the main one's."""
    peak_m: FloatArray
    """The likeliest point of the main solution."""
    arrivals: ArrivalLikelihood
    has_azimuth: bool
    """False beside a line of sensors, if the hypocentre is only one point of a ring round it."""


def posterior_of(arrivals: ArrivalLikelihood, found: Hypocentres, *, is_fixed: bool) -> Posterior:
    """Locate a detection. If it ``is_fixed`` it keeps its place, and gains only its errors."""
    arrivals, tree = roughly_sampled(arrivals, ring.likeliest_m(arrivals, found.xyz_m))
    tree = _refined(arrivals, tree)
    logs, origins = arrivals.at(tree.centres_m)
    tree = tree.weighed(logs / CONSTANTS.temperature + _log_prior(arrivals, tree.centres_m))
    main = _main_solution(arrivals, tree, logs)

    has_azimuth = ring.has_azimuth(arrivals, tree.centres_m, tree.shares)
    if not is_fixed:
        xyz_m = _middle_m(arrivals, tree, main, has_azimuth=has_azimuth)
        found = replace(found, xyz_m=xyz_m, origin=arrivals.at(xyz_m[None])[1][0])
    found = _with_arrivals(arrivals, found)

    period_s = arrivals.layout.clock.period_s
    offsets = np.c_[tree.centres_m - found.xyz_m, (origins - found.origin) * period_s]
    of_main = np.cov(offsets.T, aweights=_trimmed(offsets, main.shares), ddof=0)
    move, shared = shared_errors(arrivals, found, of_main)
    if has_azimuth and not (is_fixed or arrivals.further):
        found = _moved(arrivals, found, move)
    hypocentre = replace(found, covariance=_second_moment(tree, offsets) + shared)
    return Posterior(hypocentre, main.elsewhere, main.next_best, main.peak_m, arrivals, has_azimuth)


class _MainSolution(NamedTuple):
    shares: FloatArray
    """Of each cell in it."""
    peak_m: FloatArray
    elsewhere: float
    next_best: float


def _main_solution(arrivals: ArrivalLikelihood, tree: Octree, logs: FloatArray) -> _MainSolution:
    """Each cell belongs to the solution of the nearest draw. ``logs`` are the cells' ln L."""
    drawn = tree.drawn(_DRAWS)
    is_main = _is_main(arrivals, tree, drawn)
    shares, peak = tree.shares, drawn[is_main][logs[drawn[is_main]].argmax()]
    if not is_main.all():
        shares = (
            shares * is_main[_distances_m(tree.centres_m, tree.centres_m[drawn]).argmin(axis=1)]
        )
    return _MainSolution(
        shares=shares / shares.sum(),
        peak_m=tree.centres_m[peak],
        elsewhere=float(np.mean(~is_main)),
        next_best=float(min(1, logs[drawn[~is_main]].max(initial=0) / max(logs[peak], 1))),
    )


def _middle_m(
    arrivals: ArrivalLikelihood, tree: Octree, main: _MainSolution, *, has_azimuth: bool
) -> FloatArray:
    """Return the median. Beside a line of sensors it is taken within one half-plane."""
    if not has_azimuth:
        return _median(*ring.section(arrivals, main.peak_m, partial(log_density, arrivals)))
    median_m = _median(tree.centres_m, main.shares)
    folded_m = ring.folded_m(arrivals, tree.centres_m, median_m)
    return median_m if folded_m is None else _median(folded_m, main.shares)


def _second_moment(tree: Octree, offsets: FloatArray) -> FloatArray:
    """Return Σ p (δx δxᵀ + side² / 12), for the cells' offsets in position and origin time."""
    shares = _trimmed(offsets, tree.shares)
    return offsets.T * shares @ offsets + np.diag(np.r_[shares @ tree.sides_m**2 / 12, 0])


def roughly_sampled(
    arrivals: ArrivalLikelihood, seed_m: FloatArray
) -> tuple[ArrivalLikelihood, Octree]:
    """Sample the posterior roughly, and fit the errors to it."""
    count = _split_count(arrivals)
    tree = Octree.over(arrivals.times.grid, seed_m, partial(log_density, arrivals))
    tree = tree.split(partial(log_density, arrivals), count, 1 / count)
    # The temperature is for comparing places. It would make every residual look larger.
    log_densities = tree.log_masses - log_volumes(tree.sides_m)
    cold = tree.weighed(CONSTANTS.temperature * log_densities)
    return arrivals.with_fitted_errors(tree.centres_m[cold.drawn(count)]), tree


def _split_count(arrivals: ArrivalLikelihood) -> int:
    """Beside further evidence times leave a long ridge, which takes more cells to follow."""
    count = min(max(_SPLIT_ROWS // len(arrivals.rows), _FEWEST_SPLIT), _MOST_SPLIT)
    return count * _MORE_FOR_MOTION if arrivals.further else count


def _refined(arrivals: ArrivalLikelihood, tree: Octree) -> Octree:
    count = _split_count(arrivals)
    tree = tree.likeliest(_KEPT_SPLITS * count)
    tree = tree.weighed(log_density(arrivals, tree.centres_m, tree.sides_m))
    return tree.split(partial(log_density, arrivals), count, 0.3 / count)


def log_density(
    arrivals: ArrivalLikelihood, points_m: FloatArray, sides_m: FloatArray | None = None
) -> FloatArray:
    """Return the log posterior at points, or about the most that it is in cells round them."""
    sides_m = np.zeros_like(points_m) if sides_m is None else sides_m
    logs = arrivals.at(points_m, _lengths(sides_m) / 6)[0]
    return logs / CONSTANTS.temperature + _log_prior(arrivals, points_m + sides_m * [0, 0, 0.5])


def _log_prior(arrivals: ArrivalLikelihood, points_m: FloatArray) -> FloatArray:
    """Return all that is known of some points beside the arrivals' times."""
    ground = arrivals.layout.ground
    logs = arrivals.further(points_m) if arrivals.further else np.zeros(len(points_m))
    return logs + _IN_THE_AIR * ground.is_above(points_m) if ground else logs


def _is_main(arrivals: ArrivalLikelihood, tree: Octree, drawn: IntArray) -> BoolArray:
    """Tell which draws no valley parts from the most central of the likelier ones."""
    points_m = tree.centres_m[drawn]
    logs = tree.log_masses[drawn] - log_volumes(tree.sides_m[drawn])
    spreads_m = _distances_m(points_m, points_m).sum(axis=1).round(6)
    centre = np.where(logs >= np.median(logs), spreads_m, np.inf).argmin()
    between = log_density(arrivals, (points_m + points_m[centre]) / 2)
    return between > np.minimum(logs, logs[centre]) - CONSTANTS.valley


def _trimmed(offsets: FloatArray, shares: FloatArray) -> FloatArray:
    """Return shares without the farthest few per cent, which would rule a second moment."""
    order, kept = np.argsort(_lengths(offsets[:, :3])), np.empty_like(shares)
    kept[order] = np.diff(np.cumsum(shares[order]).clip(max=1 - CONSTANTS.trimmed), prepend=0)
    return kept / kept.sum()


def _lengths(vectors: FloatArray) -> FloatArray:
    return np.sqrt(np.einsum("ni,ni->n", vectors, vectors))


def _distances_m(points_m: FloatArray, others_m: FloatArray) -> FloatArray:
    return np.sqrt(sum((points_m[:, axis, None] - others_m[:, axis]) ** 2 for axis in range(3)))


def _median(points_m: FloatArray, shares: FloatArray) -> FloatArray:
    """Return the point of least mean distance from others, by Weiszfeld's method."""
    middle_m = shares @ points_m
    offsets_m, move_m = points_m - middle_m, np.zeros(3)
    squares_m2 = _lengths(offsets_m) ** 2
    squares_m2 += 0.01 * shares @ squares_m2 + 1e-24  # So no one point holds it.
    for _ in range(10):
        weights = shares / np.sqrt(squares_m2 + move_m @ move_m - offsets_m @ (2 * move_m))
        move_m = weights @ offsets_m / weights.sum()
    return middle_m + move_m


def _moved(arrivals: ArrivalLikelihood, found: Hypocentres, move: FloatArray) -> Hypocentres:
    """Return a solution moved in x, y, depth and time, unless that would leave it in the air."""
    grid, period_s = arrivals.times.grid, arrivals.layout.clock.period_s
    xyz_m = (found.xyz_m + move[:3]).clip(grid.low_m, grid.high_m)
    moved = replace(found, xyz_m=xyz_m, origin=found.origin + move[3] / period_s)
    return found if _log_prior(arrivals, xyz_m[None]) else _with_arrivals(arrivals, moved)


def _with_arrivals(arrivals: ArrivalLikelihood, found: Hypocentres) -> Hypocentres:
    """Return a solution with the likeliest candidate of each row, and the model's error."""
    delays, rows, tails = (
        arrivals.layout.delays(found.xyz_m),
        arrivals.rows,
        CONSTANTS.location_tails,
    )
    residuals, shares = arrivals.associated(found.origin + delays[rows])
    likeliest = shares.argmax(axis=0), np.arange(len(rows))
    information = arrivals.shares * (tails + 1) / (tails + 3) / arrivals.variances
    by_row = np.zeros((3, len(delays)))
    by_row[:, rows] = residuals[likeliest], shares[likeliest], np.sum(shares**2 * information, 0)
    seen = np.bincount(arrivals.is_s, shares.sum(axis=0), 2) + 1e-9
    return replace(
        found,
        delays=delays,
        residuals=by_row[0],
        association=by_row[1],
        precision=by_row[2],
        model_error=np.asarray(np.average(arrivals.wave_errors, weights=seen)),
    )

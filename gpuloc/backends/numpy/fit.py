"""From nodes and samples to the nearest maxima of the likelihood of peaks.

Beside its position and origin time, each event has five unknowns with Gaussian priors: see
`_Traits`. Expectation-maximisation (Dempster, Laird and Rubin, 1977) shares each arrival among the
peaks near it, and takes a Gauss-Newton step. Laplace's method then gives the covariance and the
Bayes factor. Travel times are looked up once a pass, and taken as linear in position for its steps.

Arrays have the shape (events, rows), or (peaks, events, rows).
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.core.model import NEAR_PEAKS, Fit, Trials
from gpuloc.core.peaks import at_times

_BATCH_CELLS = 20_000
"""Events times rows: so many stay in the cache."""


class _Traits(NamedTuple):
    """How each event differs from what is expected. All are zero beforehand."""

    log_model_variance: FloatArray
    log_timing_variance: FloatArray
    log_odds_of_p: FloatArray
    log_odds_of_s: FloatArray
    fall: FloatArray
    """The odds fall with distance as its power 1 − fall, as a body wave's amplitude does."""


@dataclass(frozen=True, eq=False)
class _Solutions:
    """Where the events are, and the peaks near their arrivals."""

    xyz_m: FloatArray
    origins: FloatArray
    delays: FloatArray
    design: FloatArray
    """The change of each arrival with position, in `Fit.unit_m`, and with the origin time."""
    counts: FloatArray
    """The share of its odds that a row keeps: zero if it is not recorded."""
    log_distances: FloatArray
    """Less their mean."""
    model_variances: FloatArray
    timing_variances: FloatArray
    periods: FloatArray
    residuals: FloatArray


class _Association(NamedTuple):
    odds: FloatArray
    """Of seeing each row's arrival."""
    ratios: FloatArray
    """Each row's likelihood ratio, times 1 + odds."""
    shares: FloatArray
    """The probability that a peak is the arrival."""
    weights: FloatArray
    """Under Student's t: (ν + 1) / (ν + r² / σ²)."""
    variances: FloatArray
    model_variances: FloatArray
    timing_variances: FloatArray


def fit(fit: Fit, trials: Trials) -> Hypocentres:
    size = max(1, _BATCH_CELLS // fit.peaks.n_rows)
    batches = (slice(first, first + size) for first in range(0, len(trials.origins), size))
    return Hypocentres.joined([_fit(fit, trials, batch) for batch in batches])


def _fit(fit: Fit, trials: Trials, batch: slice) -> Hypocentres:
    xyz_m, origins = trials.xyz_m[batch], trials.origins[batch].astype(float)
    traits = _Traits(*np.zeros((5, len(origins))))
    leverages: FloatArray = np.zeros((len(origins), fit.peaks.n_rows))
    blur = fit.start_variances * fit.moves
    for turn in range(fit.passes):
        solutions = _look_up(fit, trials, xyz_m, origins)
        for step in range(fit.steps):
            association = _associate(fit, solutions, traits, blur)
            changes, curvatures = _newton_step(fit, solutions, association, traits, leverages)
            if (turn, step) == (fit.passes - 1, fit.steps - 1):
                break
            if turn:
                traits = _Traits(*(traits + changes.clip(-fit.largest_step, fit.largest_step)))
            if fit.moves:
                solutions, leverages = _move(fit, solutions, association)
            blur = blur * fit.annealing
        xyz_m, origins = solutions.xyz_m, solutions.origins
    return _hypocentres(fit, solutions, association, traits, curvatures)


def _look_up(fit: Fit, trials: Trials, xyz_m: FloatArray, origins: FloatArray) -> _Solutions:
    peaks, delays = fit.peaks, trials.times.at(xyz_m) / fit.period_s
    slopes = trials.times.gradient(xyz_m) * fit.unit_m / fit.period_s
    arrivals = origins[:, None] + delays

    # A later phase that has not parted from the direct one would count its peak twice.
    has_parted = delays - delays[:, fit.direct] > (
        fit.parted_errors * fit.model_error * delays + fit.short_window
    )
    counts = 1.0 * at_times(peaks.live, arrivals) * (trials.weigh(xyz_m) if trials.weigh else 1)
    counts = counts * (has_parted | (fit.direct == np.arange(peaks.n_rows)))
    is_recorded = counts > 0

    def mean(values: FloatArray) -> FloatArray:
        return (np.sum(values * is_recorded, axis=1) / is_recorded.sum(axis=1).clip(1))[:, None]

    distances_m = np.linalg.norm(xyz_m[:, None] - fit.sites_m, axis=2)
    log_distances = np.log(distances_m + fit.least_distance_m)
    near = np.moveaxis(peaks.near(arrivals, NEAR_PEAKS), 2, 0)
    return _Solutions(
        xyz_m=xyz_m,
        origins=origins,
        delays=delays,
        design=np.concatenate([slopes, np.ones_like(slopes[..., :1])], axis=2),
        counts=counts,
        log_distances=log_distances - mean(log_distances),
        # The model's errors add up along a ray as a random walk does: σ² = ε² T T̄.
        model_variances=fit.model_error**2 * np.abs(delays * mean(delays)),
        timing_variances=peaks.errors.take(near) ** 2,
        periods=fit.periods.take(near),
        residuals=peaks.times.take(near) - arrivals,
    )


def _associate(fit: Fit, solutions: _Solutions, traits: _Traits, blur: FloatArray) -> _Association:
    """Share each arrival among its peaks, in proportion to odds R t(r / σ) / σ, or none, 1."""
    model = solutions.model_variances * np.exp(traits.log_model_variance)[:, None]
    timing = solutions.timing_variances * np.exp(traits.log_timing_variance)[:, None]
    variances = model + timing + blur
    log_odds = np.where(fit.is_s, traits.log_odds_of_s[:, None], traits.log_odds_of_p[:, None])
    log_odds = log_odds + (traits.fall[:, None] - 1) * solutions.log_distances
    odds = solutions.counts * fit.odds * np.exp(log_odds)
    nearness = fit.tails / (fit.tails + solutions.residuals**2 / variances)
    densities = fit.t_scale * nearness ** ((fit.tails + 1) / 2) / np.sqrt(variances)
    terms = odds * solutions.periods * densities
    ratios = 1 + terms.sum(axis=0)
    weights = nearness * (fit.tails + 1) / fit.tails
    return _Association(odds, ratios, terms / ratios, weights, variances, model, timing)


def _newton_step(
    fit: Fit, solutions: _Solutions, found: _Association, traits: _Traits, leverages: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return the change of each trait, and the curvature of the log posterior: shape (5, events).

    A log variance that makes up the part f of σ² has the slope Σ f (w (r² + h) / σ² − 1) / 2 and
    the curvature Σ f² / 2. The leverage h makes up for what the hypocentre has fitted. A log odds
    has the slope Σ (seen − p) and the curvature Σ p (1 − p), where p is the expected share seen.
    """
    misfits = found.weights * (solutions.residuals**2 + leverages) / found.variances - 1
    parts = np.array(np.broadcast_arrays(found.model_variances, found.timing_variances))
    parts = parts / found.variances
    expected = found.odds / (1 + found.odds)
    factors = np.array(np.broadcast_arrays(~fit.is_s, fit.is_s, solutions.log_distances))
    slopes = np.r_[
        np.sum(found.shares * parts * misfits, axis=(1, 3)) / 2,
        np.sum(factors * (found.shares.sum(axis=0) - expected), axis=2),
    ]
    curvatures = np.r_[
        np.sum(found.shares * parts**2, axis=(1, 3)) / 2,
        np.sum(factors**2 * expected * (1 - expected), axis=2),
    ]
    priors = _prior_precisions(fit)
    return (slopes - priors * traits) / (curvatures + priors), curvatures + priors


def _prior_precisions(fit: Fit) -> FloatArray:
    spreads = [fit.variance_spread] * 2 + [fit.odds_spread] * 2 + [fit.fall_spread]
    return np.array(spreads)[:, None] ** -2.0


def _move(fit: Fit, solutions: _Solutions, found: _Association) -> tuple[_Solutions, FloatArray]:
    """Take the step (Gᵀ W G)⁻¹ Gᵀ W r. Give the leverages too: diag G (Gᵀ W G)⁻¹ Gᵀ."""
    design, weights = solutions.design, found.shares * found.weights / found.variances
    normal = _normal(design, weights.sum(axis=0))
    inverse = np.linalg.inv(normal)
    gradient = np.einsum("er,eri->ei", np.sum(weights * solutions.residuals, axis=0), design)
    unit_m = np.where(fit.unit_m > 0, fit.unit_m, 1)
    room = [(corner_m - solutions.xyz_m) / unit_m for corner_m in (fit.low_m, fit.high_m)]
    step = _bounded(inverse, normal, gradient, *room)
    later = (design[..., :3] @ step[:, :3, None])[..., 0]
    moved = replace(
        solutions,
        xyz_m=solutions.xyz_m + step[:, :3] * fit.unit_m,
        origins=solutions.origins + step[:, 3],
        delays=solutions.delays + later,
        residuals=solutions.residuals - later - step[:, 3:],
    )
    return moved, np.sum((design @ inverse) * design, axis=2)


def _normal(design: FloatArray, weights: FloatArray) -> FloatArray:
    """Return Gᵀ W G, shape (events, 4, 4), with the prior's part."""
    return design.swapaxes(1, 2) @ (design * weights[..., None]) + np.diag([1, 1, 1, 1e-6])


def _bounded(
    inverse: FloatArray, normal: FloatArray, gradient: FloatArray, low: FloatArray, high: FloatArray
) -> FloatArray:
    """Return steps (events, 4) that stop at the grid's faces, and then slide along them."""
    step = (inverse @ gradient[..., None])[..., 0]
    inside = np.c_[step[:, :3].clip(low, high), step[:, 3]]
    if (is_held := inside != step).any():
        stiffness = 1e6 * is_held * np.diagonal(normal, axis1=1, axis2=2)
        stiffened = normal + stiffness[..., None] * np.eye(4)
        step = np.linalg.solve(stiffened, (gradient + stiffness * inside)[..., None])[..., 0]
    return np.c_[step[:, :3].clip(low, high), step[:, 3]]


def _hypocentres(
    fit: Fit, solutions: _Solutions, found: _Association, traits: _Traits, curvatures: FloatArray
) -> Hypocentres:
    """By Laplace's method, ln B = ln L + ln prior − ½ ln det(curvature / 2π)."""
    precision = np.sum(found.shares**2 / found.variances, axis=0)
    precision *= (fit.tails + 1) / (fit.tails + 3)  # The information in Student's t.
    normal, priors = _normal(solutions.design, precision), _prior_precisions(fit)
    log_likelihood = np.sum(np.log(found.ratios / (1 + found.odds)), axis=1)
    cost_of_place = np.linalg.slogdet(normal)[1] / 2 - math.log(math.tau**0.5 * fit.period_s)
    cost_of_traits = np.sum(priors * np.square(traits) + np.log(curvatures / priors), axis=0) / 2
    units, likeliest = np.r_[fit.unit_m, fit.period_s], found.shares.argmax(axis=0)[None]
    return Hypocentres(
        xyz_m=solutions.xyz_m,
        origin=solutions.origins,
        delays=solutions.delays,
        residuals=np.take_along_axis(solutions.residuals, likeliest, axis=0)[0],
        association=found.shares.max(axis=0),
        precision=precision,
        covariance=np.linalg.inv(normal) * np.outer(units, units),
        log_bayes=log_likelihood - cost_of_place - cost_of_traits,
        model_error=fit.model_error * np.exp(traits.log_model_variance / 2),
    )

"""From nodes and samples to the nearest maxima of the posterior, for a batch of events.

Beside its position and origin time, each event has five unknowns, with Gaussian priors: the log
variances of the model's error and of the timing, the log odds of seeing P and of seeing S, and the
power of distance by which those odds fall: 1 ± 1 beforehand, as a body wave's amplitude does.
Expectation-maximisation (Dempster, Laird and Rubin, 1977) shares each arrival among the peaks near
it, and takes a Gauss-Newton step. Residuals have Student's t distribution. Laplace's method then
gives the covariance and the Bayes factor.
"""

import math
from dataclasses import dataclass, fields
from functools import partial

import numpy as np

from gpuloc.backends.fused.refine import Refinement
from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.imaging.fused import FusedLikelihood, trial_times
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.imaging.weights import weights

UNKNOWNS = 9
_PASSES, _STEPS = 4, 4
"""Travel times are looked up once a pass, and taken as linear in position for its steps."""
_PEAKS = 6
_BLUR_DECAY = 0.4
"""Of the variance that the grid adds to the first step's residuals, from step to step."""
_BATCH_CELLS, _FUSED_BATCH_CELLS = 20_000, 200_000


@dataclass(frozen=True, eq=False)
class Hypocentres:
    """Maxima of the posterior, along a first axis. Times are columns of the likelihood."""

    xyz_m: FloatArray
    origin: FloatArray
    delays: FloatArray
    """Travel times in samples: shape (events, rows), as are the next three."""
    residuals: FloatArray
    """Of each row's likeliest peak, in samples."""
    association: FloatArray
    """The probability that this peak is the arrival."""
    precision: FloatArray
    """The row's weight in the solution, in samples⁻²."""
    covariance: FloatArray
    """Of x, y, depth (m) and origin time (s): shape (events, 4, 4)."""
    log_bayes: FloatArray
    """The log of the likelihood ratio, averaged over the grid and integrated over seconds."""
    model_error: FloatArray

    def __len__(self) -> int:
        return len(self.origin)

    def __getitem__(self, index: int | IntArray | BoolArray | list[int] | None) -> "Hypocentres":
        return Hypocentres(*(getattr(self, field.name)[index] for field in fields(self)))

    @classmethod
    def joined(cls, parts: "list[Hypocentres]") -> "Hypocentres":
        names = (field.name for field in fields(cls))
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    @property
    def arrivals(self) -> FloatArray:
        """The predicted times."""
        return self.origin[..., None] + self.delays

    @property
    def observed(self) -> FloatArray:
        """The times of the peaks that are the arrivals, and the predicted ones where none is."""
        return self.arrivals + self.residuals * (self.association > 0.5)


def refine(
    likelihood: Likelihood, xyz_m: FloatArray, origins: FloatArray, *, moves: bool = True
) -> Hypocentres:
    """Return the maxima nearest to points (n, 3) and times (n), or without ``moves`` their fit."""
    is_fused = isinstance(likelihood, FusedLikelihood)
    cells, solve = (_FUSED_BATCH_CELLS, _refine_fused) if is_fused else (_BATCH_CELLS, _refine)
    size = max(1, cells // len(likelihood.live))
    batches = (slice(first, first + size) for first in range(0, len(origins), size))
    return Hypocentres.joined([solve(likelihood, xyz_m[b], origins[b], moves) for b in batches])


def _refine_fused(
    likelihood: Likelihood, xyz_m: FloatArray, origins: FloatArray, moves: bool
) -> Hypocentres:
    """Do what `_refine` defines, with one kernel for each pass."""
    assert isinstance(likelihood, FusedLikelihood)
    layout, grid = likelihood.layout, likelihood.layout.times.grid
    sites_m, blur = layout.sites_m[layout.station_of], layout.cell_samples**2 + 1
    refinement = Refinement(
        trial_times(likelihood.held.device, layout.times),
        np.array([*sites_m.T, layout.is_s, layout.direct, blur], float),
        np.array([grid.low_m, grid.high_m, (grid.high_m - grid.low_m) / math.sqrt(2 * math.pi)]),
        min(grid.spacing_m),
        layout.clock.period_s,
        likelihood.model_error,
        *(_PASSES, _STEPS, _BLUR_DECAY),
        partial(weights, layout, "equal") if layout.nearest else None,
    )
    return Hypocentres(*refinement.of(likelihood.held, xyz_m, origins, moves=moves))


def _refine(
    likelihood: Likelihood, xyz_m: FloatArray, origins: FloatArray, moves: bool
) -> Hypocentres:
    layout, peaks, nu = likelihood.layout, likelihood.peaks, CONSTANTS.tails
    grid, period_s = layout.times.grid, layout.clock.period_s
    # Positions are in widths of their prior: a Gaussian whose top is the grid's uniform density.
    unit_m = (grid.high_m - grid.low_m) / math.sqrt(2 * math.pi)
    phases = np.array([~layout.is_s, layout.is_s], float)
    seen = math.log(CONSTANTS.seen / (1 - CONSTANTS.seen))
    prior = np.r_[np.full(4, CONSTANTS.spread**-2), 1]
    scale = math.exp(math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2)) / math.sqrt(nu * math.pi)
    nuisance = np.zeros((len(origins), 5))
    origins = origins.astype(float)
    blur = (layout.cell_samples**2 + 1) * moves
    leverage = np.zeros((len(origins), len(layout.is_s)))

    for turn in range(_PASSES):
        delays = layout.delays(xyz_m)
        slopes = layout.times.gradient(xyz_m) / period_s
        design = np.concatenate([slopes * unit_m, np.ones_like(slopes[..., :1])], axis=2)
        arrivals = origins[:, None] + delays
        near = np.moveaxis(peaks.near(arrivals, _PEAKS), 2, 0)
        counts = weights(layout, "equal", xyz_m)
        counts = (
            counts / counts.max(axis=1, keepdims=True) * likelihood.at(likelihood.live, arrivals)
        )
        # A later phase that has not parted from the direct one would count its peak twice.
        later = (
            delays - delays[:, layout.direct]
            > 2 * likelihood.model_error * delays + layout.short_samples
        )
        counts *= later | (layout.direct == np.arange(len(layout.direct)))
        recorded = counts > 0
        periods = likelihood.periods.take(near) * recorded
        residuals = peaks.times.take(near) - arrivals
        timing = peaks.errors.take(near) ** 2
        # The model's errors add up along a ray as a random walk does.
        usual = np.sum(delays * recorded, 1, keepdims=True) / recorded.sum(1, keepdims=True).clip(1)
        model = likelihood.model_error**2 * np.abs(delays * usual)
        away = np.log(layout.distances_m(xyz_m) + min(grid.spacing_m))[:, layout.station_of]
        away -= np.sum(away * recorded, 1, keepdims=True) / recorded.sum(1, keepdims=True).clip(1)
        for step in range(_STEPS):
            of_model = model * np.exp(nuisance[:, :1])
            of_timing = timing * np.exp(nuisance[:, 1:2])
            variance = of_model + of_timing + blur
            blur = blur * _BLUR_DECAY
            odds = counts * np.exp(seen + nuisance[:, 2:4] @ phases + (nuisance[:, 4:] - 1) * away)
            squares = residuals**2 / variance
            robust = nu / (nu + squares)
            terms = odds * periods * scale * robust ** ((nu + 1) / 2) / np.sqrt(variance)
            total = 1 + terms.sum(axis=0)
            shares = terms / total
            robust *= (nu + 1) / nu
            pull = shares * robust / variance
            weight = pull.sum(axis=0)
            normal = _normal(design, weight)

            expected = odds / (1 + odds)
            excess = shares * (robust * (squares + leverage / variance) - 1) / (2 * variance)
            surplus, spread = shares.sum(axis=0) - expected, expected * (1 - expected)
            slope = np.c_[
                np.sum(excess * of_model, axis=(0, 2)),
                np.sum(excess * of_timing, axis=(0, 2)),
                surplus @ phases.T,
                np.sum(surplus * away, axis=1),
            ]
            curvature = (
                prior
                + np.c_[
                    np.sum(shares * (of_model / variance) ** 2, axis=(0, 2)) / 2,
                    np.sum(shares * (of_timing / variance) ** 2, axis=(0, 2)) / 2,
                    spread @ phases.T,
                    np.sum(spread * away**2, axis=1),
                ]
            )
            if (turn, step) == (_PASSES - 1, _STEPS - 1):
                break
            if turn:
                nuisance += np.clip((slope - prior * nuisance) / curvature, -0.7, 0.7)
            if moves:
                inverse = np.linalg.inv(normal)
                leverage = np.sum((design @ inverse) * design, axis=2)
                force = np.einsum("kr,kri->ki", np.sum(pull * residuals, axis=0), design)
                room = [
                    (corner - xyz_m) / np.where(unit_m > 0, unit_m, 1)
                    for corner in (grid.low_m, grid.high_m)
                ]
                move = _bounded(inverse, normal, force, *room)
                xyz_m, origins = xyz_m + move[:, :3] * unit_m, origins + move[:, 3]
                residuals -= (design @ move[..., None])[..., 0]
                delays += (design[..., :3] @ move[:, :3, None])[..., 0]

    precision = np.sum(shares**2 / variance, axis=0) * (nu + 1) / (nu + 3)
    normal = _normal(design, precision)
    inverse, units = np.linalg.inv(normal), np.r_[unit_m, period_s]
    model_error = likelihood.model_error * np.exp(nuisance[:, 0] / 2)
    # Errors that stations share hardly show in the residuals: each wave's bulk velocity, and a
    # gradient of it across the network.
    directions = slopes / np.linalg.norm(slopes, axis=2, keepdims=True).clip(1e-30)
    patterns = np.concatenate(
        [np.broadcast_to(phases.T, (*delays.shape, 2)), directions[..., :2]], axis=2
    )
    patterns = (
        patterns * (CONSTANTS.shared_error * model_error[:, None] * delays * precision)[..., None]
    )
    shifts = inverse @ design.swapaxes(1, 2) @ patterns
    best = shares.argmax(axis=0)[None]
    return Hypocentres(
        xyz_m=xyz_m,
        origin=origins,
        delays=delays,
        residuals=np.take_along_axis(residuals, best, axis=0)[0],
        association=shares.max(axis=0),
        precision=precision,
        covariance=(inverse + shifts @ shifts.swapaxes(1, 2)) * np.outer(units, units),
        log_bayes=np.sum(np.log(total / (1 + odds)), axis=1)
        - np.linalg.slogdet(normal)[1] / 2
        + math.log(math.sqrt(2 * math.pi) * period_s)
        - np.sum(prior * nuisance**2 + np.log(curvature / prior), axis=1) / 2,
        model_error=model_error,
    )


def _normal(design: FloatArray, weight: FloatArray) -> FloatArray:
    """Return the normal matrices (events, 4, 4), with the prior's part."""
    return design.swapaxes(1, 2) @ (design * weight[..., None]) + np.diag([1, 1, 1, 1e-6])


def _bounded(
    inverse: FloatArray, normal: FloatArray, force: FloatArray, low: FloatArray, high: FloatArray
) -> FloatArray:
    """Return steps (events, 4) that stop at the grid's faces, and then slide along them."""
    move = (inverse @ force[..., None])[..., 0]
    inside = np.c_[move[:, :3].clip(low, high), move[:, 3]]
    if (held := inside != move).any():
        stiff = 1e6 * held * np.diagonal(normal, axis1=1, axis2=2)
        move = np.linalg.solve(
            normal + stiff[..., None] * np.eye(4), (force + stiff * inside)[..., None]
        )[..., 0]
    return np.c_[move[:, :3].clip(low, high), move[:, 3]]

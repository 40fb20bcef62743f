"""The likelihood of one event's candidate arrivals, anywhere in the grid.

    ln L(x) = max over t of Σ share × ln(1 + odds Σ_i R_i t_ν((τ_i − t − T(x)) / σ_i) / σ_i)

The outer sum is over rows, and σ_i² is the candidate's own variance plus (ε T)². The model's error
ε is fitted for P and for S, with a scale for the candidates' own errors. The rows of a station's
wave, such as Pn and Pg, divide one share, so a later phase is no extra evidence where it exists.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.core.model import Evidence, Model, student_scale
from gpuloc.core.times import TravelTimes
from gpuloc.imaging.candidates import Candidates
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.likelihood import Likelihood
from gpuloc.imaging.weights import odds_shares

_NEWTON_STEPS = 5


@dataclass(frozen=True, eq=False)
class ArrivalLikelihood:
    """Of the rows that count. Times are in samples, and arrays (candidates, rows) or (rows,)."""

    model: Model
    layout: Layout
    rows: IntArray
    times: TravelTimes
    candidates: Candidates
    odds: FloatArray
    shares: FloatArray
    slownesses: FloatArray
    mean_weights: FloatArray
    mean_arrival: float
    """Wherever the source is, its origin time is first guessed as the one that keeps this."""
    delays: FloatArray
    """From where the event is thought to be. They give the size of the model's errors."""
    log_factors: FloatArray
    """By which the variances of P and of S in the model, and of the candidates, are scaled."""
    further: Callable[[FloatArray], FloatArray] | None = None
    """The log-likelihood of points (n, 3) by other evidence, such as the direction of motion."""

    @classmethod
    def of(
        cls, likelihood: Likelihood, found: Hypocentres, candidates: Candidates
    ) -> "ArrivalLikelihood":
        layout, point_m = likelihood.layout, found.xyz_m[None]
        counts = likelihood.is_recorded(found.arrivals) * odds_shares(layout, point_m)[0]
        rows = np.flatnonzero(counts if counts.any() else counts + 1)
        times = layout.times if len(rows) == len(counts) else layout.times.select(rows.tolist())

        # The odds of seeing an arrival fall with distance, as a body wave's amplitude does.
        distances_m = layout.distances_m(point_m)[0, layout.station_of[rows]]
        log_distances = np.log(distances_m + min(times.grid.spacing_m))
        odds = CONSTANTS.location_odds * counts[rows] * np.exp(log_distances.mean() - log_distances)
        weights = found.precision[rows] + 1e-12
        return cls(
            model=likelihood.model,
            layout=layout,
            rows=rows,
            times=times,
            candidates=Candidates(*(array[:, rows] for array in vars(candidates).values())),
            odds=odds,
            shares=1 / np.bincount(layout.direct[rows])[layout.direct[rows]],
            slownesses=np.linalg.norm(times.gradient(point_m)[0], axis=1) / layout.clock.period_s,
            mean_weights=weights / weights.sum(),
            mean_arrival=float(np.average(found.observed[rows], weights=weights)),
            delays=found.delays[rows],
            log_factors=np.zeros(3),
        )

    @cached_property
    def is_s(self) -> BoolArray:
        return self.layout.is_s[self.rows]

    @property
    def wave_errors(self) -> FloatArray:
        """The model's error for P and for S, as shares of the travel time."""
        return np.array(self.layout.expected_errors) * np.exp(self.log_factors[:2] / 2)

    @cached_property
    def variance_parts(self) -> FloatArray:
        """What each of the three factors scales: shape (3, candidates, rows)."""
        of_model = (self.wave_errors[:, None] * self.delays * [~self.is_s, self.is_s]) ** 2
        of_timing = self.candidates.errors**2 * np.exp(self.log_factors[2])
        return np.array(np.broadcast_arrays(*of_model, of_timing))

    @cached_property
    def variances(self) -> FloatArray:
        return self.variance_parts.sum(axis=0)

    @cached_property
    def heights(self) -> FloatArray:
        scale = student_scale(CONSTANTS.location_tails)
        return self.odds * self.candidates.periods * scale / np.sqrt(self.variances)

    def delays_from(self, points_m: FloatArray) -> FloatArray:
        return self.times.at(points_m) / self.layout.clock.period_s

    def at(
        self, points_m: FloatArray, blurs_m: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Return ln L and the origin time at points, or at best within some distance of them."""
        delays = self.delays_from(points_m)
        evidence = Evidence(
            times=self.candidates.times,
            variances=self.variances,
            heights=self.heights,
            shares=self.shares,
            slownesses=self.slownesses,
            tail_power=(CONSTANTS.location_tails + 1) // 2,
            delays=delays,
            blurs_m=np.zeros(len(delays)) if blurs_m is None else blurs_m,
            origins=self.mean_arrival - delays @ self.mean_weights,
        )
        return self.model.weigh_points(evidence)

    def associated(self, arrivals: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each candidate's residual, and the probability that it is the arrival.

        Predicted ``arrivals`` (..., rows) give the shape (..., candidates, rows).
        """
        tails, residuals = CONSTANTS.location_tails, self.candidates.times - arrivals[..., None, :]
        terms = self.heights / (1 + residuals**2 / (tails * self.variances)) ** ((tails + 1) // 2)
        return residuals, terms / (1 + terms.sum(axis=-2, keepdims=True))

    def with_fitted_errors(self, points_m: FloatArray) -> "ArrivalLikelihood":
        """Return it with the errors that fit some draws from the posterior, by Newton's method.

        A log variance that makes up the part f of σ² has the slope Σ f (w r² / σ² − 1) / 2 and the
        curvature Σ f² / 2, where w is the residual's weight under Student's t.
        """
        delays, tails = self.delays_from(points_m), CONSTANTS.location_tails
        arrivals, prior = (
            delays + self.at(points_m)[1][:, None],
            np.array([CONSTANTS.model_spread] * 2 + [CONSTANTS.timing_spread]) ** -2.0,
        )
        fitted = replace(self, delays=delays.mean(axis=0))
        for _ in range(_NEWTON_STEPS):
            residuals, shares = fitted.associated(arrivals)
            squares, shares = residuals**2 / fitted.variances, shares * self.shares
            misfits = np.mean(shares * ((tails + 1) * squares / (tails + squares) - 1), axis=0)
            parts = fitted.variance_parts / fitted.variances
            slopes = np.sum(parts * misfits, axis=(1, 2)) / 2 - prior * fitted.log_factors
            curvatures = np.sum(parts**2 * shares.mean(axis=0), axis=(1, 2)) / 2 + prior
            changes = np.clip(slopes / curvatures, -CONSTANTS.largest_step, CONSTANTS.largest_step)
            fitted = replace(fitted, log_factors=fitted.log_factors + changes)
        return fitted

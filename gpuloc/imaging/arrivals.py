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
from gpuloc.core.model import ErrorFit, Evidence, Model, Weigher, student_scale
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
            candidates=Candidates(*(each.take(rows, axis=1) for each in vars(candidates).values())),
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
    def variances(self) -> FloatArray:
        of_model = np.where(self.is_s, *self.wave_errors[::-1]) * self.delays
        return of_model**2 + self.candidates.errors**2 * np.exp(self.log_factors[2])

    @cached_property
    def heights(self) -> FloatArray:
        return self._rarities / np.sqrt(self.variances)

    @property
    def _rarities(self) -> FloatArray:
        return self.odds * student_scale(CONSTANTS.location_tails) * self.candidates.periods

    @cached_property
    def _weigh(self) -> Weigher:
        evidence = Evidence(
            times=self.candidates.times,
            variances=self.variances,
            heights=self.heights,
            shares=self.shares,
            slownesses=self.slownesses,
            tail_power=(CONSTANTS.location_tails + 1) // 2,
            mean_weights=self.mean_weights,
            mean_arrival=self.mean_arrival,
            period_s=self.layout.clock.period_s,
        )
        return self.model.weigher(evidence, self.times)

    def at(
        self, points_m: FloatArray, blurs_m: FloatArray | None = None
    ) -> tuple[FloatArray, FloatArray]:
        """Return ln L and the origin time at points, or at best within some distance of them."""
        return self._weigh(points_m, np.zeros(len(points_m)) if blurs_m is None else blurs_m)

    def associated(self, arrivals: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Return each candidate's residual, and the probability that it is the arrival.

        Predicted ``arrivals`` (..., rows) give the shape (..., candidates, rows).
        """
        tails, residuals = CONSTANTS.location_tails, self.candidates.times - arrivals[..., None, :]
        terms = self.heights * (1 + residuals**2 / (tails * self.variances)) ** (-(tails + 1) / 2)
        return residuals, terms / (1 + terms.sum(axis=-2, keepdims=True))

    def with_fitted_errors(self, points_m: FloatArray) -> "ArrivalLikelihood":
        """Return it with the errors that fit some draws from the posterior."""
        delays = self.times.at(points_m) / self.layout.clock.period_s
        mean_delays, (of_p, of_s) = delays.mean(axis=0), self.layout.expected_errors
        fit = ErrorFit(
            times=self.candidates.times,
            timing_variances=self.candidates.errors**2,
            rarities=self._rarities,
            model_variances=(np.where(self.is_s, of_s, of_p) * mean_delays) ** 2,
            shares=self.shares,
            is_s=self.is_s,
            arrivals=delays + self.at(points_m)[1][:, None],
            priors=np.array([CONSTANTS.model_spread] * 2 + [CONSTANTS.timing_spread]) ** -2.0,
            tail_power=(CONSTANTS.location_tails + 1) // 2,
            steps=_NEWTON_STEPS,
            largest_step=CONSTANTS.largest_step,
        )
        return replace(self, delays=mean_delays, log_factors=self.model.fit_errors(fit))

"""A batch of events' picks as arrays, and the misfit of a hypocentre to them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.event import Pick
from gpuloc.core.stack import Norm
from gpuloc.core.time import NS_PER_S

MAD_TO_SIGMA = 1.4826
_NOMINAL_SHARE = 0.01
"""The error of picks, where nothing is known of it, as a share of the span of an event's picks."""


@dataclass(frozen=True, eq=False)
class Arrivals:
    """One row an event and one column a station-phase."""

    times_s: FloatArray
    """Seconds after the event's first pick."""
    precision: FloatArray
    """One over the standard error, in 1/s. Zero marks a station-phase that is not used."""

    @classmethod
    def from_picks(
        cls, events: Sequence[Mapping[int, Pick]], n_phases: int, model_error_s: float | None = None
    ) -> "Arrivals":
        """Tabulate picks by station-phase, with σ = √(uncertainty² + model error²) / weight.

        A pick with no uncertainty gets the median of its event's others.
        """
        times_s, precision = np.zeros((2, len(events), n_phases))
        for row, picks in enumerate(events):
            start_ns = first_pick_ns(picks)
            seconds = np.array([(pick.time_ns - start_ns) / NS_PER_S for pick in picks.values()])
            weight = np.array([pick.weight for pick in picks.values()])
            given = sorted(p.uncertainty_s for p in picks.values() if p.uncertainty_s)
            usual_s = given[len(given) // 2] if given else 0.0
            if not usual_s and not model_error_s:
                usual_s = _NOMINAL_SHARE * _span(seconds[weight > 0])
            own_s = [pick.uncertainty_s or usual_s for pick in picks.values()]
            times_s[row, list(picks)] = seconds
            precision[row, list(picks)] = weight / np.hypot(own_s, model_error_s or 0.0)
        return cls(times_s, precision)

    def __len__(self) -> int:
        return len(self.times_s)

    def __getitem__(self, rows: slice | IntArray | BoolArray) -> "Arrivals":
        return Arrivals(self.times_s[rows], self.precision[rows])

    def without(self, cells: BoolArray) -> "Arrivals":
        return Arrivals(self.times_s, np.where(cells, 0.0, self.precision))

    def within(self, reach_s: float) -> "Arrivals":
        """Return arrivals with each pick moved to at most some time from its event's median."""
        middle_s = weighted_median(self.times_s, self.precision)[:, None]
        first_s = np.maximum(middle_s - reach_s, 0)
        return Arrivals(
            (self.times_s - first_s).clip(0, middle_s + reach_s - first_s), self.precision
        )

    def with_model_error(self, travel_s: FloatArray, unknowns: int) -> "Arrivals":
        """Return arrivals with σ² + (k T)², given the travel times T of their l1 solutions.

        Each event's k is the least that lets σ account for its median residual. Otherwise a
        few sharp picks would rule the fit, however wrong the model is along their rays.
        """
        _, residuals_s = self.residuals(travel_s, "l1")
        size = np.abs(residuals_s) * self.precision
        length = np.abs(travel_s) * self.precision
        needed = np.sqrt(np.maximum((MAD_TO_SIGMA * size) ** 2 - 1, 0)) / np.maximum(length, 1e-9)
        share = weighted_median(needed, 1.0 * (self.ranks(size) >= unknowns))
        return Arrivals(self.times_s, self.precision / np.hypot(1, share[:, None] * length))

    def ranks(self, sizes: FloatArray) -> IntArray:
        """Number each event's picks from zero by rising size; station-phases not used get -1.

        An l1 fit makes one residual zero for each unknown, so those say nothing of the errors.
        """
        used = self.precision > 0
        return np.where(used, np.where(used, sizes, np.inf).argsort(axis=1).argsort(axis=1), -1)

    def weights(self, norm: Norm) -> FloatArray:
        """Return the weights of greatest likelihood: 1/σ for l1 and 1/σ² for l2."""
        return self.precision if norm == "l1" else self.precision**2

    def residuals(self, travel_s: FloatArray, norm: Norm) -> tuple[FloatArray, FloatArray]:
        """Return the best origin times for some travel times, and the residuals about them."""
        implied_s = self.times_s - travel_s
        weights = self.weights(norm)
        if norm == "l1":
            origin_s = weighted_median(implied_s, weights)
        else:
            origin_s = np.average(implied_s, axis=1, weights=weights)
        return origin_s, implied_s - origin_s[:, None]

    def misfit(self, residuals_s: FloatArray, norm: Norm) -> FloatArray:
        """Return the weighted average deviation (l1) or standard error (l2), in seconds."""
        if norm == "l1":
            return np.average(np.abs(residuals_s), axis=1, weights=self.weights(norm))
        return np.sqrt(np.average(residuals_s**2, axis=1, weights=self.weights(norm)))


def first_pick_ns(picks: Mapping[int, Pick]) -> int:
    """Return the instant that an event's arrivals count from."""
    return min(pick.time_ns for pick in picks.values() if pick.weight > 0)


def _span(seconds: FloatArray) -> float:
    """Return the span of some picks, but no more than a wild one would leave it."""
    ordered = np.sort(seconds)
    inner_s = ordered[-2] - ordered[1] if len(ordered) > 3 else 0.0
    return float(min(ordered[-1] - ordered[0], 3 * inner_s or np.inf)) or 1.0


def weighted_median(values: FloatArray, weights: FloatArray) -> FloatArray:
    """Return, along the last axis, the least value with half of the weight at or below it.

    >>> weighted_median(np.array([[1.0, 2.0, 9.0]]), np.array([[1.0, 1.0, 3.0]])).tolist()
    [9.0]
    """
    order = np.argsort(values, axis=-1)
    below = np.take_along_axis(weights, order, axis=-1).cumsum(axis=-1)
    middle = (below >= below[..., -1:] / 2).argmax(axis=-1, keepdims=True)
    return np.take_along_axis(values, np.take_along_axis(order, middle, -1), -1)[..., 0]


def centred(gradients: FloatArray, weights: FloatArray) -> FloatArray:
    """Return gradients (events, station-phases, 3) less their weighted mean over station-phases.

    This eliminates the origin time from a least-squares problem.
    """
    mean = np.einsum("er,erk->ek", weights, gradients) / weights.sum(axis=1, keepdims=True)
    return gradients - mean[:, None]


def normal_matrix(gradients: FloatArray, weights: FloatArray) -> FloatArray:
    """Return GᵀWG for each event: shape (events, 3, 3)."""
    return np.matmul((gradients * weights[..., None]).transpose(0, 2, 1), gradients)

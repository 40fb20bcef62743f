"""The hypocentres of a calibration, fitted to a list of picks in a model that is held.

Errors follow Student's t, so wrong picks lose their weight. A hypocentre is x, y and depth in
metres, then the origin time in seconds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.grid import Grid
from gpuloc.picks.arrivals import MAD_TO_SIGMA

UNKNOWNS = 4
"""Of a hypocentre. An event's picks beyond these are spare, and say something of the model."""
_FREEDOM = 3.0
"""Of Student's t: a residual of 3σ keeps a quarter of its weight."""
_EXPONENT = 0.5
"""The expected size of the power of a trait in a pick's error."""

Forward = Callable[[FloatArray], tuple[FloatArray, FloatArray]]
"""From hypocentres' places (events, 3) to the picks' travel times (n,) and gradients (n, 3)."""


@dataclass(frozen=True, eq=False)
class PickList:
    """One entry a pick, in the order of the events. Every event has some."""

    event: IntArray
    station: IntArray
    phase: IntArray
    """0 for P and 1 for S."""
    time_s: FloatArray
    """From any instant that is the same for an event's picks."""
    precision: FloatArray
    """One over the error, in 1/s. With zero, a pick is predicted but not fitted."""
    traits: FloatArray
    """What errors may depend on, (picks, k): being P, being S, then centred logarithms."""
    is_shot: BoolArray
    """For each event, whether its position is known. Only its origin time is then fitted."""
    exponents: FloatArray | float = 0.0
    """Errors are the stated ones times exp(traits · exponents)."""

    def without(self, held: BoolArray) -> "PickList":
        return replace(self, precision=np.where(held, 0.0, self.precision))

    def totals(self, values: FloatArray) -> FloatArray:
        """Return each event's sum of some values, whose first axis is the picks."""
        return np.add.reduceat(values, np.flatnonzero(np.diff(self.event, prepend=-1)))


@dataclass(frozen=True, eq=False)
class FittedEvents:
    """Events in some model, and how their picks fit them."""

    unknowns: FloatArray
    """Shape (events, 4)."""
    residuals_s: FloatArray
    design: FloatArray
    """The derivatives of each pick's time by its event's unknowns: shape (picks, 4)."""

    @classmethod
    def at(cls, unknowns: FloatArray, picks: PickList, forward: Forward) -> "FittedEvents":
        travel_s, gradients = forward(unknowns[:, :3])
        residuals_s = picks.time_s - unknowns[picks.event, 3] - travel_s
        return cls(unknowns, residuals_s, np.c_[gradients, np.ones(len(travel_s))])

    def costs(self, picks: PickList) -> FloatArray:
        """Return each event's negative log-likelihood."""
        squares = (self.residuals_s * picks.precision) ** 2
        return picks.totals((_FREEDOM + 1) / 2 * np.log1p(squares / _FREEDOM))

    def weights(self, picks: PickList) -> FloatArray:
        squares = (self.residuals_s * picks.precision) ** 2
        return picks.precision**2 * (_FREEDOM + 1) / (_FREEDOM + squares)

    def linearised(
        self, picks: PickList, grid: Grid, damping: FloatArray | float = 0.0
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return each event's (GᵀWG + λI)⁻¹ and GᵀWr, and the picks' rows of WG.

        A shot's coordinates are held, and so is one that presses on a face of the grid.
        """
        weights, points_m = self.weights(picks), self.unknowns[:, :3]
        right_side = picks.totals((weights * self.residuals_s)[:, None] * self.design)
        free = np.ones_like(right_side)
        free[:, :3] = np.where(right_side[:, :3] < 0, points_m > grid.low_m, points_m < grid.high_m)
        free[picks.is_shot, :3] = 0
        design = self.design * free[picks.event]
        weighted = weights[:, None] * design
        normal = picks.totals(weighted[:, :, None] * design[:, None])
        size = np.trace(normal[:, :3, :3], axis1=1, axis2=2) / 3 * damping
        size += 1 / np.sum((grid.high_m - grid.low_m + grid.spacing_m) ** 2)
        return (
            np.linalg.inv(normal + size[:, None, None] * np.diag([1, 1, 1, 0])),
            right_side * free,
            weighted,
        )

    def moved(self, shifts: FloatArray, picks: PickList, grid: Grid) -> FloatArray:
        """Return shifted unknowns. Events stay in the grid, and shots where they are."""
        unknowns = self.unknowns + shifts
        inside_m = np.clip(unknowns[:, :3], grid.low_m, grid.high_m)
        points_m = np.where(picks.is_shot[:, None], self.unknowns[:, :3], inside_m)
        return np.c_[points_m, unknowns[:, 3]]

    def improved(self, picks: PickList, forward: Forward, grid: Grid, steps: int) -> "FittedEvents":
        """Take damped Geiger steps. Each event keeps those that lower its cost."""
        best, damping = self, np.full(len(self.unknowns), 0.003)
        for _ in range(steps):
            inverse, right_side, _ = best.linearised(picks, grid, damping)
            moved = best.moved(np.einsum("ekl,el->ek", inverse, right_side), picks, grid)
            trial = FittedEvents.at(moved, picks, forward)
            better = trial.costs(picks) < best.costs(picks)
            best = FittedEvents(
                np.where(better[:, None], trial.unknowns, best.unknowns),
                np.where(better[picks.event], trial.residuals_s, best.residuals_s),
                np.where(better[picks.event, None], trial.design, best.design),
            )
            damping *= np.where(better, 0.3, 10)
        return best

    def rescaled(self, picks: PickList, grid: Grid, unknowns: float = 0.0) -> PickList:
        """Return the picks with errors that better account for these residuals.

        This is a scoring step on the exponents. A residual is expected to be small as far as its
        hypocentre, or a model of so many ``unknowns``, can follow it.
        """
        inverse, _, weighted = self.linearised(picks, grid)
        leverage = np.einsum("pk,pkl,pl->p", weighted, inverse[picks.event], self.design)
        spare = (picks.precision > 0) - leverage
        spare *= max(1 - unknowns / spare.sum(), 0.1)
        prior = np.r_[0.1, 0.1, np.full(picks.traits.shape[1] - 2, _EXPONENT**-2)]
        score = (self.weights(picks) * self.residuals_s**2 - spare) @ picks.traits
        information = 1.5 * (spare * picks.traits.T) @ picks.traits + np.diag(prior)
        step = np.linalg.solve(information, score - prior * picks.exponents)
        precision = picks.precision * np.exp(-picks.traits @ step)
        return replace(picks, precision=precision, exponents=picks.exponents + step)


def fit_hypocentres(
    picks: PickList, forward: Forward, grid: Grid, start: FloatArray
) -> tuple[FittedEvents, PickList]:
    """Locate events in a fixed model. Return them, and the picks with errors that suit it."""
    events = FittedEvents.at(start, picks, forward)
    sizes = np.abs(events.residuals_s * picks.precision)[picks.precision > 0]
    picks = replace(picks, precision=picks.precision / max(MAD_TO_SIGMA * np.median(sizes), 1))
    for _ in range(6):
        events = events.improved(picks, forward, grid, 3)
        picks = events.rescaled(picks, grid)
    return events, picks

"""Fitting a 1-D model, station terms and hypocentres together.

This is the "minimum 1-D model" of Kissling, Ellsworth, Eberhart-Phillips and Kradolfer (1994).
Hypocentres are eliminated from each step, as by Pavlis and Booker (1980). Errors follow
Student's t, so wrong picks lose their weight, and the damping is the one under which the picks
are most probable (MacKay 1992).

The unknowns are the changes of `Layers`, followed by each station's P and then S term in seconds.
A hypocentre is x, y and depth in metres, then the origin time in seconds.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.grid import Grid
from gpuloc.picks.arrivals import MAD_TO_SIGMA
from gpuloc.picks.layers import Layers

RESOLVED = 0.02
"""The largest standard error of a velocity that counts as resolved, as a share of it."""
_FREEDOM = 3.0
"""Of Student's t: a residual of 3σ keeps a quarter of its weight."""
_EXPONENT = 0.5
"""The expected size of the power of a trait in a pick's error."""
_EXPECTED = (0.2, 0.1, 1.0)
"""The change of the logarithms of Vp and of Vp/Vs over all rows; of a depth, in its leeway."""
_STEP_CHANGES = (0.03, 0.01)
"""First guesses at how the changes of Vp and Vp/Vs differ from row to row."""
_TERM_SHARE = 0.01
"""A first guess at station terms, as a share of the usual travel time."""
_LOOSE = 0.2
"""Errors are those of velocities that are free by this share, each on its own."""
_LEAST_VP_VS = 1.1
_MOST_STEPS = 40
_SETTLED = 3e-4
"""A fall in the negative log-probability, for each pick, that is not worth another step."""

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

        A coordinate that presses on a face of the grid is held.
        """
        weights, points_m = self.weights(picks), self.unknowns[:, :3]
        pull = picks.totals((weights * self.residuals_s)[:, None] * self.design)
        free = np.ones_like(pull)
        free[:, :3] = np.where(pull[:, :3] < 0, points_m > grid.low_m, points_m < grid.high_m)
        design = self.design * free[picks.event]
        weighted = weights[:, None] * design
        normal = picks.totals(weighted[:, :, None] * design[:, None])
        size = np.trace(normal[:, :3, :3], axis1=1, axis2=2) / 3 * damping
        size += 1 / np.sum((grid.high_m - grid.low_m + grid.spacing_m) ** 2)
        return (
            np.linalg.inv(normal + size[:, None, None] * np.diag([1, 1, 1, 0])),
            pull * free,
            weighted,
        )

    def improved(self, picks: PickList, forward: Forward, grid: Grid, steps: int) -> "FittedEvents":
        """Take damped Geiger steps. Each event keeps those that lower its cost."""
        best, damping = self, np.full(len(self.unknowns), 0.003)
        for _ in range(steps):
            inverse, pull, _ = best.linearised(picks, grid, damping)
            moved = _inside(best.unknowns + np.einsum("ekl,el->ek", inverse, pull), grid)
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


def _inside(unknowns: FloatArray, grid: Grid) -> FloatArray:
    return np.c_[np.clip(unknowns[:, :3], grid.low_m, grid.high_m), unknowns[:, 3]]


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


@dataclass(frozen=True, eq=False)
class Calibration:
    """A fitted model."""

    depths_m: FloatArray
    velocities_m_s: FloatArray
    """Shape (2, rows): P, then S."""
    errors: FloatArray
    """The standard error of each velocity, as a share of it."""
    terms_s: FloatArray
    """Shape (2, stations)."""
    residuals_s: FloatArray
    hypocentres: FloatArray
    """Shape (events, 4)."""


@dataclass(frozen=True, eq=False)
class JointInversion:
    """A starting model, the stations (n, 3), and the grid that hypocentres stay in."""

    start: Layers
    stations_m: FloatArray
    grid: Grid

    def fit(self, picks: PickList, hypocentres: FloatArray) -> Calibration:
        """Return the most probable model, from the start and some rough hypocentres."""
        size = self.start.unknowns
        model: FloatArray = np.zeros(size + 2 * len(self.stations_m))
        events, picks = fit_hypocentres(picks, self._forward(picks, model), self.grid, hypocentres)
        travel_s = float(
            np.median((picks.time_s - hypocentres[picks.event, 3])[picks.precision > 0])
        )
        contrasts, group = self._contrasts()
        guesses = np.r_[_EXPECTED, _STEP_CHANGES, [_TERM_SHARE * travel_s] * 2] ** 2
        variances = guesses
        for _ in range(_MOST_STEPS):
            normal, pull, response = self._reduced(picks, model, events)
            prior = contrasts.T @ (contrasts / variances[group, None])
            covariance = np.linalg.inv(normal + prior)
            step = covariance @ (pull - prior @ model)
            model, events, fall = self._stepped(picks, prior, model, events, step, response @ step)
            # How many unknowns of each group the picks determine sets that group's damping.
            left = np.sum(contrasts @ covariance * contrasts, axis=1) / variances[group]
            determined = np.bincount(group, 1 - left, len(guesses))
            squares = np.bincount(group, (contrasts @ model) ** 2, len(guesses))
            variances = np.r_[guesses[:3], ((squares + guesses) / (determined + 1))[3:]]
            picks = events.rescaled(picks, self.grid, determined.sum())
            if fall < _SETTLED * len(picks.event):
                break
        layers, count = self.start.changed(model[:size]), self.start.velocities_m_s.size
        prior[:count, :count] = np.eye(count) / _LOOSE**2
        errors = np.sqrt(np.diag(np.linalg.inv(normal + prior))[:count])
        return Calibration(
            layers.depths_m,
            layers.velocities_m_s,
            errors.reshape(2, -1),
            model[size:].reshape(2, -1),
            events.residuals_s,
            events.unknowns,
        )

    def _forward(self, picks: PickList, model: FloatArray) -> Forward:
        size = self.start.unknowns
        layers, ends_m = self.start.changed(model[:size]), self.stations_m[picks.station]
        terms_s = model[size:].reshape(2, -1)[picks.phase, picks.station]

        def forward(points_m: FloatArray) -> tuple[FloatArray, FloatArray]:
            times_s, gradients, _ = layers.trace(points_m[picks.event], ends_m, picks.phase)
            return times_s + terms_s, gradients

        return forward

    def _contrasts(self) -> tuple[FloatArray, IntArray]:
        """Return the combinations of unknowns that are damped, one a row, and the group of each.

        For Vp and for Vp/Vs they are the mean change and its steps between rows, so a row that no
        ray samples follows its neighbours. Then come the rows' depths, the P terms, and what the
        S terms add to Vp/Vs times those.
        """
        from scipy.linalg import block_diag

        rows, stations = len(self.start.depths_m), len(self.stations_m)
        shapes = np.r_[np.full((1, rows), 1 / rows), np.diff(np.eye(rows), axis=0)]
        vp_vs = float(np.divide(*self.start.velocities_m_s[:, 0]))
        contrasts = block_diag(
            np.kron([[1, 0], [1, -1]], shapes),
            np.eye(rows),
            np.kron([[1, 0], [-vp_vs, 1]], np.eye(stations)),
        )
        counts = 1, rows - 1, 1, rows - 1, rows, stations, stations
        return contrasts, np.repeat([0, 3, 1, 4, 2, 5, 6], counts)

    def _reduced(
        self, picks: PickList, model: FloatArray, events: FittedEvents
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Return the model's normal equations with the hypocentres eliminated.

        The third array, (events, 4, unknowns), is how hypocentres follow a change of the model.
        """
        from scipy import sparse

        size, count = self.start.unknowns, len(picks.event)
        ends_m = events.unknowns[picks.event, :3], self.stations_m[picks.station]
        by_layer = self.start.changed(model[:size]).trace(*ends_m, picks.phase)[2]
        cells = np.arange(count), picks.phase * len(self.stations_m) + picks.station
        by_term = sparse.csr_array((np.ones(count), cells), (count, len(model) - size))
        design: Any = sparse.hstack([sparse.csr_array(by_layer), by_term], format="csr")

        inverse, own_pull, weighted = events.linearised(picks, self.grid, 1e-4)
        cells = (4 * picks.event[:, None] + np.arange(4)).ravel(), np.repeat(np.arange(count), 4)
        coupling = (sparse.csr_array((weighted.ravel(), cells)) @ design).toarray()
        response = -inverse @ coupling.reshape(len(inverse), 4, -1)
        flat, weights = response.reshape(coupling.shape), events.weights(picks)
        normal = (design.T @ sparse.diags_array(weights) @ design).toarray() + coupling.T @ flat
        pull = design.T @ (weights * events.residuals_s) + own_pull.ravel() @ flat
        return normal, pull, response

    def _stepped(
        self,
        picks: PickList,
        prior: FloatArray,
        model: FloatArray,
        events: FittedEvents,
        step: FloatArray,
        shifts: FloatArray,
    ) -> tuple[FloatArray, FittedEvents, float]:
        """Take as much of a step as lowers the cost. Return the result, and how far that fell."""
        cost = events.costs(picks).sum() + model @ prior @ model / 2
        size = self.start.unknowns
        for share in (1, 0.3, 0.1, 0.03):
            trial = model + share * step
            vp, vs = self.start.changed(trial[:size]).velocities_m_s
            if np.any(vp / vs < np.minimum(_LEAST_VP_VS, np.divide(*self.start.velocities_m_s))):
                continue
            forward = self._forward(picks, trial)
            moved = _inside(events.unknowns + share * shifts, self.grid)
            located = FittedEvents.at(moved, picks, forward).improved(picks, forward, self.grid, 3)
            if (fall := cost - located.costs(picks).sum() - trial @ prior @ trial / 2) > 0:
                return trial, located, float(fall)
        return model, events, 0.0

"""Fitting a 1-D model, station terms and hypocentres together.

This is the "minimum 1-D model" of Kissling, Ellsworth, Eberhart-Phillips and Kradolfer (1994).
Hypocentres are eliminated from each step, as by Pavlis and Booker (1980). The damping is the one
under which the picks are most probable (MacKay 1992).

The unknowns are the changes of `Layers`, followed by each station's P and then S term in seconds.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.grid import Grid
from gpuloc.picks.hypocentres import FittedEvents, Forward, PickList, fit_hypocentres
from gpuloc.picks.layers import Layers
from gpuloc.traveltime.anisotropy import THOMSEN

RESOLVED = 0.02
"""The largest standard error of a velocity that counts as resolved, as a share of it."""
RESOLVED_THOMSEN = 0.03
"""And that of one of Thomsen's parameters."""
_EXPECTED = (0.2, 0.1, 1.0, 0.2)
"""The change of the logarithms of Vp and of Vp/Vs over all rows; of a depth, in its leeway;
and of each of Thomsen's parameters."""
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
    thomsen: FloatArray
    """What is added to epsilon, delta and gamma."""
    thomsen_errors: FloatArray
    depth_errors_m: FloatArray
    """The standard error that the model gives all events' depths, and the usual one of each."""


class _Equations(NamedTuple):
    """The model's normal equations, with the hypocentres eliminated."""

    normal: FloatArray
    right_side: FloatArray
    response: FloatArray
    """How hypocentres follow a change of the model: shape (events, 4, unknowns)."""


@dataclass(frozen=True, eq=False)
class JointInversion:
    """A starting model, the stations (n, 3), and the grid that hypocentres stay in."""

    start: Layers
    stations_m: FloatArray
    grid: Grid
    fits_anisotropy: bool = False

    def fit(self, picks: PickList, hypocentres: FloatArray) -> Calibration:
        """Return the most probable model, from the start and some rough hypocentres."""
        model: FloatArray = np.zeros(self.start.unknowns + 2 * len(self.stations_m))
        events, picks = fit_hypocentres(picks, self._forward(picks, model), self.grid, hypocentres)
        travel_s = float(
            np.median((picks.time_s - hypocentres[picks.event, 3])[picks.precision > 0])
        )
        contrasts, group = self._contrasts()
        guesses = np.r_[_EXPECTED, _STEP_CHANGES, [_TERM_SHARE * travel_s] * 2] ** 2
        variances, free = guesses, self._free(len(model))
        for _ in range(_MOST_STEPS):
            equations = self._reduced(picks, model, events)
            prior = contrasts.T @ (contrasts / variances[group, None])
            covariance = np.linalg.inv(equations.normal * np.outer(free, free) + prior)
            step = covariance @ (free * equations.right_side - prior @ model)
            shifts = equations.response @ step
            model, events, fall = self._stepped(picks, prior, model, events, step, shifts)
            # How many unknowns of each group the picks determine sets that group's damping.
            left = np.sum(contrasts @ covariance * contrasts, axis=1) / variances[group]
            determined = np.bincount(group, 1 - left, len(guesses))
            squares = np.bincount(group, (contrasts @ model) ** 2, len(guesses))
            variances = (squares + guesses) / (determined + 1)
            variances[: len(_EXPECTED)] = guesses[: len(_EXPECTED)]
            picks = events.rescaled(picks, self.grid, determined.sum())
            if fall < _SETTLED * len(picks.event):
                break
        return self._appraised(picks, prior, model, events)

    def _free(self, count: int) -> FloatArray:
        """Return one for each unknown that is fitted, and zero for the others."""
        free = np.ones(count)
        free[self._thomsen] = self.fits_anisotropy
        return free

    @property
    def _thomsen(self) -> slice:
        return slice(self.start.unknowns - len(THOMSEN), self.start.unknowns)

    def _appraised(
        self, picks: PickList, prior: FloatArray, model: FloatArray, events: FittedEvents
    ) -> Calibration:
        """Return a fit with what the picks leave open in it."""
        normal, _, response = self._reduced(picks, model, events)
        size, count, free = (
            self.start.unknowns,
            self.start.velocities_m_s.size,
            self._free(len(model)),
        )
        layers = self.start.changed(model[:size])

        normal = normal * np.outer(free, free)
        loose = prior.copy()
        loose[:count, :count] = np.eye(count) / _LOOSE**2
        errors = np.sqrt(np.diag(np.linalg.inv(normal + loose)))
        common_m = free * response[:, 2].mean(axis=0)
        common_m2 = common_m @ np.linalg.solve(normal + prior, common_m)
        own_m2 = np.median(events.linearised(picks, self.grid)[0][:, 2, 2])
        return Calibration(
            depths_m=layers.depths_m,
            velocities_m_s=layers.velocities_m_s,
            errors=errors[:count].reshape(2, -1),
            terms_s=model[size:].reshape(2, -1),
            residuals_s=events.residuals_s,
            hypocentres=events.unknowns,
            thomsen=model[self._thomsen],
            thomsen_errors=errors[self._thomsen],
            depth_errors_m=np.sqrt([common_m2, own_m2]),
        )

    def _forward(self, picks: PickList, model: FloatArray) -> Forward:
        size = self.start.unknowns
        layers, ends_m = self.start.changed(model[:size]), self.stations_m[picks.station]
        terms_s = model[size:].reshape(2, -1)[picks.phase, picks.station]

        def forward(points_m: FloatArray) -> tuple[FloatArray, FloatArray]:
            times_s, gradients = layers.trace(points_m[picks.event], ends_m, picks.phase)
            return times_s + terms_s, gradients

        return forward

    def _contrasts(self) -> tuple[FloatArray, IntArray]:
        """Return the combinations of unknowns that are damped, one a row, and the group of each.

        For Vp and for Vp/Vs they are the mean change and its steps between rows, so a row that no
        ray samples follows its neighbours. Then come the rows' depths, Thomsen's parameters, the P
        terms, and what the S terms add to Vp/Vs times those.
        """
        from scipy.linalg import block_diag

        rows, stations = len(self.start.depths_m), len(self.stations_m)
        shapes = np.r_[np.full((1, rows), 1 / rows), np.diff(np.eye(rows), axis=0)]
        vp_vs = float(np.divide(*self.start.velocities_m_s[:, 0]))
        contrasts = block_diag(
            np.kron([[1, 0], [1, -1]], shapes),
            np.eye(rows + len(THOMSEN)),
            np.kron([[1, 0], [-vp_vs, 1]], np.eye(stations)),
        )
        counts = 1, rows - 1, 1, rows - 1, rows, len(THOMSEN), stations, stations
        return contrasts, np.repeat([0, 4, 1, 5, 2, 3, 6, 7], counts)

    def _reduced(self, picks: PickList, model: FloatArray, events: FittedEvents) -> _Equations:
        from scipy import sparse

        size, count = self.start.unknowns, len(picks.event)
        ends_m = events.unknowns[picks.event, :3], self.stations_m[picks.station]
        by_layer = self.start.changed(model[:size]).derivatives(*ends_m, picks.phase)
        cells = np.arange(count), picks.phase * len(self.stations_m) + picks.station
        by_term = sparse.csr_array((np.ones(count), cells), (count, len(model) - size))
        design: Any = sparse.hstack([sparse.csr_array(by_layer), by_term], format="csr")

        inverse, own_right_side, weighted = events.linearised(picks, self.grid, 1e-4)
        cells = (4 * picks.event[:, None] + np.arange(4)).ravel(), np.repeat(np.arange(count), 4)
        coupling = (sparse.csr_array((weighted.ravel(), cells)) @ design).toarray()
        response = -inverse @ coupling.reshape(len(inverse), 4, -1)
        flat, weights = response.reshape(coupling.shape), events.weights(picks)
        normal = (design.T @ sparse.diags_array(weights) @ design).toarray() + coupling.T @ flat
        right_side = design.T @ (weights * events.residuals_s) + own_right_side.ravel() @ flat
        return _Equations(normal, right_side, response)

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
        least_vp_vs = np.minimum(_LEAST_VP_VS, np.divide(*self.start.velocities_m_s))
        for share in (1, 0.3, 0.1, 0.03):
            trial = model + share * step
            rock = self.start.changed(trial[:size]).rock
            if not np.all(rock.is_possible & (rock.vp_m_s / rock.vs_m_s >= least_vp_vs)):
                continue
            forward = self._forward(picks, trial)
            moved = events.moved(share * shifts, picks, self.grid)
            located = FittedEvents.at(moved, picks, forward).improved(picks, forward, self.grid, 3)
            if (fall := cost - located.costs(picks).sum() - trial @ prior @ trial / 2) > 0:
                return trial, located, float(fall)
        return model, events, 0.0

"""Each row's static and gain, from its correlation with what some fitted events predict."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gpuloc.coherent.alignment import Source, phase_means
from gpuloc.coherent.array import Array
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.fit import Fit
from gpuloc.coherent.traces import Traces
from gpuloc.core.arrays import FloatArray, IntArray

_STATES = np.array([1.0, -1.0, 0.0])
"""A channel's gain if it is sound, reversed or dead."""
_SUBSAMPLES = 3


@dataclass(frozen=True, eq=False)
class Correlation:
    """With p a row's predicted peak at unit gain, w its weight and y its trace, summed over events:

    C(τ) = Σ w p y(τ) and E = Σ w p². A gain g at the lag τ has the log-likelihood g C − g² E / 2.
    """

    lags_s: FloatArray
    products: FloatArray
    """C: shape (rows, lags)."""
    energies: FloatArray

    @classmethod
    def of(cls, array: Array, traces: Traces, fit: Fit, period_s: float) -> "Correlation":
        reach, step_s = (
            traces.clock.samples(COHERENT.search_periods * period_s),
            traces.clock.period_s,
        )
        offsets_s = step_s * np.arange(_SUBSAMPLES) / _SUBSAMPLES
        lags_s = (step_s * np.arange(-reach, reach + 1)[:, None] + offsets_s).ravel()
        gathers = [traces.gather(fit.arrivals_s + offset_s, reach) for offset_s in offsets_s]
        values = np.stack(gathers, axis=-1).reshape(len(array), -1)
        predicted = traces.sensitivities * (array.radiation(fit.xyz_m[None])[0] @ fit.elements)
        return cls(lags_s, (fit.weights * predicted)[:, None] * values, fit.weights * predicted**2)

    def plus(self, other: "Correlation", sign: int = 1) -> "Correlation":
        products = self.products + sign * other.products
        return Correlation(self.lags_s, products, (self.energies + sign * other.energies).clip(0))


@dataclass(frozen=True, eq=False)
class Terms:
    """What a correlation says of each row."""

    columns: IntArray
    """Of the lags."""
    statics_s: FloatArray
    variances_s2: FloatArray
    gains: FloatArray

    @classmethod
    def of(cls, array: Array, correlation: Correlation, period_s: float) -> "Terms":
        """Choose the likeliest state and lag. With a gain of μ ± σ beforehand, that has

        ln L = (C + μ / σ²)² / (2 (E + 1 / σ²)) − μ² / 2σ², at g = (C + μ / σ²) / (E + 1 / σ²).
        """
        rows, products, precision = (
            np.arange(len(array)),
            correlation.products,
            COHERENT.gain_spread**-2,
        )
        information = (correlation.energies + precision)[:, None]
        gains = (products + precision * _STATES[:, None, None]) / information
        log_odds = np.log(COHERENT.state_odds) - precision * _STATES**2 / 2
        away_s = array.statics_s - phase_means(array, array.statics_s)
        spread_s = max(float(np.std(away_s)), COHERENT.least_spread_periods * period_s)
        log_prior = -0.5 * ((away_s[:, None] + correlation.lags_s) / spread_s) ** 2
        merit = information * gains**2 / 2 + log_odds[:, None, None] + log_prior
        columns = merit.max(axis=0).argmax(axis=1)
        gain = gains[merit[:, rows, columns].argmax(axis=0), rows, columns]

        # Between the lags, C(τ) ≈ C cos ω(τ − τ₀), which is timed with the variance 1 / (ω² g C).
        columns = columns.clip(1, products.shape[1] - 2)
        step_s, omega = correlation.lags_s[1] - correlation.lags_s[0], 2 * np.pi / period_s
        slope = gain * (products[rows, columns + 1] - products[rows, columns - 1]) / (2 * step_s)
        curvature = omega**2 * np.maximum(gain * products[rows, columns], 0) + spread_s**-2
        lags_s = correlation.lags_s[columns] + np.clip(slope / curvature, -step_s, step_s)
        return cls(columns, array.statics_s + lags_s, 1 / curvature, gain)

    def explained(self, correlation: Correlation) -> tuple[FloatArray, FloatArray]:
        """Return g C and g² E of each row. Their sums are equal if the terms hold for it."""
        products = correlation.products[np.arange(len(self.gains)), self.columns]
        return self.gains * products, self.gains**2 * correlation.energies


@dataclass(frozen=True, eq=False)
class Gauge:
    """Statics trade against a shift of all the events. This is the shift that leaves them least."""

    step: FloatArray
    """Of every event, in x, y, depth and origin time."""
    covariance: FloatArray
    """Of that step: an error that all events share."""
    statics_s: FloatArray

    @classmethod
    def of(cls, array: Array, terms: Terms, sources: Sequence[Source]) -> "Gauge":
        """Fit statics = J · step + a delay for each later phase + scatter.

        The step is expected to be small beside the grid. The scatter is then shrunk by
        σ² / (σ² + its variance), with σ² its own variance less that of its errors.
        """
        centre_m = np.mean([source.xyz_m for source in sources], axis=0)
        derivatives = array.derivatives(centre_m) * [*np.greater(array.grid.shape, 1), 1]
        later = [np.isin(np.arange(len(array)), rows) for rows in array.rows_of_phase.values()][1:]
        design = np.column_stack([derivatives, *later])
        prior = np.zeros((design.shape[1],) * 2)
        prior[:3, :3] = np.diag(array.spread_m**-2.0)
        statics_s, errors_s2 = terms.statics_s, terms.variances_s2
        spread_s2 = float(np.var(statics_s))
        for _ in range(4):
            weights = 1 / (spread_s2 + errors_s2)
            covariance = np.linalg.inv(design.T * weights @ design + prior)
            solver = covariance @ (design.T * weights)
            step = solver @ statics_s
            scatter_s = statics_s - design @ step
            spread_s2 = max(0.0, float(np.average(scatter_s**2 - errors_s2, weights=weights**2)))
        shrunk_s = scatter_s * spread_s2 / (spread_s2 + errors_s2)

        # Ground whose times scatter by some share has a mean velocity that is as uncertain.
        travel_s = array.travel_s(centre_m[None])[0]
        for rows in array.rows_of_phase.values():
            errors_s = travel_s[rows] * np.sqrt(spread_s2) / travel_s[rows].mean()
            shift = solver[:, rows] @ errors_s
            covariance += np.outer(shift, shift)
        is_free = np.r_[np.greater(array.grid.shape, 1), True]
        shared = covariance[:4, :4] * np.outer(is_free, is_free)
        return cls(step[:4] * is_free, shared, shrunk_s + design[:, 4:] @ step[4:])

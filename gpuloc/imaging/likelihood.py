"""For each station-phase and time, how much likelier its peaks are with an arrival than without.

An arrival is seen with probability π, and then gives one peak, near its predicted time t. All
other peaks are noise, or the coda of an event already found. As in probabilistic data association
(Bar-Shalom and Tse, 1975), the likelihood ratio is

    1 − π + π Σ_i R_i N(τ_i − t; σ²)

over the peaks at times τ_i. R_i is the peak's return period at that station, among the peaks in
codas if it is in one, and else among the rest. The logarithms of these ratios are what is stacked.

The arithmetic is a back end's. Each record that it takes is built here, and nowhere else.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.device import Array, on_host
from gpuloc.core.features import CharacteristicFunctions
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.core.model import (
    Blurring,
    Fit,
    Model,
    PeakSearch,
    Ranking,
    StackedRows,
    Subtraction,
    Trials,
)
from gpuloc.core.peaks import Peaks, at_times
from gpuloc.imaging.layout import Layout
from gpuloc.imaging.weights import odds_shares

TILTS = np.geomspace(0.05, 3, 16)
"""At which the rows' moment-generating functions are taken."""
_STEPS = 256
"""Stacked values are multiples of one over this, which float32 adds exactly in any order."""
_BINS = 16


@dataclass(frozen=True, eq=False)
class Likelihood:
    """The peaks of a run of time, less those that events explain. Columns count from ``start``."""

    model: Model
    layout: Layout
    functions: CharacteristicFunctions
    resident_peaks: Peaks
    """Wherever the back end keeps them."""
    fitted_errors: tuple[float, ...] = ()
    """The model's error that each subtracted event has shown."""

    @classmethod
    def of(cls, model: Model, functions: CharacteristicFunctions, layout: Layout) -> "Likelihood":
        values, live = functions.arrays
        search = PeakSearch(
            values=values,
            live=live,
            other_wave=layout.other_wave,
            lags=layout.lag_samples,
            half_width=max(1, layout.resolution_samples // 2),
            short_window=layout.short_samples,
            faint_lag=layout.is_motion * CONSTANTS.faint_lag,
            timing=CONSTANTS.timing,
            faint_height=CONSTANTS.faint_height,
        )
        return cls(model, layout, functions, model.find_peaks(search))

    @property
    def start(self) -> int:
        return self.functions.start

    @property
    def live(self) -> BoolArray:
        """Where there are waveforms: shape (rows, samples)."""
        return self.functions.live

    @cached_property
    def peaks(self) -> Peaks:
        return replace(self.resident_peaks, live=self.live).on_host()

    @property
    def in_coda(self) -> BoolArray:
        return self.peaks.in_coda

    @property
    def unexplained(self) -> BoolArray:
        return self.peaks.unexplained

    @cached_property
    def model_error(self) -> float:
        """The geometric mean of the expected error and of the fitted ones."""
        expected = [self.layout.model_error] * CONSTANTS.expected_events
        errors = np.array([*expected, *self.fitted_errors])
        return float(np.exp(np.log(errors).mean())) if errors.all() else 0.0

    @cached_property
    def error_samples(self) -> FloatArray:
        """For each row, how far a peak usually lies from the time that the stack predicts."""
        return self.layout.error_samples(self.model_error)

    @cached_property
    def recorded_s(self) -> float:
        """The time at which any row has waveforms; at least a sample."""
        return self.layout.clock.period_s * max(1, int(self.live.any(axis=0).sum()))

    @property
    def periods(self) -> FloatArray:
        """The return period of each peak in samples, zero if it is explained: (rows, peaks)."""
        return on_host(self._periods)

    @cached_property
    def stacked(self) -> StackedRows:
        blurring = Blurring(
            peaks=self.resident_peaks,
            periods=self._periods,
            sigmas=self.error_samples,
            odds=CONSTANTS.seen / (1 - CONSTANTS.seen),
            steps=_STEPS,
            tilts=TILTS,
            bins=_BINS,
        )
        return self.model.stacked_rows(blurring)

    @property
    def rows(self) -> Float32Array:
        """The log-likelihood ratios (rows, samples), each less its mean. A gap is zero."""
        return on_host(self.stacked.values)

    @property
    def means(self) -> FloatArray:
        """The mean log-likelihood ratio of each row."""
        return self.stacked.means + math.log1p(-CONSTANTS.seen)

    def blurred(self, heights: FloatArray) -> FloatArray:
        """Return rows (rows, samples) with a Gaussian of some height at each peak."""
        return self.peaks.blurred(heights, self.error_samples)

    def is_recorded(self, arrivals: FloatArray) -> BoolArray:
        """Tell which of some times (..., rows) have waveforms."""
        return at_times(self.live, arrivals) > 0

    def fit(self, xyz_m: FloatArray, origins: FloatArray, *, moves: bool = True) -> Hypocentres:
        """Return the maxima nearest to points (n, 3) and times, or without ``moves`` their fit."""
        layout, grid = self.layout, self.layout.times.grid
        fit = Fit(
            peaks=self.resident_peaks,
            periods=self._periods,
            sites_m=layout.sites_m[layout.station_of],
            is_s=layout.is_s,
            direct=layout.direct,
            start_variances=layout.cell_samples**2 + 1,
            low_m=grid.low_m,
            high_m=grid.high_m,
            least_distance_m=min(grid.spacing_m),
            period_s=layout.clock.period_s,
            short_window=layout.short_samples,
            moves=moves,
            model_error=self.model_error,
            parted_errors=CONSTANTS.parted_errors,
            tails=CONSTANTS.tails,
            odds=CONSTANTS.seen / (1 - CONSTANTS.seen),
            odds_spread=CONSTANTS.odds_spread,
            variance_spread=CONSTANTS.variance_spread,
            fall_spread=CONSTANTS.fall_spread,
            passes=CONSTANTS.fit_passes,
            steps=CONSTANTS.fit_steps,
            annealing=CONSTANTS.annealing,
            largest_step=CONSTANTS.largest_step,
        )
        is_weighted = layout.nearest or layout.fibre is not None
        weigh = partial(odds_shares, layout) if is_weighted else None
        return self.model.fit(fit, Trials(xyz_m, origins, layout.times, weigh))

    def codas(self, origins: FloatArray, arrivals: FloatArray) -> tuple[IntArray, IntArray]:
        """Return the columns (events, rows) between which events pass each row's station."""
        of_station = arrivals[:, self.layout.siblings] - origins[:, None, None]
        short = self.layout.short_samples
        starts = (1 - CONSTANTS.coda_lead) * of_station.min(axis=1) - short
        stops = CONSTANTS.coda_length * (of_station.max(axis=1) + short)
        first, last = np.rint(np.array([starts, stops]) + origins[:, None]).astype(int).clip(0)
        return first, last

    def without(
        self, origins: FloatArray, arrivals: FloatArray, errors: Sequence[float] = ()
    ) -> "Likelihood":
        """Return what is left by some events, given their arrival times (events, rows).

        Each arrival explains the peaks that it raises, in all rows of its station. The
        model's ``errors`` that the events have shown are expected of the next ones.
        """
        layout = self.layout
        subtraction = Subtraction(
            peaks=self.resident_peaks,
            arrivals=arrivals[:, layout.raised].reshape(-1, len(layout.is_s)).T,
            before=layout.resolution_samples,
            after=layout.resolution_samples * CONSTANTS.arrival_length,
            codas=np.array(self.codas(origins, arrivals)).T.clip(0, self.live.shape[1]),
        )
        return replace(
            self,
            resident_peaks=self.model.subtract(subtraction),
            fitted_errors=(*self.fitted_errors, *errors),
        )

    @cached_property
    def _periods(self) -> Array:
        ranking = Ranking(
            peaks=self.resident_peaks,
            short_window=self.layout.short_samples,
            sharpness=CONSTANTS.sharpness,
            rank_power=CONSTANTS.rank_power,
            clear_power=CONSTANTS.clear_power,
            clear_windows=CONSTANTS.clear_windows,
            hidden=CONSTANTS.hidden,
        )
        return self.model.return_periods(ranking)

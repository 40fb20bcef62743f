"""The steps of the statistical model, as operations of a back end.

Each takes one record, which gpuloc.imaging builds. backends/numpy defines the arithmetic. The
kernels get the same record as a struct with the same names: kernels/cuda/model.cuh. A row is a
station-phase, and times are in samples. Numbers with no note are those of `Constants`.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.device import Array
from gpuloc.core.hypocentres import Hypocentres
from gpuloc.core.onsets import OnsetSearch, WindowOnsets
from gpuloc.core.peaks import Peaks
from gpuloc.core.stretches import Filtered, Filtering
from gpuloc.core.times import TravelTimes

NEAR_PEAKS = 6
"""An arrival is shared among so many peaks of its row."""
HISTOGRAM_RANGE = 32
"""A row's histogram reaches this far either side of zero: exp(32) samples are never held."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PeakSearch:
    """Characteristic functions (rows, samples), and how their peaks are timed."""

    values: Array
    live: Array
    other_wave: IntArray
    """The row of each station's other wave, or -1."""
    lags: FloatArray
    """By how much each row's peaks trail their onsets, however high they are."""
    half_width: int
    """A peak tops all samples this near."""
    short_window: int
    faint_lag: float
    timing: float
    faint_height: float

    @property
    def n_rows(self) -> int:
        return int(self.values.shape[0])

    @property
    def length(self) -> int:
        return int(self.values.shape[1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Ranking:
    """Peaks, and how each is ranked at its own station."""

    peaks: Peaks
    short_window: int
    sharpness: float
    rank_power: float
    clear_power: float
    clear_windows: float
    hidden: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Blurring:
    """Ranked peaks, and how they become the rows that are stacked."""

    peaks: Peaks
    periods: Array
    sigmas: FloatArray
    """How far each row's peaks usually lie from the predicted time."""
    odds: float
    """Of seeing an arrival."""
    steps: float
    """The rows are rounded to multiples of one over this."""
    tilts: FloatArray
    """At which the rows' moment-generating functions are taken."""
    bins: float
    """Of the histogram that gives those, to a unit."""

    @property
    def n_tilts(self) -> int:
        return len(self.tilts)


class StackedRows(NamedTuple):
    values: Array
    """Log-likelihood ratios (rows, samples), each less its mean. A gap is zero."""
    means: FloatArray
    mean_squares: FloatArray
    moments: FloatArray
    """The mean of exp(tilt × row): shape (rows, tilts)."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Subtraction:
    """Peaks, and the events that explain some of them."""

    peaks: Peaks
    arrivals: FloatArray
    """Shape (rows, arrivals)."""
    before: float
    """An arrival explains the peaks from so long before it."""
    after: float
    codas: IntArray
    """Shape (rows, events, 2): a first column and a stop."""

    @property
    def n_arrivals(self) -> int:
        return int(self.arrivals.shape[1])

    @property
    def n_events(self) -> int:
        return int(self.codas.shape[1])


@dataclass(frozen=True, eq=False, kw_only=True)
class Fit:
    """Ranked peaks, and the priors under which solutions are fitted to them."""

    peaks: Peaks
    periods: Array
    sites_m: FloatArray
    """Of each row's station: shape (rows, 3)."""
    is_s: BoolArray
    direct: IntArray
    """The first row of each row's station and wave."""
    start_variances: FloatArray
    """What the grid adds to the first step's residuals. It shrinks by ``annealing`` each step."""
    low_m: FloatArray
    high_m: FloatArray
    least_distance_m: float
    period_s: float
    short_window: int
    moves: bool
    """Otherwise solutions keep their place and time, and only the rest is fitted."""
    model_error: float
    parted_errors: float
    tails: float
    odds: float
    odds_spread: float
    variance_spread: float
    fall_spread: float
    passes: int
    steps: int
    annealing: float
    largest_step: float

    @property
    def unit_m(self) -> FloatArray:
        """The widths of a Gaussian prior of position whose top is the grid's uniform density."""
        return (self.high_m - self.low_m) / math.sqrt(2 * math.pi)

    @property
    def t_scale(self) -> float:
        return student_scale(self.tails)


class Trials(NamedTuple):
    """Where a fit starts, and how it learns about other points (n, 3)."""

    xyz_m: FloatArray
    origins: FloatArray
    times: TravelTimes
    weigh: Callable[[FloatArray], Float32Array] | None
    """Gives the share (n, rows) of its odds that each row keeps, unless all keep the whole."""


@dataclass(frozen=True, eq=False, kw_only=True)
class Evidence:
    """One event's candidate arrivals (`NEAR_PEAKS`, rows)."""

    times: FloatArray
    variances: FloatArray
    heights: FloatArray
    """The likelihood ratio of each, were its residual zero."""
    shares: FloatArray
    """The power to which each row's likelihood is raised."""
    slownesses: FloatArray
    """Of each row, in samples a metre."""
    tail_power: int
    """(ν + 1) / 2, for ν degrees of freedom: from 1 to 7."""
    mean_weights: FloatArray
    mean_arrival: float
    """Wherever the source is, its origin time is first guessed as the one that keeps this."""
    period_s: float

    @property
    def n_rows(self) -> int:
        return len(self.shares)


Weigher = Callable[[FloatArray, FloatArray], tuple[FloatArray, FloatArray]]
"""From points (n, 3), and how far each may be from the place that it stands for, to each one's
log-likelihood at its best origin time, and that time."""


@dataclass(frozen=True, eq=False, kw_only=True)
class ErrorFit:
    """One event's candidate arrivals (candidates, rows), and draws from its posterior."""

    times: FloatArray
    timing_variances: FloatArray
    rarities: FloatArray
    """Their heights in `Evidence`, times σ."""
    model_variances: FloatArray
    shares: FloatArray
    is_s: BoolArray
    arrivals: FloatArray
    """Predicted: shape (draws, rows)."""
    priors: FloatArray
    """The precisions of the three log factors."""
    tail_power: int
    steps: int
    largest_step: float

    @property
    def n_draws(self) -> int:
        return len(self.arrivals)

    @property
    def n_rows(self) -> int:
        return len(self.shares)


class Model(Protocol):
    """Results differ between back ends by the rounding of float64 alone."""

    def find_peaks(self, search: PeakSearch) -> Peaks: ...

    def return_periods(self, ranking: Ranking) -> Array:
        """Return the mean time between peaks like each; zero for one that is explained."""

    def stacked_rows(self, blurring: Blurring) -> StackedRows: ...

    def subtract(self, subtraction: Subtraction) -> Peaks: ...

    def fit(self, fit: Fit, trials: Trials) -> Hypocentres:
        """Return the maximum of the likelihood that is nearest to each trial."""

    def time_onsets(self, search: OnsetSearch) -> WindowOnsets: ...

    def filter_stretches(self, filtering: Filtering) -> Filtered: ...

    def weigher(self, evidence: Evidence, times: TravelTimes) -> Weigher: ...

    def fit_errors(self, fit: ErrorFit) -> FloatArray:
        """Return the logs of the factors on the variances of P, of S and of the timing."""


def student_scale(tails: float) -> float:
    """Return the density of Student's t at zero: Γ((ν + 1) / 2) / (Γ(ν / 2) √(ν π))."""
    log_ratio = math.lgamma((tails + 1) / 2) - math.lgamma(tails / 2)
    return math.exp(log_ratio) / math.sqrt(tails * math.pi)

"""One source off the grid: the position, origin time and tensor that explain the most energy."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gpuloc.coherent.array import Array
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.traces import Traces
from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.source.image import orthonormal

_ITERATIONS = 12
_CONVERGED = 0.05
"""The score that a further step would gain."""


@dataclass(frozen=True, eq=False)
class Fit:
    """A source, and what it leaves in each row. Amplitudes are in deviations of the noise."""

    xyz_m: FloatArray
    origin_s: float
    arrivals_s: FloatArray
    gather: FloatArray
    """The traces round the arrivals: shape (rows, lags)."""
    weights: FloatArray
    """One over each row's variance; zero if it is not used."""
    elements: FloatArray
    """The tensor, in the array's basis."""
    predicted: FloatArray
    """Each row's peak."""

    @property
    def reach(self) -> int:
        """The lag of the arrivals in the gather."""
        return self.gather.shape[1] // 2

    @property
    def observed(self) -> FloatArray:
        return self.gather[:, self.reach]

    @cached_property
    def score(self) -> float:
        """The energy explained, Σ w p². In noise it is χ², with a degree of freedom a tensor."""
        return float(self.weights @ self.predicted**2)

    @cached_property
    def pulse(self) -> FloatArray:
        """The stacked trace, Σ w p y / Σ w p², which is one at the arrival."""
        return (self.weights * self.predicted) @ self.gather / max(self.score, 1e-30)

    @cached_property
    def slopes(self) -> FloatArray:
        """Of each row at its arrival, in amplitude a sample."""
        return (self.gather[:, self.reach + 1] - self.gather[:, self.reach - 1]) / 2

    @cached_property
    def sharpness(self) -> float:
        """The slope of a row of unit peak that is read a sample early."""
        pulse = self.pulse
        return float(np.clip((1 - (pulse[self.reach - 2] + pulse[self.reach + 2]) / 2) / 2, 0.1, 1))


def fit_source(
    array: Array,
    traces: Traces,
    period_s: float,
    xyz_m: FloatArray,
    origin_s: float,
    usable: BoolArray | bool = True,
) -> Fit:
    """Climb to the highest score near a point, with weights that follow each row's misfit."""
    reach, grid = traces.clock.samples(COHERENT.window_periods * period_s), array.grid
    xyz_m, fit = xyz_m.clip(grid.low_m, grid.high_m), None
    scales = (array.gains * traces.sensitivities)[:, None]
    for iteration in range(_ITERATIONS):
        if iteration % 3 == 0:  # These change slowly.
            patterns = scales * array.radiation(xyz_m[None])[0]
            derivatives = array.derivatives(xyz_m)
        arrivals_s = origin_s + array.travel_s(xyz_m[None])[0]
        gather = traces.gather(arrivals_s, reach).astype(float)
        weights = _weights(gather, fit, traces.is_live(arrivals_s) & usable)
        beams, to_elements = _beams(patterns, weights, gather)
        elements = to_elements @ beams[:, reach]
        fit = Fit(xyz_m, origin_s, arrivals_s, gather, weights, elements, patterns @ elements)
        if iteration == _ITERATIONS - 1 or not fit.score:
            break
        # Half a period away the opposite tensor fits nearly as well: start on the best swing.
        if abs(lag := _best_lag(beams, traces.clock.samples(1.5 * period_s))) > 1:
            origin_s, fit = origin_s + lag * traces.clock.period_s, None
            continue
        step, gain = _newton_step(array, fit, derivatives * traces.clock.rate_hz)
        if gain < _CONVERGED and iteration:
            break
        xyz_m, origin_s = (xyz_m + step[:3]).clip(grid.low_m, grid.high_m), origin_s + step[3]
    assert fit
    return fit


def covariance(array: Array, fit: Fit, rate_hz: float) -> FloatArray:
    """Return that of x, y, depth and origin time, from the scatter of the rows' own slopes.

    It is the sandwich H⁻¹ (Σ (w p y′)² J Jᵀ) H⁻¹, so errors of timing count as noise does.
    """
    derivatives = array.derivatives(fit.xyz_m) * rate_hz
    inverse = _inverse_hessian(array, fit, derivatives, np.array(array.grid.shape) > 1)
    pulls = derivatives * (fit.weights * fit.predicted * fit.slopes)[:, None]
    # What no row resolves is as wide as the grid.
    unresolved = inverse[:, :3] / array.spread_m
    return inverse @ pulls.T @ pulls @ inverse + unresolved @ unresolved.T


def _weights(gather: FloatArray, last: Fit | None, used: BoolArray) -> FloatArray:
    """Return one over each row's variance: the usual row's, unless its own is clearly greater.

    A row's own is the power of its misfit, but no more than that of its trace: a quiet station
    must count against a source that should have shaken it.
    """
    power = np.einsum("rl,rl->r", gather, gather) / gather.shape[1]
    if last:  # |y − p s|² = |y|² − p (2 y·s − p |s|²)
        peaks, pulse = last.predicted, last.pulse
        explained = peaks * (2 * (gather @ pulse) - peaks * (pulse @ pulse))
        power -= explained.clip(0) / gather.shape[1]
    usual = max(1.0, float(np.median(power[used]))) if used.any() else 1.0
    return used / np.where(power > COHERENT.loud_misfit * usual, power, usual)


def _beams(
    patterns: FloatArray, weights: FloatArray, gather: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Return beams (tensors, lags) of unit variance, and the matrix from them to a tensor."""
    deviations = np.sqrt(weights)[:, None]
    unit_patterns, to_elements = orthonormal(deviations * patterns)
    return (deviations * unit_patterns).T @ gather, to_elements


def _best_lag(beams: FloatArray, most: int) -> int:
    middle = beams.shape[1] // 2
    return int(np.square(beams[:, middle - most : middle + most + 1]).sum(axis=0).argmax()) - most


def _newton_step(array: Array, fit: Fit, derivatives: FloatArray) -> tuple[FloatArray, float]:
    """Return the step H⁻¹ g with g = Σ w p y′ J, and the score that it should gain.

    J is the change of an arrival, in samples. A coordinate that would leave the grid is held.
    """
    grid = array.grid
    gradient = (fit.weights * fit.predicted * fit.slopes) @ derivatives
    is_free = np.array(grid.shape) > 1
    step = _inverse_hessian(array, fit, derivatives, is_free) @ gradient
    leaves = np.where(step[:3] < 0, fit.xyz_m <= grid.low_m, fit.xyz_m >= grid.high_m) & is_free
    if leaves.any():
        step = _inverse_hessian(array, fit, derivatives, is_free & ~leaves) @ gradient
    return step, float(step @ gradient)


def _inverse_hessian(
    array: Array, fit: Fit, derivatives: FloatArray, is_free: BoolArray
) -> FloatArray:
    """Invert H = κ Σ w p² J Jᵀ over the free coordinates and time, with the grid as a prior."""
    information = fit.sharpness * fit.weights * fit.predicted**2
    hessian = derivatives.T * information @ derivatives + np.diag([*array.spread_m**-2.0, 0])
    free, inverse = np.ix_(*[np.r_[is_free, True]] * 2), np.zeros((4, 4))
    inverse[free] = np.linalg.inv(hessian[free])
    return inverse

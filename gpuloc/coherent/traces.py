"""Matched-filtered traces, and the ways in which they are read."""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuloc.coherent.constants import COHERENT
from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.time import NS_PER_S, Clock


@dataclass(frozen=True, eq=False)
class Traces:
    """A row each. An arrival is a symmetric pulse that peaks at its onset; gaps are zero."""

    clock: Clock
    start: int
    """The clock's sample from which times are counted."""
    firsts: IntArray
    """The first sample of each row, after that."""
    values: Float32Array
    """In deviations of the noise: shape (rows, samples)."""
    live: BoolArray
    sensitivities: FloatArray
    """The peak that a wavelet of unit size gives; zero for a channel with no usable waveforms."""

    def time_s(self, time_ns: int) -> float:
        return (time_ns - self.clock.time_ns(self.start)) / NS_PER_S

    def time_ns(self, time_s: float) -> int:
        """Return an instant, to the microsecond, or to the nanosecond on a fast clock."""
        time_ns = self.clock.time_ns(self.start, time_s * self.clock.rate_hz)
        return round(time_ns, -3 if self.clock.rate_hz < 1e4 else 0)

    def is_live(self, times_s: FloatArray) -> BoolArray:
        """Tell which rows have waveforms, each at a time of its own."""
        columns = np.rint(times_s * self.clock.rate_hz).astype(int) - self.firsts
        inside = columns.clip(0, self.live.shape[1] - 1)
        is_recorded = self.live[np.arange(len(columns)), inside] & (self.sensitivities > 0)
        return is_recorded & (inside == columns)

    def gather(self, times_s: FloatArray, reach: int) -> FloatArray:
        """Return ``reach`` samples either side of a time in each row: (rows, 2 reach + 1).

        They are interpolated by cubics. A row that does not hold them all is zero.
        """
        columns = times_s * self.clock.rate_hz - self.firsts - reach - 1
        whole, width = np.floor(columns).astype(int), 2 * reach + 1
        windows = sliding_window_view(self.values, width + 3, axis=1)
        inside = whole.clip(0, windows.shape[1] - 1)
        # Rows run along the last axis meanwhile, since they are many and the lags few.
        samples = windows[np.arange(len(whole)), inside].T.copy()
        # Lagrange's weights for the samples at −1, 0, 1 and 2.
        x, is_held = (columns - whole).astype(np.float32), inside == whole
        outer, inner = is_held * x * (x - 1) / 6, is_held * (x + 1) * (x - 2) / 2
        weights = -outer * (x - 2), inner * (x - 1), -inner * x, outer * (x + 1)
        return np.einsum("kr,lrk->lr", weights, sliding_window_view(samples, 4, axis=0)).T

    def balanced(self, run: int) -> Float32Array:
        """Return the values, turned down wherever three runs of so many samples are loud.

        So no burst at a few stations can outweigh the rest, and noise is left nearly as it is.
        """
        n_rows, n_runs = len(self.values), self.values.shape[1] // run
        runs = self.values[:, : n_runs * run].reshape(n_rows, n_runs, run)
        energy = np.pad(np.einsum("rnk,rnk->rn", runs, runs), ((0, 0), (1, 1)))
        power = (energy[:, :-2] + energy[:, 1:-1] + energy[:, 2:]) / (3 * run)
        factors = 1 / np.sqrt(np.maximum(power / COHERENT.loud_trace, 1))
        balanced = factors.repeat(run, axis=1)
        return np.multiply(balanced, self.values[:, : n_runs * run], out=balanced)

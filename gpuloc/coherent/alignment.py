"""The first step of learning: events and statics from envelopes, which skip no cycles."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from gpuloc.coherent.array import Array
from gpuloc.coherent.constants import COHERENT
from gpuloc.coherent.traces import Traces
from gpuloc.coherent.wavelet import centre_period_s
from gpuloc.core.arrays import FloatArray

_ROUNDS = 5


@dataclass(frozen=True, eq=False)
class Source:
    xyz_m: FloatArray
    origin_s: float

    def moved(self, step: FloatArray, array: Array) -> "Source":
        """Return the source after a step in x, y, depth and time, but still in the grid."""
        xyz_m = (self.xyz_m + step[:3]).clip(array.grid.low_m, array.grid.high_m)
        return Source(xyz_m, self.origin_s + float(step[3]))


def align(
    array: Array, traces: Sequence[Traces], sources: Sequence[Source]
) -> tuple[Array, list[Source]]:
    """Alternate between the statics that all events share and each event's own position."""
    clock, period_s = traces[0].clock, centre_period_s(array.band_hz)
    reach = clock.samples(COHERENT.static_periods * period_s)
    lags_s = clock.period_s * np.arange(-reach, reach + 1)
    evidence = [_evidence(each) for each in traces]

    def log_likelihood(event: int, statics_s: FloatArray | float) -> FloatArray:
        """Return that of each row's arrival being at each lag after its prediction."""
        source = sources[event]
        arrivals_s = source.origin_s + array.paths.times.at(source.xyz_m[None])[0] + statics_s
        return evidence[event].gather(arrivals_s, reach)

    events, statics_s, spread_s = range(len(traces)), array.statics_s, period_s
    late_s = [lags_s[log_likelihood(event, 0).sum(axis=0).argmax()] for event in events]
    sources = [
        replace(s, origin_s=s.origin_s + late) for s, late in zip(sources, late_s, strict=True)
    ]
    for _ in range(_ROUNDS):
        together = np.sum([log_likelihood(event, 0) for event in events], axis=0)
        usual_s = phase_means(array, statics_s)
        statics_s, variance_s2 = _posterior(together, lags_s, usual_s, spread_s)
        spread_s = max(clock.period_s, np.sqrt(np.mean((statics_s - usual_s) ** 2 + variance_s2)))
        sources = [
            _relocated(array, sources[event], log_likelihood(event, statics_s), lags_s, period_s)
            for event in events
        ]
    return replace(array, statics_s=statics_s), sources


def phase_means(array: Array, values: FloatArray) -> FloatArray:
    """Return, for each row, the mean over the rows of its phase."""
    means = np.empty(len(array))
    for rows in array.rows_of_phase.values():
        means[rows] = values[rows].mean()
    return means


def _evidence(traces: Traces) -> Traces:
    """Return the log-likelihood of an arrival of unknown size and phase: half the squared envelope.

    A loud row is scaled down, so that no one event or burst decides.
    """
    quadrature = scipy.fft.irfft(-1j * scipy.fft.rfft(traces.values))
    energy = (traces.values**2 + quadrature**2) / 4
    highest = energy.max(axis=1, keepdims=True)
    return replace(traces, values=energy / np.maximum(1, highest / COHERENT.most_evidence))


def _posterior(
    log_likelihood: FloatArray, lags_s: FloatArray, mean_s: FloatArray, spread_s: float
) -> tuple[FloatArray, FloatArray]:
    """Return the mean and the variance of each row's lag, under a Gaussian prior."""
    log_prior = -0.5 * ((lags_s - mean_s[:, None]) / spread_s) ** 2
    shares = scipy.special.softmax(log_likelihood + log_prior, axis=1)
    means_s = shares @ lags_s
    return means_s, shares @ lags_s**2 - means_s**2


def _relocated(
    array: Array, source: Source, log_likelihood: FloatArray, lags_s: FloatArray, period_s: float
) -> Source:
    """Take a Newton step on the rows' lags, each weighted by how far it has narrowed its prior."""
    doubt_s = COHERENT.doubt_periods * period_s
    late_s, variance_s2 = _posterior(log_likelihood, lags_s, np.zeros(len(array)), doubt_s)
    narrowing = np.clip(1 - variance_s2 / doubt_s**2, 0.1, 1)
    derivatives = array.derivatives(source.xyz_m) * [*np.greater(array.grid.shape, 1), 1]
    step = np.linalg.lstsq(derivatives.T * narrowing @ derivatives, late_s @ derivatives, 1e-14)[0]
    return source.moved(step, array)

"""Delays between events' waveforms, to a fraction of a sample."""

from dataclasses import dataclass

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.delays import Delays
from gpuloc.picks.cuts import middle_period_s
from gpuloc.signal.filters import Band

_PAIRS_AT_ONCE = 2048
_LEAST_DELAYS = 4
_WILD_MEDIANS = 8.0
_LEAD_PERIODS = 1.0
_WAVE_PERIODS = {"P": 4.0, "S": 6.0}
_LAG_PERIODS = 2.0


@dataclass(frozen=True, eq=False)
class CorrelationWindows:
    """Every event's filtered waveform round its arrival at one station-phase."""

    samples: Float32Array
    """Shape (events, components, samples); zeros where there is no record."""
    start_s: FloatArray
    """Each window's first sample, after its event's origin time."""
    rate_hz: float
    margin: int
    """Samples at each end that are there to slide over: the largest lag."""


@dataclass(frozen=True)
class WindowLayout:
    """How far a window reaches on each side of the arrival, margins included."""

    before_s: float
    after_s: float
    margin_s: float

    def empty(self, events: int, components: int, rate_hz: float) -> CorrelationWindows:
        """Return windows with no records yet, a sample short to allow for rounding."""
        length = int((self.before_s + self.after_s) * rate_hz) - 1
        samples = np.zeros((events, components, length), np.float32)
        return CorrelationWindows(
            samples, np.zeros(events), rate_hz, max(2, round(self.margin_s * rate_hz))
        )


def window_layout(phase: str, band_hz: Band) -> WindowLayout:
    """Return the window of a phase, which is some periods of the middle of the band."""
    period_s = middle_period_s(band_hz)
    margin_s = _LAG_PERIODS * period_s
    before_s, after_s = _LEAD_PERIODS * period_s, _WAVE_PERIODS[phase] * period_s
    return WindowLayout(before_s + margin_s, after_s + margin_s, margin_s)


def correlate(
    windows: CorrelationWindows, pairs: IntArray, station_phase: int, least_coefficient: float
) -> Delays:
    """Return the delays of the pairs whose waveforms are alike, weighted by coefficient².

    Each event's window slides over the other's. The two lags must agree within a sample, which
    guards against a skipped cycle, and the delay is their mean.
    """
    recorded = np.asarray(windows.samples.any(axis=(1, 2)))
    pairs = pairs[recorded[pairs].all(axis=1)].astype(np.int32)
    parts = []
    for start in range(0, len(pairs), _PAIRS_AT_ONCE):
        first, second = pairs[start : start + _PAIRS_AT_ONCE].T
        one, other = windows.samples[first], windows.samples[second]
        lag, coefficient = best_lag(other, one, windows.margin)
        back_lag, back_coefficient = best_lag(one, other, windows.margin)
        coefficient = (coefficient + back_coefficient) / 2
        offset_s = windows.start_s[first] - windows.start_s[second]
        delay_s = offset_s + (lag - back_lag) / 2 / windows.rate_hz
        delays = Delays(first, second, np.full_like(first, station_phase), delay_s, coefficient**2)
        parts.append(delays[(coefficient >= least_coefficient) & (np.abs(lag + back_lag) <= 1)])
    return Delays.join(parts)


def confirmed(delays: Delays, predicted_s: FloatArray) -> Delays:
    """Return the delays that the others of their pair bear out.

    ``predicted_s`` has shape (events, station-phases). A few waveforms correlate by chance, so a
    pair needs several. A delay whose residual is far from the others', by the pair's scatter and
    by the usual one, has matched another event.
    """
    if not len(delays):
        return delays
    _, pair = np.unique(delays.first.astype(np.int64) << 32 | delays.second, return_inverse=True)
    first_s, second_s = predicted_s[[delays.first, delays.second], delays.station_phase]
    residual_s = delays.delay_s - (first_s - second_s)
    size_s = np.abs(residual_s - group_medians(residual_s, pair))
    agrees = size_s <= _WILD_MEDIANS * np.maximum(group_medians(size_s, pair), np.median(size_s))
    return delays[agrees & (np.bincount(pair, agrees)[pair] >= _LEAST_DELAYS)]


def group_medians(values: FloatArray, group: IntArray) -> FloatArray:
    """Return, for each value, the median of its group."""
    counts, ordered = np.bincount(group), values[np.lexsort((values, group))]
    starts = counts.cumsum() - counts
    return (ordered[starts + counts // 2] + ordered[starts + (counts - 1) // 2])[group] / 2


def best_lag(
    templates: Float32Array, records: Float32Array, margin: int
) -> tuple[FloatArray, FloatArray]:
    """Return how many samples each record is later than its template, and their coefficient.

    The template loses its margins, and all components make one normalised coefficient. A cosine
    through the peak and its neighbours places it between samples. A peak at the largest lag is
    no peak, and has a lag of NaN.
    """
    from scipy import fft

    length = records.shape[-1]
    core = templates[..., margin : length - margin]
    size = fft.next_fast_len(length, real=True)
    cross = (fft.rfft(core, size).conj() * fft.rfft(records, size)).sum(axis=1)
    product = fft.irfft(cross, size)[:, : 2 * margin + 1]
    running = np.pad((records**2).sum(axis=1, dtype=float).cumsum(axis=1), ((0, 0), (1, 0)))
    energy = running[:, core.shape[-1] :] - running[:, : 2 * margin + 1]
    scale = np.sqrt(energy * (core**2).sum(axis=(1, 2), dtype=float)[:, None])
    curve = np.divide(product, scale, out=np.zeros_like(scale), where=scale > 0)

    peak = curve.argmax(axis=1)
    inside = np.clip(peak, 1, 2 * margin - 1)
    left, top, right = np.take_along_axis(curve, inside[:, None] + np.arange(-1, 2), axis=1).T
    with np.errstate(invalid="ignore", divide="ignore"):
        turn = np.arccos((left + right) / (2 * top))
        phase = np.arctan((right - left) / (2 * top * np.sin(turn)))
        lag = np.where(peak == inside, peak - margin + phase / turn, np.nan)
    return lag, np.minimum(top / np.cos(phase), 1.0)

"""The axis along which an arrival moves a three-component sensor, and how well that is known.

The axis is the first eigenvector of the motion's covariance (Flinn, 1965).
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.station import Station
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.picks.cuts import cut, middle_period_s
from gpuloc.signal.filters import HIGHEST_CORNER, Band

_WAVE_PERIODS = 1.0
"""How much of an arrival is measured. Later motion is mostly scattered."""
_SLIDE_PERIODS = (-0.5, 1.0)
"""How far from the onset that window may start, to hold the most energy."""
_NOISE_PERIODS = 6.0
_LEAST_FREEDOM = 3.0


class Triad(NamedTuple):
    """The three channels of one sensor, the vertical first."""

    station: Station
    channels: tuple[ChannelId, ...]
    axes: FloatArray
    """The way each channel points, in x, y and depth: a row each."""
    is_oriented: bool
    """If not, the axes are only nominal."""
    is_buried: bool
    """Whether it is far enough down to move with the arriving wave alone, without its echo."""


class Polarisation(NamedTuple):
    axis: FloatArray
    """A unit vector in x, y and depth. Its sign means nothing."""
    variance_rad2: float
    """Of its angle, in any one plane."""


def polarisations(
    triad: Triad, segments: Sequence[Segment], onsets_ns: Sequence[int], band_hz: Band
) -> list[Polarisation | None]:
    """Return the motion at rising onsets, such as P's and S's; None where there is no clear one."""
    period_s = middle_period_s(band_hz)
    before_s = (_NOISE_PERIODS - _SLIDE_PERIODS[0]) * period_s
    after_s = (_SLIDE_PERIODS[1] + _WAVE_PERIODS) * period_s
    span_ns = onsets_ns[0] - to_ns(before_s), onsets_ns[-1] + to_ns(after_s)
    waveform = cut(segments, triad.channels, onsets_ns[0], span_ns, band_hz)
    if waveform is None or sorted(waveform.channels) != sorted(triad.channels):
        return [None] * len(onsets_ns)
    rows = [waveform.channels.index(channel) for channel in triad.channels]
    motion, rate_hz = np.linalg.solve(triad.axes, waveform.samples[rows]), waveform.rate_hz

    onsets = (np.array(onsets_ns) - waveform.start_ns) / NS_PER_S * rate_hz
    firsts = np.rint(onsets + _SLIDE_PERIODS[0] * period_s * rate_hz).astype(int).clip(0)
    stops = np.rint(onsets + after_s * rate_hz).astype(int)
    stops = np.minimum(stops, np.r_[firsts[1:], motion.shape[1]])  # P's window ends before S's.
    noise = float(np.mean(motion[:, : firsts[0]] ** 2)) if firsts[0] else 0.0
    length = max(3, round(_WAVE_PERIODS * period_s * rate_hz))
    width_hz = min(band_hz[1], HIGHEST_CORNER * rate_hz) - band_hz[0]
    freedom = max(2 * width_hz * length / rate_hz, _LEAST_FREEDOM)
    return [
        _principal_axis(_loudest(motion[:, first:stop], length), noise, freedom)
        if stop - first >= length
        else None
        for first, stop in zip(firsts, stops, strict=True)
    ]


def _loudest(motion: FloatArray, length: int) -> FloatArray:
    energy = np.convolve(np.sum(motion**2, axis=0), np.ones(length), "valid")
    return motion[:, energy.argmax() :][:, :length]


def _principal_axis(motion: FloatArray, noise: float, freedom: float) -> Polarisation | None:
    """Return the axis of motion (3, samples) that holds ν independent samples a channel.

    Its variance is σ² λ₁ / (ν s²) (after Anderson, 1963). The scatter σ² is that across the axis,
    and at least the noise. The signal s is what λ₁ has beyond that of noise alone, which is about
    σ² (1 + √(3 / ν))² at most. So the more linear the motion, the less the variance.
    """
    values, vectors = np.linalg.eigh(motion @ motion.T / motion.shape[1])
    scatter = max(values[:2].mean() * freedom / (freedom - 1), noise)
    signal = values[2] - scatter * (1 + math.sqrt(3 / freedom))
    if not signal > 0:
        return None
    return Polarisation(vectors[:, 2], float(scatter * values[2] / (freedom * signal**2)))

"""The onset of a wave, by Akaike's information criterion on the waveform (Maeda, 1985)."""

import math
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray

NOISE_PERIODS = 16.0
"""How much of the record before an onset measures the noise."""
_LEAST_NOISE_PERIODS = 1.0
_FREEDOM_PER_PERIOD = 2.0
"""Independent samples in one period of band-passed noise."""


class Onset(NamedTuple):
    sample: float
    uncertainty: float
    """One standard deviation, in samples."""
    snr: float
    """The RMS amplitude after the onset over that before it."""


def aic(total: FloatArray, onsets: IntArray) -> FloatArray:
    """Return AIC(k) = k ln(mean power before k) + (n - k) ln(mean power from k), for 0 < k < n.

    ``total[k]`` is the energy of the first k of n samples. The AIC is infinite where the power
    falls at k, which is no onset.

    >>> aic(np.cumsum([0.0, 1, 1, 1, 9, 9]), np.array([2, 3, 4])).round(1).tolist()
    [5.5, 4.4, 6.6]
    """
    length, whole, head = len(total) - 1, float(total[-1]), total[onsets]
    floor, rest = 1e-12 * whole / length, length - onsets
    before, after = head / onsets + floor, (whole - head) / rest + floor
    return np.where(after > before, onsets * np.log(before) + rest * np.log(after), np.inf)


def find_onset(
    power: FloatArray, expected: float, reach: float, period: float, duration: float
) -> Onset | None:
    """Return the onset within ``reach`` of an expected sample; None if the power never rises.

    All lengths are in samples. The AIC is taken up to the end of the strongest burst of some
    ``duration``, so that a fading coda does not blur it. exp(-AIC/2), counted over independent
    samples, is the likelihood of each onset. A Gaussian prior with σ of half the reach
    multiplies it; the pick is at the peak, and its uncertainty is the spread about that.
    """
    burst = max(2, round(duration))
    first = max(round(expected - reach), round(_LEAST_NOISE_PERIODS * period), 2)
    last = min(round(expected + reach), len(power) - burst)
    if last <= first:
        return None
    total = np.zeros(len(power) + 1)
    power.cumsum(out=total[1:])
    samples = np.arange(first, last + 1)
    prior = (2 * (samples - expected) / reach) ** 2
    energy = total[first + burst : last + burst + 1] - total[first : last + 1]
    strongest = int((energy * np.exp(-prior / 4)).argmax())
    if energy[strongest] <= 0:
        return None
    stop = first + strongest + burst
    samples = samples[: strongest + burst // 2]
    cost = aic(total[: stop + 1], samples) * min(1.0, _FREEDOM_PER_PERIOD / period)
    cost += prior[: len(samples)]
    best = int(cost.argmin())
    if not math.isfinite(cost[best]):
        return None
    onset = first + best
    chance = np.exp((cost[best] - cost) / 2)
    variance = chance @ (samples - onset) ** 2 / chance.sum()
    quiet = max(0, onset - round(NOISE_PERIODS * period))
    signal = (total[onset + burst] - total[onset]) / burst
    noise = (total[onset] - total[quiet]) / (onset - quiet)
    snr = math.sqrt(signal / max(noise, 1e-12 * signal)) if signal > 0 else 0.0
    return Onset(onset - 0.5, math.sqrt(variance + 1 / 12), snr)

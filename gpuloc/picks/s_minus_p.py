"""Timing P by the S wave at the same buried sensor.

In the far field both have the source's pulse, and below the ground neither is mixed with an echo.
S is mostly the louder, so it makes a matched filter. A faint P is then timed without the delay
with which it rises out of the noise.
"""

from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import FloatArray

PULSE_PERIODS = (-0.25, 1.25)
"""The part of S that is the template, from its onset."""
REACH_PERIODS, NOISE_PERIODS = 1.0, 12.0
_LEAST_RATIO = 4.0
"""Of the correlation to that of noise."""
_LEAST_LIKENESS = 0.5
"""The share of P's energy that the template must explain."""
_UNLIKE_PERIODS = 0.05
"""The error that comes of S losing more of its high frequencies on the way."""


class Lag(NamedTuple):
    """From P to S, in samples."""

    samples: float
    error: float
    snr: float


def s_minus_p(motion: FloatArray, p_guess: float, s_onset: float, period: float) -> Lag | None:
    """Return the lag in motion (3, samples), unless P is too faint, too near S or unlike it.

    A pulse of any size and direction has ln L = Σ c² / 2σ² at each lag, where c are the channels'
    correlations with the template and σ² is their variance in noise.
    """
    first, stop = (round(s_onset + edge * period) for edge in PULSE_PERIODS)
    middle, reach = round(p_guess + first - s_onset), round(REACH_PERIODS * period)
    length, quiet = stop - first, middle - reach - (stop - first)
    if quiet < 2 * period or middle + reach + length > first or stop > motion.shape[1]:
        return None
    template = np.linalg.svd(motion[:, first:stop], full_matrices=False)[2][0]
    powers = np.sum([np.correlate(row[:first], template) ** 2 for row in motion], axis=0)
    starts = np.arange(middle - reach, middle + reach + 1)
    ratios2 = powers[starts] / (powers[:quiet].mean() / len(motion) + 1e-300)

    logs = ratios2 / 2 - 2 * ((starts - middle) / reach) ** 2
    best = int(logs.argmax())
    energy = np.sum(motion[:, starts[best] :][:, :length] ** 2)
    energy -= length * np.mean(motion[:, :quiet] ** 2) * len(motion)
    is_clear = ratios2[best] >= _LEAST_RATIO**2 and powers[starts[best]] >= _LEAST_LIKENESS * energy
    if not (is_clear and 0 < best < len(starts) - 1):
        return None
    before, peak, after = logs[best - 1 : best + 2]
    start = starts[best] + (after - before) / (2 * (2 * peak - before - after))
    variance = np.average((starts - starts[best]) ** 2, weights=np.exp(logs - peak))
    error = np.sqrt(variance + (_UNLIKE_PERIODS * period) ** 2)
    return Lag(float(first - start), float(error), float(np.sqrt(ratios2[best])))

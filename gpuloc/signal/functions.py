"""Characteristic functions: from a channel's mean powers to a ratio that is near one in noise.

Each takes powers (powers, ..., samples) and two window lengths in samples. It looks at most
``long + short`` samples back and ``short`` ahead, and treats NaN as a gap.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.signal.filters import gaussian_mean, window_mean

FunctionName = Literal["onset", "envelope", "kurtosis", "as-is", "neural"]

LEAST_BACKGROUND = 0.15
"""The share of the long window that must have records."""
_CHANCE = 0.05
"""A probability below this hardly tells of an arrival."""


def onset(powers: FloatArray, short: int, long: int) -> FloatArray:
    """Return the STA/LTA of energy (Allen, 1978), with the STA just after each sample.

    The LTA is held near the level of the last few STAs. So an arrival is judged against the coda
    that it lies in, not against a far larger event before, nor against the quiet before that.
    """
    energy = powers[0]
    background = window_mean(energy, -long, 0, least=LEAST_BACKGROUND)
    lately = window_mean(energy, -min(long, round(CONSTANTS.recent_windows * short)), 0)
    return window_mean(energy, 0, short) / np.clip(
        background, lately / CONSTANTS.recent_factor, CONSTANTS.recent_factor * lately
    )


def envelope(powers: FloatArray, short: int, long: int) -> FloatArray:
    """Return the squared envelope in a Gaussian window, over its geometric mean before.

    Averaged over a period, the square of a record is half the square of its Hilbert envelope.
    """
    energy = gaussian_mean(powers[0], (short - 0.5) / 3)
    return energy / np.exp(window_mean(np.log(energy), -long, 0, least=LEAST_BACKGROUND))


def kurtosis(powers: FloatArray, short: int, long: int) -> FloatArray:
    """Return the square of the factor by which kurtosis grows across each sample."""
    half = max(1, short // 2)
    before, after = (
        window_mean(powers, min(end - long, -2 * half), end, least=2 * LEAST_BACKGROUND)
        for end in (-half, half)
    )
    return np.square(after[1] / before[1] * np.square(before[0] / after[0]))


def as_is(powers: FloatArray, short: int, long: int) -> FloatArray:
    """Return probabilities, such as a neural picker's, on the scale of the other functions."""
    return 1 + gaussian_mean(np.maximum(powers[0], 0), (short - 0.5) / 6) / _CHANCE


@dataclass(frozen=True)
class Function:
    ratio: Callable[[FloatArray, int, int], FloatArray]
    powers: tuple[int, ...]
    """The powers of the samples whose means it needs."""
    long_per_short: float
    """The usual length of the long window."""
    s_stretch: int = 1
    """How much longer the short window is for S, which rises more slowly than P."""


FUNCTIONS: dict[FunctionName, Function] = {
    "onset": Function(onset, (2,), CONSTANTS.long_windows, s_stretch=2),
    "envelope": Function(envelope, (2,), 30),
    "kurtosis": Function(kurtosis, (2, 4), 12),
    "as-is": Function(as_is, (1,), 1),
}
FUNCTIONS["neural"] = FUNCTIONS["onset"]
"""Where no picker runs: for alerts, which cannot wait for its window, and for choosing a band."""

"""Characteristic functions: from mean powers of a channel to a ratio that is near one in noise.

Each looks at a finite window, treats NaN as a gap and works along the last axis.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.signal.filters import gaussian_mean, window_mean

FunctionName = Literal["onset", "envelope", "kurtosis", "as-is"]
P = {"rec": 2.0, "recn": 2, "p0": 0.05}


def onset(powers: FloatArray, short: int, long: int) -> FloatArray:
    energy = powers[0]
    background = window_mean(energy, -long, 0)
    recent = window_mean(energy, -P["recn"] * short, 0)
    return window_mean(energy, 0, short) / np.minimum(background, P["rec"] * recent)


def envelope(powers: FloatArray, short: int, long: int) -> FloatArray:
    energy = gaussian_mean(powers[0], short / 3)
    return energy / np.exp(window_mean(np.log(energy), -long, 0, least=0.2))


def kurtosis(powers: FloatArray, short: int, long: int) -> FloatArray:
    second, fourth = window_mean(powers, short - long, short // 2)
    before2, before4 = window_mean(powers, -long, -short // 2)
    return np.square((fourth / np.square(second)) / (before4 / np.square(before2)))


def as_is(powers: FloatArray, short: int, long: int) -> FloatArray:
    return 1 + gaussian_mean(np.maximum(powers[0], 0), short / 3) / P["p0"]


@dataclass(frozen=True)
class Function:
    ratio: Callable[[FloatArray, int, int], FloatArray]
    """Takes mean powers (powers, ..., samples) and the two windows in samples."""
    powers: tuple[int, ...]
    long_per_short: float
    """The usual length of the long window."""


FUNCTIONS: dict[FunctionName, Function] = {
    "onset": Function(onset, (2,), 6),
    "envelope": Function(envelope, (2,), 40),
    "kurtosis": Function(kurtosis, (2, 4), 12),
    "as-is": Function(as_is, (1,), 1),
}

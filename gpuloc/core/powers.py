"""The first step of the pipeline, as a back end sees it: raw samples to mean powers."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import FloatArray

MeanPowers = NDArray[np.floating[Any]]
"""Shape (exponents, channels, bands, samples of the clock), with NaN in gaps."""


class PowerRun(NamedTuple):
    """Unbroken samples of one channel, and the intervals that they are averaged over.

    In each band the samples are filtered in float64, and raised to each exponent by squaring.
    Sample ``j`` then holds from ``j`` to ``j + 1``, and interval ``k`` runs from
    ``edge + step * k`` to ``edge + step * (k + 1)``. Its mean is the sum, in order, of each sample
    times its overlap with the interval, multiplied by ``1 / step``. No operation is fused.
    """

    samples: NDArray[Any]
    """They cover all the intervals."""
    sections: FloatArray
    """Shape (bands, 3, 6): rows of b0, 0, -b0, 1, a1, a2, run in transposed direct form II.
    They are NaN for a band that the rate cannot hold. With no bands nothing is filtered."""
    state: FloatArray
    """Shape (bands, 3, 2): the filters' state before the first sample. It is replaced by that
    before sample `resume`."""
    edge: float
    step: float
    intervals: int
    resume: int
    """Not after the end of the intervals."""
    channel: int
    column: int
    """Where the mean of the first interval goes."""


def blank_powers(exponents: Sequence[int], shape: tuple[int, int, int]) -> MeanPowers:
    """Return the powers of (channels, bands, samples) with no waveforms.

    They are float32, unless a fourth power is among them: in SI units that would underflow.
    """
    return np.full((len(exponents), *shape), np.nan, np.float64 if 4 in exponents else np.float32)

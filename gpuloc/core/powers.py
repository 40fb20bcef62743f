"""The first step of the pipeline, as a back end sees it: raw samples to mean powers."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import FloatArray, IntArray

MeanPowers = NDArray[np.floating[Any]]
"""Shape (exponents, channels, bands, samples of the clock), with NaN in gaps."""


@dataclass(frozen=True, eq=False, kw_only=True)
class PowerRuns:
    """Runs of unbroken samples, and the intervals that they are averaged over.

    In each band a run's samples are filtered in float64, and raised to each exponent by squaring.
    Sample ``j`` then holds from ``j`` to ``j + 1``, and interval ``k`` runs from
    ``edge + step * k`` to ``edge + step * (k + 1)``. Its mean is the sum, in order, of each sample
    times its overlap with the interval, multiplied by ``1 / step``. No operation is fused.
    """

    samples: NDArray[Any]
    """Of all runs: int32, float32 or float64."""
    sections: FloatArray
    """Shape (filters, bands, 3, 6): rows of b0, 0, -b0, 1, a1, a2, in transposed direct form II.
    They are NaN for a band that a rate cannot hold. With no bands nothing is filtered."""
    state: FloatArray
    """Shape (runs, bands, 3, 2): the filters' state before the first sample. It is replaced by
    that before sample `resume`."""
    edge: FloatArray
    step: FloatArray
    first: IntArray
    """Where each run starts in the samples."""
    filter: IntArray
    intervals: IntArray
    resume: IntArray
    """Not after the end of the intervals."""
    channel: IntArray
    column: IntArray
    """Where the mean of the first interval goes."""

    @property
    def length(self) -> IntArray:
        """The samples that each run's intervals take in."""
        return np.ceil(self.edge + self.step * self.intervals).astype(np.int64)

    def tables(self) -> tuple[IntArray, FloatArray]:
        """Return the columns from ``first`` on, and ``edge`` and ``step``, as rows of runs."""
        whole = self.first, self.filter, self.intervals, self.resume, self.channel, self.column
        return np.array(whole, np.int64).T.copy(), np.array([self.edge, self.step], float).T.copy()


def power_type(exponents: Sequence[int]) -> type[np.floating[Any]]:
    """Return float32, unless there is a fourth power: in SI units that would underflow."""
    return np.float64 if 4 in exponents else np.float32

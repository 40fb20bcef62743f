"""Imaging conditions: how the rows combine at a node.

With envelopes, ``sum`` is equation 1 of Baker, Granat and Clayton (2005), and ``groups`` is the
high-resolution Kirchhoff summation: the product of such sums over groups of stations. With any
other function, they combine that function's peaks in the same ways.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.stack import Condition
from gpuloc.core.windows import running_maximum
from gpuloc.imaging.likelihood import Likelihood

ConditionName = Literal["geometric", "sum", "groups", "semblance", "coherent"]

_HIGHEST_PRODUCT = 1e36


@dataclass(frozen=True)
class Imaging:
    """A back end's way to combine terms, and the rows (rows, samples) to give it."""

    combine: Condition
    rows: Callable[[Likelihood], Float32Array]
    label: str

    def value(self, terms: FloatArray, groups: tuple[int, ...]) -> FloatArray:
        """Return the image from its terms (..., rows), as `Migration` defines it."""
        if self.combine == "product":
            sums = np.add.reduceat(terms, np.cumsum([0, *groups[:-1]]), axis=-1)
            return np.prod(sums.clip(0), axis=-1)
        total = terms.sum(axis=-1)
        return total if self.combine == "sum" else total.clip(0) ** 2 / (np.sum(terms**2, -1) + 1)


def log_ratios(likelihood: Likelihood) -> Float32Array:
    return likelihood.rows


def _peaks(likelihood: Likelihood) -> Float32Array:
    """Return the amplitudes of the unexplained peaks, as shares of each row's highest."""
    amplitudes = np.expm1(likelihood.peaks.heights / 2) * likelihood.unexplained
    shares = amplitudes / amplitudes.max(axis=1, keepdims=True).clip(1e-9)
    return likelihood.blurred(shares).astype(np.float32)


def _peak_means(likelihood: Likelihood) -> Float32Array:
    """Return peaks that add up to their mean in each group, and to one in a dead group."""
    rows = _peaks(likelihood)
    for group, recorded in _groups(rows, likelihood):
        group[:] = group / recorded if recorded else 1 / len(group)
    return rows


def _envelopes(likelihood: Likelihood) -> Float32Array:
    """Return the envelopes in units of the noise. A known event's arrivals count as noise."""
    floor = CONSTANTS.ratio_floor
    powers = (1 + floor) * np.exp(likelihood.functions.values, dtype=float) - floor
    envelopes = np.sqrt(powers.clip(0, np.where(_explained(likelihood), 1, np.inf)))
    return (envelopes * likelihood.live).astype(np.float32)


def _explained(likelihood: Likelihood) -> BoolArray:
    """Mark the pulses of the peaks that known events explain, but not their codas.

    So a second source, whose waves come among the first's, keeps its place in the image.
    """
    peaks = likelihood.peaks
    rows, numbers = np.nonzero(~peaks.unexplained & (peaks.times < peaks.length))
    is_peak = np.zeros(peaks.live.shape, bool)
    is_peak[rows, peaks.times[rows, numbers].clip(0).astype(int)] = True
    return running_maximum(is_peak, likelihood.layout.short_samples)


def _envelope_factors(likelihood: Likelihood) -> Float32Array:
    """Return envelopes that add up to one in a dead group, scaled if a product might overflow."""
    rows, log_highest = _envelopes(likelihood), 0.0
    for group, recorded in _groups(rows, likelihood):
        if not recorded:
            group[:] = 1 / len(group)
        log_highest += np.log(max(1, group.max(axis=1).sum()))
    excess = max(0, log_highest - np.log(_HIGHEST_PRODUCT))
    return rows * np.float32(np.exp(-excess / len(likelihood.layout.groups)))


def _groups(rows: Float32Array, likelihood: Likelihood) -> Iterator[tuple[Float32Array, int]]:
    """Yield a view of each group's rows, and how many of them have waveforms."""
    ends = np.cumsum(likelihood.layout.groups)[:-1]
    for group, live in zip(np.split(rows, ends), np.split(likelihood.live, ends), strict=True):
        yield group, int(np.count_nonzero(live.any(axis=1)))


CONDITIONS: dict[str, Imaging] = {
    "geometric": Imaging("sum", log_ratios, "stack"),
    "coherent": Imaging("sum", log_ratios, "stack"),  # for the jobs that have no coherent stack
    "sum": Imaging("sum", _peaks, "sum of peaks"),
    "groups": Imaging("product", _peak_means, "product of peak means"),
    "semblance": Imaging("semblance", log_ratios, "semblance"),
    "envelope sum": Imaging("sum", _envelopes, "sum of envelopes"),
    "envelope groups": Imaging("product", _envelope_factors, "product of sums"),
}
OF_ENVELOPES = {"sum": "envelope sum", "groups": "envelope groups"}

"""Imaging conditions: how the rows combine at a node.

``groups`` is the high-resolution Kirchhoff summation: envelopes in a Gaussian taper are summed
within each group of stations, and the sums are multiplied. ``sum`` is the conventional one.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray
from gpuloc.core.stack import Condition
from gpuloc.imaging.likelihood import Likelihood

ConditionName = Literal["geometric", "sum", "groups", "semblance", "coherent"]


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


def _envelopes(likelihood: Likelihood) -> Float32Array:
    """Return the amplitudes of the unexplained peaks, as shares of each row's highest."""
    amplitudes = np.expm1(likelihood.peaks.heights / 2) * likelihood.unexplained
    shares = amplitudes / amplitudes.max(axis=1, keepdims=True).clip(1e-9)
    return likelihood.blurred(shares).astype(np.float32)


def _group_means(likelihood: Likelihood) -> Float32Array:
    """Return envelopes that add up to their mean in each group, and to one in a dead group."""
    rows, ends = _envelopes(likelihood), np.cumsum(likelihood.layout.groups)[:-1]
    for group, live in zip(np.split(rows, ends), np.split(likelihood.live, ends), strict=True):
        recorded = np.count_nonzero(live.any(axis=1))
        group[:] = group / recorded if recorded else 1 / len(group)
    return rows


CONDITIONS: dict[ConditionName, Imaging] = {
    "geometric": Imaging("sum", log_ratios, "stack"),
    "coherent": Imaging("sum", log_ratios, "stack"),
    "sum": Imaging("sum", _envelopes, "sum of envelopes"),
    "groups": Imaging("product", _group_means, "product of groups"),
    "semblance": Imaging("semblance", log_ratios, "semblance"),
}

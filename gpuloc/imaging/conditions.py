"""Imaging conditions: how the station-phases' evidence combines at a node."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from gpuloc.core.arrays import Float32Array
from gpuloc.core.stack import Condition
from gpuloc.imaging.evidence import Evidence, plausible

ConditionName = Literal["geometric", "sum", "groups", "semblance"]


@dataclass(frozen=True)
class Imaging:
    """A back end's way to combine terms, and the rows to give it for a run of columns."""

    combine: Condition
    rows: Callable[[Evidence, slice], Float32Array]
    label: str


def _logarithms(evidence: Evidence, columns: slice) -> Float32Array:
    return np.ascontiguousarray(evidence.wide[:, columns])


def _envelopes(evidence: Evidence, columns: slice) -> Float32Array:
    """Return amplitudes in a Gaussian window as wide as each phase's tolerance, at most one."""
    from scipy.ndimage import gaussian_filter1d

    amplitudes = np.exp(plausible(evidence.remaining[:, columns], evidence.layout) / 2)
    for row, sigma in zip(amplitudes, evidence.layout.tolerance, strict=True):
        row[:] = gaussian_filter1d(row, sigma)
    recorded = evidence.live[:, columns].any(axis=1, keepdims=True)
    return amplitudes / amplitudes.max(axis=1, keepdims=True) * recorded


def _group_means(evidence: Evidence, columns: slice) -> Float32Array:
    """Return envelopes that add up to their mean in each group, and to one in a dead group."""
    rows = _envelopes(evidence, columns)
    for group in np.split(rows, np.cumsum(evidence.layout.groups)[:-1]):
        if recorded := int(group.any(axis=1).sum()):
            group /= recorded
        else:
            group[:] = 1 / len(group)
    return rows


CONDITIONS: dict[ConditionName, Imaging] = {
    "geometric": Imaging("sum", _logarithms, "stack"),
    "sum": Imaging("sum", _envelopes, "sum of envelopes"),
    "groups": Imaging("product", _group_means, "product of groups"),
    "semblance": Imaging("semblance", _logarithms, "semblance"),
}

"""From the channels of a fibre to fewer and quieter traces of strain rate.

Every step works on one instant, or on a few, so no result depends on how the waveforms are cut.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray, IntArray
from gpuloc.core.records import BRIDGED_SAMPLES

_MOTIONS = ("velocity", "displacement")
"""Summed from the interrogator on, so that a wave anywhere shows on all the fibre beyond."""
_DRIFTING = ("strain", "phase", "phase_difference", "displacement")
"""Not yet a rate."""


def neighbours(distances_m: FloatArray, usable: BoolArray, length_m: float) -> list[IntArray]:
    """Return the usable channels in groups no longer than a length, in order of distance.

    >>> usable = np.array([True, True, True, False, True, True])
    >>> [group.tolist() for group in neighbours(np.arange(6.0), usable, 2.9)]
    [[0, 1], [2], [4, 5]]
    """
    order = np.argsort(distances_m, kind="stable")
    step_m = float(np.median(np.diff(distances_m[order])))
    whole_m = step_m * max(1, int(length_m / step_m + 1e-6))
    order = order[usable[order]]
    bins = (distances_m[order] - distances_m[order[0]] + step_m / 2) // whole_m
    return np.split(order, np.flatnonzero(np.diff(bins)) + 1)


def to_strain(distances_m: FloatArray, quantity: str) -> Any:
    """Return the sparse matrix that turns channels into strain or its rate."""
    from scipy.sparse import csr_array, eye_array

    count = len(distances_m)
    if quantity not in _MOTIONS:
        return eye_array(count, dtype=np.float32, format="csr")
    rows = np.arange(count)
    before, after = np.maximum(rows - 1, 0), np.minimum(rows + 1, count - 1)
    slopes = (1 / (distances_m[after] - distances_m[before])).astype(np.float32)
    return csr_array((np.r_[slopes, -slopes], (np.r_[rows, rows], np.r_[after, before])))


def noise_levels(samples: Iterable[NDArray[Any]]) -> FloatArray:
    """Return each channel's usual step between samples; zero if it is dead in all the pieces."""
    whole = (piece[:, ~np.isnan(piece).all(axis=0)] for piece in samples)
    steps = np.array([np.abs(np.diff(piece)).mean(axis=1, dtype=float) for piece in whole])
    return np.ma.median(np.ma.masked_where(~(steps > 0) | np.isinf(steps), steps), axis=0).filled(0)


@dataclass(frozen=True, eq=False)
class Averaging:
    """Turns (channels, samples) into (stations, samples)."""

    matrix: Any
    """Sparse: shape (stations, channels)."""
    behind: int
    """One if the result is a difference in time, which costs the first sample; else zero."""
    offsets: Float32Array | None = None
    """Each station's mean, which would upset the median. None keeps the common mode."""

    @classmethod
    def of(
        cls, strain: Any, groups: Sequence[IntArray], noise: FloatArray, quantity: str
    ) -> "Averaging":
        """Weigh a channel that is noisier than most of its group by its inverse variance."""
        from scipy.sparse import csr_array

        weights = [np.minimum(np.median(noise[own]) / noise[own], 1) ** 2 for own in groups]
        values = np.concatenate([own / own.sum() for own in weights]).astype(np.float32)
        edges = np.cumsum([0, *map(len, groups)])
        mean = csr_array((values, np.concatenate(groups), edges), (len(groups), len(noise)))
        matrix = mean @ strain
        matrix.sort_indices()
        return cls(matrix, int(quantity in _DRIFTING))

    def without_common_mode(self, sample: NDArray[Any]) -> "Averaging":
        """Return the averaging that also takes off the median, given a piece of the waveforms."""
        means = np.ma.masked_invalid(self([sample])).mean(axis=1, keepdims=True)
        return replace(self, offsets=means.filled(0).astype(np.float32))

    def __call__(self, pieces: Iterable[NDArray[Any]]) -> Float32Array:
        rates = _steps(pieces) if self.behind else pieces
        traces = _filled(np.hstack([self.matrix @ piece for piece in rates]))
        if self.offsets is None:
            return traces  # In float64 if the samples were, or are large integers.
        traces = (traces - self.offsets).astype(np.float32, copy=False)
        return traces - _median(traces)


def _steps(pieces: Iterable[NDArray[Any]]) -> Iterator[NDArray[Any]]:
    """Yield each sample less the one before, in the stored type: a drift would swamp float32.

    Integers wrap round, so their step is right even where the counter has overflowed.

    >>> [s.tolist() for s in _steps([np.array([[65534, 65535]], "u2"), np.array([[1, 0]], "u2")])]
    [[[1]], [[2, -1]]]
    """
    last = None
    for piece in pieces:
        signed = piece.view(piece.dtype.str.replace("u", "i"))
        yield np.diff(signed if last is None else np.hstack([last, signed]))
        last = signed[:, -1:]


def _filled(traces: FloatArray) -> FloatArray:
    """Draw a line across each short run of instants that all stations lack.

    >>> _filled(np.array([[1, np.nan, np.nan, 4, np.nan]])).tolist()
    [[1.0, 2.0, 3.0, 4.0, nan]]
    """
    is_lacking = np.isnan(traces[0])
    is_lacking[is_lacking] = np.isnan(traces[:, is_lacking]).all(axis=0)
    runs = np.flatnonzero(np.diff(is_lacking, prepend=False, append=False)).reshape(-1, 2)
    for first, stop in runs.tolist():
        # A difference in time loses one sample more than is missing.
        if first > 0 and stop < traces.shape[1] and stop - first <= BRIDGED_SAMPLES + 1:
            line = np.linspace(traces[:, first - 1], traces[:, stop], stop - first + 2, axis=1)
            traces[:, first:stop] = line[:, 1:-1]
    return traces


def _median(traces: Float32Array) -> Float32Array:
    """Return the median of each column's finite values, or zero. Sorting beats NumPy's median.

    >>> _median(np.array([[1, 4, np.nan], [9, np.inf, np.nan], [2, 6, np.nan]])).tolist()
    [2.0, 5.0, 0.0]
    """
    ordered = traces.T.copy()
    is_known = np.isfinite(ordered)
    ordered[~is_known] = np.inf
    ordered.sort()
    counts, columns = np.count_nonzero(is_known, axis=1), np.arange(len(ordered))
    middle = (ordered[columns, (counts - 1) // 2] + ordered[columns, counts // 2]) / 2
    return np.where(counts > 0, middle, np.float32(0))

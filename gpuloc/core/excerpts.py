"""Taking short runs of many channels out of a block at once."""

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray
from gpuloc.core.block import Block


def rows_holding(block: Block, numbers: IntArray, times_ns: IntArray) -> IntArray:
    """Return the segment of each numbered channel that holds an instant, or -1."""
    low, high = block.rows(numbers)
    is_recorded = high > low
    if not is_recorded.any():
        return np.full(numbers.shape, -1)
    low, high = low * is_recorded, high * is_recorded
    while (high - low > 1).any():
        middle = (low + high) // 2
        has_begun = block.start_ns[middle] <= times_ns
        low, high = np.where(has_begun, middle, low), np.where(has_begun, high, middle)
    holds = (block.start_ns[low] <= times_ns) & (times_ns < block.end_ns[low])
    return np.where(is_recorded & holds, low, -1)


def end_to_end(block: Block, rows: IntArray, firsts: IntArray, lengths: IntArray) -> FloatArray:
    """Return a run of the samples of each of some segments, one after another."""
    places = places_of(block.first[rows] + firsts, lengths)
    return block.samples.take(places).astype(float, copy=False)


def places_of(firsts: IntArray, lengths: IntArray) -> IntArray:
    """Return the indices of some runs, one after another.

    >>> places_of(np.array([7, 2]), np.array([2, 3])).tolist()
    [7, 8, 2, 3, 4]
    """
    places = (firsts - (np.cumsum(lengths) - lengths)).repeat(lengths)
    places += np.arange(len(places))
    return places

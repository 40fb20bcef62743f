"""Sets of time, as sorted and disjoint half-open spans of nanoseconds."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import pairwise

Spans = Sequence[tuple[int, int]]

ALWAYS = (-(2**63), 2**63)


def intersect(spans: Spans, others: Spans) -> list[tuple[int, int]]:
    """Return the time that is in both.

    >>> intersect([(0, 4), (6, 9)], [(3, 7)])
    [(3, 4), (6, 7)]
    """
    shared = []
    for start, end in spans:
        index = bisect_right(others, start, key=lambda other: other[1])
        while index < len(others) and others[index][0] < end:
            shared.append((max(start, others[index][0]), min(end, others[index][1])))
            index += 1
    return [(start, end) for start, end in shared if start < end]


def subtract(spans: Spans, others: Spans) -> list[tuple[int, int]]:
    """Return the time that is in the first spans alone.

    >>> subtract([(0, 4), (6, 9)], [(3, 7)])
    [(0, 3), (7, 9)]
    """
    edges = [(0, ALWAYS[0]), *others, (ALWAYS[1], 0)]
    return intersect(spans, [(before[1], after[0]) for before, after in pairwise(edges)])

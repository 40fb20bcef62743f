"""Whether residuals have a pattern that a better model or station terms would take out."""

import heapq
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.event import Event
from gpuloc.core.picks import Picks
from gpuloc.core.time import NS_PER_S

_LEAST_EVENTS, _MOST_EVENTS = 10, 200
_LEAST_PICKS = 6
_TRAVEL_TIME_BINS, _DEPTH_BINS = 5, 3
_SLIGHT = 0.003
"""Residuals under this share of the travel time are not worth a new model."""


def systematic_share(events: Iterable[Event]) -> float:
    """Return by what share the median residual falls when other events' residuals predict it.

    The prediction is a median polish by station-phase, and by phase, travel time and depth, of
    every other one of the best-picked events. With too few events to tell, the share is zero.
    """
    located = ((event, _fitted_picks(event)) for event in events if event.place)
    best = heapq.nlargest(_MOST_EVENTS, located, key=lambda pair: len(pair[1]))
    best = [(event, own) for event, own in best if len(own) >= _LEAST_PICKS]
    if len(best) < _LEAST_EVENTS:
        return 0.0
    event = np.repeat(np.arange(len(best)), [len(own) for _, own in best])
    residuals_s = np.concatenate([own.residual_s for _, own in best])
    travel_s = np.concatenate([own.time_ns - e.time_ns for e, own in best]) / NS_PER_S - residuals_s
    phase = _numbered([own.phase for _, own in best])
    station = _numbered([own.station for _, own in best])
    rank = np.lexsort((travel_s, phase)).argsort() - np.searchsorted(np.sort(phase), phase)
    depth = np.argsort([e.place.depth_m for e, _ in best if e.place]).argsort()[event]
    path = phase * _TRAVEL_TIME_BINS + rank * _TRAVEL_TIME_BINS // np.bincount(phase)[phase]
    factors: tuple[Any, ...] = (
        path * _DEPTH_BINS + depth * _DEPTH_BINS // len(best),
        station * (phase.max() + 1) + phase,
    )

    everything = np.ones(len(event), bool)
    before_s = residuals_s - _medians(residuals_s, event, everything)
    after_s = before_s.copy()
    for training in (event % 2 == 0, event % 2 == 1):
        rest_s = before_s.copy()
        for factor in factors * 2:
            rest_s -= _medians(rest_s, factor, training)
            rest_s -= _medians(rest_s, event, everything)
        after_s[~training] = rest_s[~training]
    before, after = (float(np.median(np.abs(values))) for values in (before_s, after_s))
    return 1 - after / before if before > _SLIGHT * abs(np.median(travel_s)) else 0.0


def _fitted_picks(event: Event) -> Picks:
    picks = Picks.of(event.picks)
    return picks.take(np.isfinite(picks.residual_s))


def _numbered(columns: Sequence[NDArray[Any]]) -> IntArray:
    """Return a number for each name in some columns, which equal names share."""
    numbers: dict[str, int] = {}
    return np.array([numbers.setdefault(name, len(numbers)) for name in np.concatenate(columns)])


def _medians(values: FloatArray, group: IntArray, used: BoolArray) -> FloatArray:
    """Return, for each value, the median of its group's used values; zero with under three."""
    counts = np.bincount(group[used], minlength=group.max() + 1)
    ordered = np.append(values[used][np.lexsort((values[used], group[used]))], 0)
    middles = counts.cumsum() - counts + np.array([counts - 1, counts]) // 2
    return np.where(counts >= 3, ordered[middles].mean(axis=0), 0)[group]

"""Whether residuals have a pattern that a better model or station terms would take out."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.event import Event
from gpuloc.core.time import NS_PER_S

_LEAST_EVENTS, _MOST_EVENTS = 10, 200
_LEAST_PICKS = 6
_TRAVEL_TIME_BINS, _DEPTH_BINS = 5, 3
_SLIGHT = 0.003
"""Residuals under this share of the travel time are not worth a new model."""


def systematic_share(events: Sequence[Event]) -> float:
    """Return by what share the median residual falls when other events' residuals predict it.

    The prediction is a median polish by station-phase, and by phase, travel time and depth, of
    every other one of the best-picked events. With too few events to tell, the share is zero.
    """
    located = [(e, [p for p in e.picks if p.residual_s is not None]) for e in events if e.place]
    best = sorted(located, key=lambda pair: -len(pair[1]))[:_MOST_EVENTS]
    best = [(event, own) for event, own in best if len(own) >= _LEAST_PICKS]
    if len(best) < _LEAST_EVENTS:
        return 0.0
    picks = [pick for _, own in best for pick in own]
    event = np.repeat(np.arange(len(best)), [len(own) for _, own in best])
    residuals_s = np.array([pick.residual_s for pick in picks])
    arrivals_s = np.array([(p.time_ns - e.time_ns) / NS_PER_S for e, own in best for p in own])
    travel_s = arrivals_s - residuals_s
    phase = np.unique([pick.phase for pick in picks], return_inverse=True)[1]
    rank = np.lexsort((travel_s, phase)).argsort() - np.searchsorted(np.sort(phase), phase)
    depth = np.argsort([e.place.depth_m for e, _ in best if e.place]).argsort()[event]
    path = phase * _TRAVEL_TIME_BINS + rank * _TRAVEL_TIME_BINS // np.bincount(phase)[phase]
    factors: tuple[Any, ...] = (
        path * _DEPTH_BINS + depth * _DEPTH_BINS // len(best),
        np.unique([f"{pick.station} {pick.phase}" for pick in picks], return_inverse=True)[1],
    )

    everything = np.ones(len(picks), bool)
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


def _medians(values: FloatArray, group: IntArray, used: BoolArray) -> FloatArray:
    """Return, for each value, the median of its group's used values; zero with under three."""
    counts = np.bincount(group[used], minlength=group.max() + 1)
    ordered = np.append(values[used][np.lexsort((values[used], group[used]))], 0)
    middles = counts.cumsum() - counts + np.array([counts - 1, counts]) // 2
    return np.where(counts >= 3, ordered[middles].mean(axis=0), 0)[group]

"""Whether a channel's amplitude can be believed: coverage, response, clipping."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.response import Responses, response_at
from gpuloc.core.station import Orientations
from gpuloc.core.time import to_ns
from gpuloc.source.motion import Stretch, covering

LG_END_M_S = 2800.0
"""The group velocity at which Lg has passed. At regional distances it is the strongest wave."""
NO_RESPONSE, FAULTY_RESPONSE = "no response", "faulty response"

_LEAST_COUNTS, _QUIETEST_M_S, _STRONGEST_M_S = 0.2, 1e-9, 20.0
"""From trough to peak: less than rounding to counts leaves, and the limits of ground velocity."""
_WIDEST_RANGE = 1e5
"""Of signal over noise. A synthetic without noise has more."""
_LEAST_STEPS = 500
"""A waveform of fewer digitiser steps rests on a count by chance."""
_TOP, _SHOULDER = 0.8, 0.4
"""Shares of the peak. A digitiser's filter ripples a flat top by about a tenth."""
_FLAT = 3.0
"""Samples on top for each on the shoulders: 1.25 for a sine, and 3 if a third of it is cut off."""
_LEAST_FLAT_SWINGS = 3
_HIGH, _LEAST_HIGH_SWINGS = 0.7, 5
"""A swing of a few samples keeps no flat top, but half the strong samples lie above this share."""


@dataclass(frozen=True)
class Observation:
    """One station's waveforms of an event, and where they should show it."""

    station: str
    segments: Sequence[Segment]
    distance_m: float
    """From the hypocentre."""
    p_s: float
    s_s: float
    orientations: Orientations | None = None

    @property
    def channels(self) -> list[ChannelId]:
        return list(dict.fromkeys(segment.channel for segment in self.segments))

    def stretch(
        self, channel: ChannelId, origin_ns: int, span_s: tuple[float, float], responses: Responses
    ) -> Stretch | str:
        """Return a channel's unbroken waveform from P to S, or the reason that there is none."""
        response = response_at(responses, channel, origin_ns)
        if responses and response is None:
            return NO_RESPONSE
        if response and response.is_faulty:
            return FAULTY_RESPONSE
        own = [segment for segment in self.segments if segment.channel == channel]
        segment = covering(own, origin_ns + to_ns(self.p_s), origin_ns + to_ns(self.s_s))
        return "gap" if segment is None else Stretch(segment, span_s, response)


def unlike_counts(noise: FloatArray, signal: FloatArray, counts_per_m_s: FloatArray) -> BoolArray:
    """Mark the channels whose samples cannot be the counts that their response expects.

    ``noise`` and ``signal`` are the ranges of the samples before and during an event. Samples in
    units of ground motion have noise far under one count, and under the Earth's once the response
    is removed again. Counts under a response of one unit move the ground as no earthquake does.

    >>> noise, gains = np.array([60, 6e-8, 6e-8, 60]), np.array([1e9, 1e9, 1, 1])
    >>> unlike_counts(noise, 100 * noise, gains).tolist()
    [False, True, False, True]
    """
    is_quiet = (noise < _LEAST_COUNTS) & (noise < _QUIETEST_M_S * counts_per_m_s)
    has_noise = (signal < _WIDEST_RANGE * noise) | (signal < _LEAST_COUNTS)
    return (is_quiet & has_noise) | (signal > _STRONGEST_M_S * counts_per_m_s)


def clipped(counts: FloatArray, first: IntArray, stop: IntArray) -> BoolArray:
    """Mark the half-open runs of a flat array in which an event was clipped.

    Three samples in a row at the extreme count show it. Once the digitiser's filter has rippled
    them, it shows as swings that stay near the peak far longer than a sine would, or as more
    samples near the peak than half way up. Steady hum and microseisms pass that last test too.

    >>> fading = 1e4 * np.sin(np.arange(200) / 5) * np.exp(-np.arange(200) / 100)
    >>> both = np.r_[fading, fading.clip(-3e3, 3e3) + 200 * np.sin(np.arange(200)), 0]
    >>> clipped(both, np.array([0, 200]), np.array([200, 400])).tolist()
    [False, True]
    """
    low, high, total = (
        _reduced(how, counts, first, stop) for how in (np.minimum, np.maximum, np.add)
    )
    mean = total / np.maximum(stop - first, 1)
    peak = np.maximum(high - mean, mean - low)
    order = np.lexsort((stop, first))
    spans = np.diff(np.array([first, stop]).T[order].ravel(), prepend=0, append=len(counts))

    def by_sample(values: FloatArray) -> FloatArray:
        between = np.full(len(spans), np.nan, counts.dtype)
        between[1::2] = values[order]
        return between.repeat(spans)

    at = np.flatnonzero(np.abs(counts - by_sample(mean)) > by_sample(_SHOULDER * peak))
    run, values = order[np.searchsorted(first[order], at, "right") - 1], counts[at]
    levels = (values - mean[run]) / peak[run]
    starts = np.ones(len(at), bool)
    starts[1:] = (np.diff(at) > 1) | (levels[1:] * levels[:-1] < 0)
    swing = starts.cumsum() - 1
    on_top, on_high = (np.bincount(swing, np.abs(levels) > share) for share in (_TOP, _HIGH))
    lengths = np.bincount(swing)
    is_flat = on_top >= _FLAT * np.maximum(lengths - on_top, 1)
    n_flat, n_top, n_high, high_samples, samples = (
        np.bincount(run[starts], kind, len(first))
        for kind in (is_flat, on_top > 0, on_high > 0, on_high, lengths)
    )
    suspect = n_flat >= np.maximum(_LEAST_FLAT_SWINGS, n_top / 4)
    suspect |= (n_high >= _LEAST_HIGH_SWINGS) & (high_samples > samples / 2)

    railed = np.flatnonzero((values == low[run]) | (values == high[run]))
    in_a_row = run[railed[2:][at[railed[2:]] - at[railed[:-2]] == 2]]
    suspect[in_a_row] |= np.bincount(run[railed], minlength=len(first))[in_a_row] > 3
    for row in np.flatnonzero(suspect):
        step = np.diff(np.unique(counts[first[row] : stop[row]])).min()
        suspect[row] = high[row] - low[row] > _LEAST_STEPS * step
    return suspect


def _reduced(how: np.ufunc, values: NDArray[Any], first: IntArray, stop: IntArray) -> FloatArray:
    """Reduce half-open runs of a flat array, which stop before its end. An empty run gives 0.

    >>> _reduced(np.add, np.arange(6), np.array([3, 0, 1]), np.array([5, 3, 1])).tolist()
    [7.0, 3.0, 0.0]
    """
    order = first.argsort()
    runs = how.reduceat(values, np.array([first, stop]).T[order].ravel())[::2]
    return np.where(stop > first, runs[order.argsort()], 0).astype(float)

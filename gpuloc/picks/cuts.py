"""Short filtered pieces of record round an arrival."""

import math
from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.signal.butterworth import filtered
from gpuloc.signal.filters import Band, design, passes

SETTLING_PERIODS = 2.0
"""Of the band's lower corner: how much earlier the filter starts, where the record allows."""


class Cut(NamedTuple):
    channels: list[ChannelId]
    start_ns: int
    rate_hz: float
    samples: FloatArray
    """Shape (channels, samples)."""


def middle_period_s(band_hz: Band) -> float:
    """Return the period at the geometric middle of a band."""
    return 1 / math.sqrt(band_hz[0] * band_hz[1])


def cut(
    segments: Sequence[Segment],
    channels: Sequence[ChannelId],
    arrival_ns: int,
    span_ns: tuple[int, int],
    band_hz: Band,
) -> Cut | None:
    """Return as much of a span as is unbroken round an arrival, or None if none is.

    The filter is causal, so nothing comes before an onset. Channels that are dead, or at
    another rate than the first, are left out.
    """
    found = [
        segment
        for segment in segments
        if segment.channel in channels
        and segment.start_ns <= arrival_ns < segment.end_ns
        and passes(band_hz, segment.rate_hz)
    ]
    if not found:
        return None
    rate_hz = found[0].rate_hz
    found = [segment for segment in found if math.isclose(segment.rate_hz, rate_hz, rel_tol=1e-4)]
    start_ns = max(span_ns[0], *(segment.start_ns for segment in found))
    firsts = [round((start_ns - segment.start_ns) / NS_PER_S * rate_hz) for segment in found]
    length = min(
        round((span_ns[1] - start_ns) / NS_PER_S * rate_hz),
        *(len(segment.data) - first for segment, first in zip(found, firsts, strict=True)),
    )
    if length < 2:
        return None
    lead = min(round(SETTLING_PERIODS / band_hz[0] * rate_hz), *firsts)
    raw = np.array(
        [s.data[first - lead : first + length] for s, first in zip(found, firsts, strict=True)],
        float,
    )
    raw -= raw[:, :1]  # The filter starts at rest, so an offset would ring it.
    live = np.asarray(raw.any(axis=1)).tolist()
    if not any(live):
        return None
    return Cut(
        [segment.channel for segment in compress(found, live)],
        found[0].start_ns + to_ns(firsts[0] / rate_hz),
        rate_hz,
        filtered(design(band_hz, rate_hz)[0], raw if all(live) else raw[live])[:, lead:],
    )

"""Band-passed waveforms of many channels on one clock, without glitches and with NaN in gaps."""

import math
from collections.abc import Callable, Iterable, Sequence
from fractions import Fraction

import numpy as np

from gpuloc.backends.host import HostBackend, host_backend
from gpuloc.backends.numpy.resampling import without_glitches
from gpuloc.core.arrays import ComplexArray, Float32Array, FloatArray
from gpuloc.core.block import Block
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.resampling import Resampling
from gpuloc.core.time import NS_PER_S, Clock
from gpuloc.signal.filters import ORDER, Band, design, passes

SETTLING_PERIODS = 2.0
"""Of the band's lower corner: how much of a segment's start is lost to the filter."""
_FEWEST_CONSTANT = 32


def resampled(
    segments: Iterable[Segment],
    channels: Sequence[ChannelId],
    band_hz: Band,
    clock: Clock,
    start: int,
    stop: int,
    backend: HostBackend | None = None,
) -> Float32Array:
    """Return a half-open run of a clock's samples, in counts: shape (channels, samples)."""
    block, backend = Block.of(segments), backend or host_backend()
    rows = block.places_among(channels)
    usable_hz = sorted(rate for rate in set(block.rate_hz.tolist()) if passes(band_hz, rate))
    block = block.take((rows[block.channel] >= 0) & np.isin(block.rate_hz, usable_hz))
    block = _moving(block, band_hz, backend)

    step = clock.period_s * block.rate_hz
    offset = (clock.time_ns(start) - block.start_ns) / NS_PER_S * block.rate_hz
    settled = SETTLING_PERIODS / band_hz[0] * block.rate_hz
    first = np.maximum(0, np.ceil((settled - offset) / step)).astype(int)
    last = np.minimum(stop - start, np.floor((block.length - 1 - offset) / step) + 1).astype(int)
    kept = first < last
    filters = np.reshape([design(band_hz, rate_hz)[0] for rate_hz in usable_hz], (-1, ORDER, 6))
    task = Resampling(
        block=block.take(kept),
        sections=filters[np.searchsorted(usable_hz, block.rate_hz[kept])],
        offset=offset[kept],
        step=step[kept],
        row=rows[block.channel[kept]],
        start=first[kept],
        stop=last[kept],
        shape=(len(channels), stop - start),
    )
    return backend.resample(task)


def equalised(
    segment: Segment, gains: Callable[[FloatArray], ComplexArray], thinning: Fraction
) -> Segment:
    """Return a segment through a filter, given by frequency in Hz, and at a share of its rate."""
    from scipy import fft

    data = without_glitches(segment.data.astype(float))
    data = data - np.linspace(data[0], data[-1], len(data))  # So the padding makes no step.
    length = thinning.denominator * fft.next_fast_len(2 * len(data) // thinning.denominator + 1)
    kept, rate_hz = int(length * thinning), float(segment.rate_hz * thinning)
    frequencies_hz = fft.rfftfreq(kept, 1 / rate_hz)
    taper = np.clip((0.5 - frequencies_hz / rate_hz) / 0.05, 0, 1)
    spectrum = fft.rfft(data, length)[: len(frequencies_hz)] * gains(frequencies_hz) * taper
    samples = float(thinning) * fft.irfft(spectrum, kept)[: math.ceil(len(data) * thinning)]
    return Segment(segment.channel, segment.start_ns, rate_hz, samples)


def _moving(block: Block, band_hz: Band, backend: HostBackend) -> Block:
    """Return the parts of the segments that are not constant for a period or more."""
    fewest = 1 + np.ceil(np.maximum(_FEWEST_CONSTANT, block.rate_hz / band_hz[0])).astype(int)
    starts, stops = backend.flat_stretches(block, fewest).T
    is_long = stops - starts >= fewest[np.searchsorted(block.first, starts, "right") - 1]
    return block.without(starts[is_long], stops[is_long])

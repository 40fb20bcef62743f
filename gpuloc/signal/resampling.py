"""Band-passed waveforms of many channels on one clock, without glitches and with NaN in gaps."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuloc.core.arrays import ComplexArray, Float32Array, FloatArray
from gpuloc.core.records import ChannelId, Segment
from gpuloc.core.time import NS_PER_S, Clock
from gpuloc.signal.filters import Band, BandPass, passes

SETTLING_PERIODS = 2.0
"""Of the band's lower corner: how much of a segment's start is lost to the filter."""
_GLITCH_RATIO, _GLITCH_JUMPS, _GLITCH_REACH = 8.0, 3, 8
_FEWEST_CONSTANT = 32


def resampled(
    segments: Iterable[Segment],
    channels: Sequence[ChannelId],
    band_hz: Band,
    clock: Clock,
    start: int,
    stop: int,
) -> Float32Array:
    """Return a half-open run of a clock's samples, in counts: shape (channels, samples)."""
    from scipy.ndimage import map_coordinates

    rows = {channel: row for row, channel in enumerate(channels)}
    values = np.full((len(channels), stop - start), np.nan, np.float32)
    usable = (segment for segment in segments if passes(band_hz, segment.rate_hz))
    for piece in (piece for whole in usable for piece in _moving(whole, band_hz)):
        step = clock.period_s * piece.rate_hz
        offset = (clock.time_ns(start) - piece.start_ns) / NS_PER_S * piece.rate_hz
        settled = SETTLING_PERIODS / band_hz[0] * piece.rate_hz
        first = max(0, math.ceil((settled - offset) / step))
        last = min(stop - start, math.floor((len(piece.data) - 1 - offset) / step) + 1)
        if first < last:
            filtered = BandPass(band_hz, piece.rate_hz)(without_glitches(piece.data))
            at = offset + step * np.arange(first, last)
            values[rows[piece.channel], first:last] = map_coordinates(filtered, [at], mode="mirror")
    return values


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


def without_glitches(samples: FloatArray) -> FloatArray:
    """Take out steps, and spikes of one or two samples. Ground motion is never so abrupt.

    A glitch is a jump between samples that is far above all but a few of the jumps round it.

    >>> without_glitches(np.array([0.0, 1, 0, 1, 0, 99, 0, 1, 0, 1, 0])).tolist()
    [0.0, 1.0, 0.0, 1.0, 0.0, 0.0, 0.0, 1.0, 0.0, 1.0, 0.0]
    """
    jumps = np.diff(samples, prepend=samples[0])
    sizes = np.abs(jumps)
    if not sizes.any():
        return samples
    moves = sizes[sizes > 0]
    large = np.flatnonzero(sizes > _GLITCH_RATIO * np.median(moves[:: 1 + len(moves) // 2000]))
    if not large.size:
        return samples
    around = sliding_window_view(np.pad(sizes, _GLITCH_REACH), 2 * _GLITCH_REACH + 1)[large]
    glitches = large[sizes[large] > _GLITCH_RATIO * np.sort(around)[:, -1 - _GLITCH_JUMPS]]
    if not glitches.size:
        return samples
    jumps[glitches] = 0
    return jumps.cumsum()


def _moving(segment: Segment, band_hz: Band) -> Iterator[Segment]:
    """Yield, in floats, the parts of a segment that are numbers and not constant."""
    data = segment.data.astype(float)
    good = np.isfinite(data)
    repeats = np.diff(data[1:] == data[:-1], prepend=False, append=False).nonzero()[0]
    firsts, lasts = repeats[::2], repeats[1::2]
    is_long = lasts - firsts >= max(_FEWEST_CONSTANT, segment.rate_hz / band_hz[0])
    for first, last in zip(firsts[is_long], lasts[is_long], strict=True):
        good[first : last + 1] = False
    floats = Segment(segment.channel, segment.start_ns, segment.rate_hz, data)
    for first, stop in np.diff(good, prepend=False, append=False).nonzero()[0].reshape(-1, 2):
        yield floats.cut(first, stop)

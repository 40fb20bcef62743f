"""Ground motion in a band, from a short stretch of record."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from gpuloc.core.arrays import ComplexArray, FloatArray
from gpuloc.core.records import Segment
from gpuloc.core.response import Response
from gpuloc.core.time import NS_PER_S, to_ns
from gpuloc.signal.filters import HIGHEST_CORNER, Band

Output = Literal["displacement", "velocity", "wood-anderson"]

PAD_PERIODS = 3.0
"""Periods of the lowest corner that are tapered, and let the filter settle, at each end."""
WOOD_ANDERSON_PERIOD_S, WOOD_ANDERSON_DAMPING = 0.8, 0.7
WATER_LEVEL = 1e-3
"""The least gain that is divided by, as a share of the greatest in the band."""


@dataclass(frozen=True)
class Motion:
    """Filtered samples, timed in seconds after an origin."""

    start_s: float
    rate_hz: float
    values: FloatArray

    def within(self, start_s: float, end_s: float) -> FloatArray:
        """Return the samples in a window."""
        first = math.ceil((start_s - self.start_s) * self.rate_hz)
        stop = math.ceil((end_s - self.start_s) * self.rate_hz)
        return self.values[max(first, 0) : max(stop, 0)]

    def at(self, times_s: FloatArray) -> FloatArray:
        """Interpolate; there is no motion outside the record."""
        samples = (times_s - self.start_s) * self.rate_hz
        return np.interp(samples, np.arange(len(self.values)), self.values, left=0, right=0)


def covering(segments: Sequence[Segment], start_ns: int, end_ns: int) -> Segment | None:
    """Return the segment that holds a whole window, if one does."""
    return next((s for s in segments if s.start_ns <= start_ns and end_ns <= s.end_ns), None)


def ground_motion(
    segment: Segment,
    origin_ns: int,
    span_s: tuple[float, float],
    band_hz: Band,
    output: Output,
    response: Response | None,
) -> Motion:
    """Return the motion during a span after the origin, through a causal band-pass.

    The unit is the metre, or the metre a second. With no response, counts stand for metres a
    second (a second squared if the channel's code says that it is an accelerometer). Only the
    span and its padding are read, so the result does not depend on how the record was cut.
    """
    pad_s = PAD_PERIODS / band_hz[0]
    piece = segment.within(
        origin_ns + to_ns(span_s[0] - pad_s), origin_ns + to_ns(span_s[1] + pad_s)
    )
    start_s, rate_hz, size = (piece.start_ns - origin_ns) / NS_PER_S, piece.rate_hz, len(piece.data)
    samples = piece.data.astype(float)
    samples -= samples[0] + (samples[-1] - samples[0]) / size * np.arange(size)
    spare_s = span_s[0] - start_s, start_s + size / rate_hz - span_s[1]
    for end, seconds in zip((samples, samples[::-1]), spare_s, strict=True):
        taper = _taper(min(size, max(0, round(0.6 * seconds * rate_hz))))
        end[: len(taper)] *= taper
    n_fft = 1 << (size + round(pad_s * rate_hz / 2)).bit_length()
    accelerometer = segment.channel.code[1:-1].upper() == "N"
    transfer = _transfer(n_fft, rate_hz, band_hz, output, response, accelerometer)
    return Motion(start_s, rate_hz, np.fft.irfft(np.fft.rfft(samples, n_fft) * transfer)[:size])


@lru_cache(maxsize=64)
def _taper(size: int) -> FloatArray:
    return np.sin(np.linspace(0, np.pi / 2, size, endpoint=False)) ** 2


@lru_cache(maxsize=256)
def _transfer(
    n_fft: int,
    rate_hz: float,
    band_hz: Band,
    output: Output,
    response: Response | None,
    accelerometer: bool,
) -> ComplexArray:
    """Return the factor from the spectrum of counts to that of the output."""
    frequencies_hz = np.fft.rfftfreq(n_fft, 1 / rate_hz)[1:]
    s = 2j * np.pi * frequencies_hz
    low_hz, high_hz = band_hz[0], min(band_hz[1], HIGHEST_CORNER * rate_hz)
    order = 3 if output == "velocity" else 5  # Microseisms dwarf a small event's displacement.
    factor = _low_pass(2 * np.pi * low_hz / s, order) * _low_pass(s / (2 * np.pi * high_hz), 3)
    if response is None:
        factor /= s**2 if accelerometer else s
    else:
        per_velocity = response.at(frequencies_hz) / s
        gain = np.abs(per_velocity)
        in_band = np.interp(np.geomspace(low_hz, high_hz, 16), frequencies_hz, gain)
        factor /= s * per_velocity * np.maximum(1, WATER_LEVEL * in_band.max() / gain)
        # The digitiser's own filter leaves nothing up there to restore.
        factor *= np.clip((0.45 - frequencies_hz / rate_hz) / 0.05, 0, 1)
    if output == "velocity":
        factor *= s
    elif output == "wood-anderson":
        natural = 2 * np.pi / WOOD_ANDERSON_PERIOD_S
        factor *= s**2 / (s**2 + 2 * WOOD_ANDERSON_DAMPING * natural * s + natural**2)
    return np.concatenate([[0], factor])


def _low_pass(s: NDArray[Any], order: int) -> NDArray[np.complex128]:
    """Return the Butterworth filter with its corner at ``|s| = 1``."""
    poles = np.exp(0.5j * np.pi * (1 + np.arange(1, 2 * order, 2) / order))
    return 1 / np.prod(s[:, None] - poles, axis=1)

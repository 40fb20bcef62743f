"""The frequency band in which arrivals stand out from the noise."""

from collections.abc import Iterable, Sequence

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.records import Segment
from gpuloc.signal.filters import HIGHEST_CORNER, Band, band_passed, passes, window_mean

_CYCLES_ON_THE_WAY = 120
"""Rock with Q near 200 leaves little of a wave that has gone through more cycles than this."""
_WINDOW_PERIODS = 6
_LEAST_CONTRAST = 0.5
_PENALTY = 0.04
"""Of the best contrast, for each squared octave away from the expected band."""


def expected_band(travel_s: float, rate_hz: float) -> Band:
    """Return the three octaves below where attenuation, or the rate, cuts an S wave off.

    >>> expected_band(7.5, 100.0)
    (2.0, 16.0)
    """
    high = min(_CYCLES_ON_THE_WAY / travel_s, 0.9 * HIGHEST_CORNER * rate_hz)
    return high / 8, high


def best_band(samples: Iterable[Sequence[Segment]], expected: Band, rate_hz: float) -> Band:
    """Return the run of octaves, near the expected ones, whose bursts are clearest.

    ``samples`` are windows of record at several stations. A burst must be at most of them, so
    noise at a few does not count. If there is none, the expected band stands.
    """
    lows = expected[0] * 2 ** np.arange(-1, 4.1, 0.5)
    octaves = [(float(low), float(2 * low)) for low in lows if passes((1.2 * low, 0), rate_hz)]
    contrasts = [
        np.median(rows, axis=0)
        for window in samples
        if len(rows := [row for s in window if (row := _contrasts(s, octaves)) is not None])
    ]
    if np.max(contrasts, initial=0) < _LEAST_CONTRAST:
        return expected
    # A large event stands out in every band, so among equals the expected ones win.
    contrast = np.log1p(np.maximum(contrasts, 0)).mean(axis=0)
    away = np.log2([low / (2 * expected[0]) for low, _ in octaves])
    contrast = contrast / contrast.max() - _PENALTY * away**2
    first = last = int(contrast.argmax())
    padded = np.r_[contrast, -1]
    while last - first < 4:
        side = first - 1 if padded[first - 1] >= padded[last + 1] else last + 1
        if padded[side] < (0.6 * contrast.max() if last - first >= 2 else 0):
            break
        first, last = min(first, side), max(last, side)
    return octaves[first][0], min(octaves[last][1], HIGHEST_CORNER * rate_hz)


def _contrasts(segment: Segment, octaves: Sequence[Band]) -> FloatArray | None:
    """Return for each octave how far the log of its largest power is above what noise gives."""
    row = np.zeros(len(octaves))
    for index, octave in enumerate(octaves):
        width = max(2, round(_WINDOW_PERIODS * segment.rate_hz / (1.4 * octave[0])))
        if len(segment.data) >= 8 * width and passes(octave, segment.rate_hz):
            power = window_mean(np.square(band_passed(segment, octave)[width:]), 0, width, least=1)
            if (usual := np.nanmedian(power)) > 0:
                by_chance = 1 + 0.8 * np.log(len(power) / width) ** 0.8
                row[index] = np.log(np.nanmax(power) / usual / by_chance)
    return row if row.any() else None

"""The bands in which the arrivals of clear events stand above each station's noise."""

import warnings
from collections.abc import Sequence

import numpy as np

from gpuloc.core.archive import Archive
from gpuloc.core.arrays import BoolArray, FloatArray
from gpuloc.core.constants import CONSTANTS
from gpuloc.core.onsets import chance_ratio
from gpuloc.imaging.layout import Layout
from gpuloc.pipeline.clear_events import ClearEvent
from gpuloc.signal.features import CfMaker, CfSettings
from gpuloc.signal.functions import onset
from gpuloc.signal.meter import mean_powers


def arrival_ratios(
    event: ClearEvent, cf_maker: CfMaker, layout: Layout, archive: Archive
) -> FloatArray:
    """Return the highest STA/LTA near each arrival, shape (rows, bands); NaN with no waveforms."""
    cf, delays = cf_maker.cf, layout.delays(event.xyz_m)
    reaches = layout.resolution_samples + CONSTANTS.same_errors * layout.model_error * delays
    origin, last = cf.clock.sample(event.time_ns), int(np.max(delays + reaches)) + 1
    segments = archive.read(*cf_maker.window_ns(origin, origin + last), cf_maker.channels)
    span = origin - cf.behind, origin + last + cf.ahead
    powers = mean_powers(segments, cf_maker.channels, cf.clock, cf.bands_hz, (2,), *span)
    with np.errstate(all="ignore"):
        ratios = onset(powers, cf.short("P"), cf.clock.samples(cf.long_s))[..., cf.behind :]
    numbers = {channel: number for number, channel in enumerate(cf_maker.channels)}
    highest = np.empty((len(delays), len(cf.bands_hz)))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # All may be NaN.
        for row, (feed, delay, reach) in enumerate(
            zip(cf_maker.feeds, delays, reaches, strict=True)
        ):
            near = slice(max(0, round(delay - reach)), max(1, round(delay + reach)))
            mean = np.nanmean(ratios[[numbers[channel] for channel in feed], :, near], axis=0)
            highest[row] = np.nanmax(mean, axis=1)
    return highest


def freedom(cf: CfSettings) -> FloatArray:
    """Return the independent samples that each band has in an STA."""
    return 1 + 2 * np.ptp(cf.bands_hz, axis=1) * cf.short_s


def signal_shapes(
    ratios: FloatArray, cf: CfSettings, is_s: BoolArray
) -> tuple[FloatArray, FloatArray]:
    """Return the spectrum of the signal-to-noise ratio for each row, and that of P and of S.

    ``ratios`` are (events, rows, bands). Each arrival's spectrum is scaled to its best band, so
    that a faint event counts as a loud one does. A row's starts from the mean of its wave.
    """
    excess = np.nan_to_num(ratios - chance_ratio(freedom(cf), CONSTANTS.noise_deviations)).clip(0)
    best = excess.max(axis=2, keepdims=True)
    sums = np.sum(excess / (best + CONSTANTS.faint_ratio), axis=0)
    counts = np.sum(best / (best + CONSTANTS.faint_ratio), axis=0)
    overall = (sums.sum(axis=0) + 1e-9) / (counts.sum() + 1e-9)
    of_waves = np.array(
        [(sums[rows].sum(axis=0) + overall) / (counts[rows].sum() + 1) for rows in (~is_s, is_s)]
    )
    pooled = CONSTANTS.pooling * of_waves[is_s.astype(int)]
    return (sums + pooled) / (counts + CONSTANTS.pooling), of_waves


def best_run(weights: Sequence[float] | FloatArray, count: int) -> slice:
    """Return the run of so many bands that has the most weight.

    >>> best_run([1, 3, 2, 2, 0], 3)
    slice(1, 4, None)
    """
    first = int(np.convolve(weights, np.ones(min(count, len(weights))), "valid").argmax())
    return slice(first, first + count)

"""Peaks, their return periods, the rows that are stacked, and what events leave of them."""

import math
from dataclasses import replace

import numpy as np

from gpuloc.core.arrays import BoolArray, Float32Array, FloatArray
from gpuloc.core.device import on_host
from gpuloc.core.model import NEAR_PEAKS, Blurring, PeakSearch, Ranking, StackedRows, Subtraction
from gpuloc.core.peaks import Peaks


def find_peaks(search: PeakSearch) -> Peaks:
    values, live = np.asarray(on_host(search.values), np.float32), on_host(search.live).view(bool)
    rows, columns = np.nonzero(_is_peak(values, search.half_width))
    counts = np.bincount(rows, minlength=search.n_rows)
    places = rows, np.arange(len(rows)) - (np.cumsum(counts) - counts)[rows]
    padded = np.pad(values, ((0, 0), (1, 1)))
    before, top, after = (padded[rows, columns + shift].astype(float) for shift in range(3))

    heights = np.zeros((search.n_rows, counts.max() + 1))
    times, ownership = np.full(heights.shape, 4.0 * search.length), np.ones(heights.shape)
    heights[places] = top
    times[places] = columns + (before - after) / (2 * (before - 2 * top + after))
    other_rows = search.other_wave[rows]
    other_wave = np.where(other_rows >= 0, values[other_rows, columns], -np.inf)
    ownership[places] = 1 / (1 + np.exp(other_wave - top))

    # A faint peak is both later and less sure, in proportion to short / √(faint_height + height).
    vagueness = search.short_window / np.sqrt(search.faint_height + heights)
    times -= search.faint_lag * vagueness + search.lags[:, None]
    return Peaks(
        times=np.maximum.accumulate(times, axis=1),
        heights=heights,
        errors=search.timing * vagueness,
        ownership=ownership,
        rising=np.argsort(heights, axis=1, kind="stable"),
        unexplained=heights > 0,
        live=live,
        in_coda=np.zeros_like(live),
    )


def _is_peak(values: Float32Array, half_width: int) -> BoolArray:
    is_peak = values > 0
    for shift in range(1, half_width + 1):
        is_peak[:, shift:] &= values[:, shift:] > values[:, :-shift]
        is_peak[:, :-shift] &= values[:, :-shift] >= values[:, shift:]
    return is_peak


def return_periods(ranking: Ranking) -> FloatArray:
    """Rank each unexplained peak among those in codas if it is in one, and else among the rest."""
    peaks = ranking.peaks
    columns = np.rint(peaks.times).astype(int).clip(0, peaks.length - 1)
    is_coda = np.take_along_axis(peaks.in_coda, columns, axis=1)
    in_quiet, in_coda = 1.0 * (peaks.unexplained & ~is_coda), 1.0 * (peaks.unexplained & is_coda)
    coda = np.count_nonzero(peaks.in_coda, axis=1).astype(float)
    quiet = np.count_nonzero(peaks.live, axis=1) - coda
    longest = ranking.clear_windows * (quiet / (quiet + coda).clip(1))[:, None]
    periods = in_quiet * periods_among(ranking, in_quiet, quiet, longest)
    if in_coda.any():
        # Arrivals and fading codas hide the peaks of noise. Those of a lull would pass for rare
        # at all stations at once, so the missing ones are put back in the ranking.
        missing = coda / quiet.clip(1) - in_coda.sum(axis=1) / (in_quiet.sum(axis=1) + 1)
        hidden = ranking.hidden * missing.clip(0)[:, None] * in_quiet
        periods += in_coda * periods_among(ranking, in_coda + hidden, coda)
    return periods


def periods_among(
    ranking: Ranking, counts: FloatArray, samples: FloatArray, longest: FloatArray | float = 0
) -> FloatArray:
    """Return the mean time between peaks like each, if each comes ``counts`` times in ``samples``.

    A peak's rank grows with the number of higher ones, and with each lower one by how near it
    comes. The periods of a row are scaled to add up to its time, so a likelihood ratio made of them
    averages one whatever the noise is like. But a short time cannot show how rare a clear peak is.
    For a ratio r times the row's usual, it is taken to be r³ short windows, up to ``longest``.
    """
    peaks = ranking.peaks
    counts, heights, ownership = (
        np.take_along_axis(each, peaks.rising, axis=1)
        for each in (counts, peaks.heights, peaks.ownership)
    )
    # Each short window holds a maximum too slight to be kept, which counts as of no height.
    slight, count = samples[:, None] / ranking.short_window, counts.sum(axis=1, keepdims=True)
    power = np.exp(ranking.sharpness * heights)
    lower = np.cumsum(np.c_[slight, (counts * power)[:, :-1]], axis=1)
    higher = np.cumsum(np.c_[0 * slight, counts[:, :0:-1]], axis=1)[:, ::-1]
    rarity = ownership / (higher**ranking.rank_power + np.maximum(counts, 1) + lower / power)
    total = np.sum(counts * rarity, axis=1, keepdims=True) + slight / (slight + count + 1) / 2
    usual = np.sum(counts * heights, axis=1, keepdims=True) / slight.clip(1)
    clear = ranking.short_window * np.minimum(
        np.exp(ranking.clear_power * (heights - usual)), longest
    )
    ordered = np.maximum(samples[:, None], clear) * rarity / np.maximum(total, 1e-9)
    periods = np.empty(ordered.shape)
    np.put_along_axis(periods, peaks.rising, ordered, axis=1)
    return periods


def stacked_rows(blurring: Blurring) -> StackedRows:
    """Return ln(1 + odds Σ R N(τ − t; σ²)), for peaks at times τ with return periods R."""
    peaks, sigmas = blurring.peaks, blurring.sigmas
    heights = blurring.odds * blurring.periods / (sigmas[:, None] * math.sqrt(2 * math.pi))
    logs = np.log1p(peaks.blurred(heights, sigmas)) * peaks.live
    n_live = np.count_nonzero(peaks.live, axis=1).clip(1)
    means = logs.sum(axis=1) / n_live
    steps = np.rint((logs - means[:, None]) * peaks.live * blurring.steps)
    values = steps.astype(np.float32) / np.float32(blurring.steps)
    mean_squares = np.einsum("rt,rt->r", values, values, dtype=float) / n_live
    return StackedRows(values, means, mean_squares, _moments(blurring, values) / n_live[:, None])


def _moments(blurring: Blurring, values: Float32Array) -> FloatArray:
    """Return the sums of exp(tilt × row), from each row's histogram."""
    low = math.floor(values.min())
    bins = (values - np.float32(low - 0.5 / blurring.bins)) * np.float32(blurring.bins)
    width = int(bins.max()) + 1
    cells = bins.astype(np.int32) + width * np.arange(len(values), dtype=np.int32)[:, None]
    counts = np.bincount(cells[blurring.peaks.live], minlength=width * len(values))
    levels = low + np.arange(width) / blurring.bins
    return counts.reshape(-1, width).astype(float) @ np.exp(np.outer(levels, blurring.tilts))


def subtract(subtraction: Subtraction) -> Peaks:
    peaks, arrivals = subtraction.peaks, subtraction.arrivals.T
    near = peaks.near(arrivals, NEAR_PEAKS)
    lags = peaks.times.take(near) - arrivals[..., None]
    unexplained, in_coda = peaks.unexplained.copy(), peaks.in_coda.copy()
    unexplained.put(near[(lags >= -subtraction.before) & (lags <= subtraction.after)], False)
    for starts, stops in subtraction.codas.transpose(1, 2, 0):
        columns = np.arange(starts.min(), stops.max())
        is_passing = (starts[:, None] <= columns) & (columns < stops[:, None])
        in_coda[:, starts.min() : stops.max()] |= is_passing
    return replace(peaks, unexplained=unexplained, in_coda=in_coda & peaks.live)

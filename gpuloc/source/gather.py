"""Signed records round each predicted arrival, on one time axis and one scale."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuloc.core.arrays import BoolArray, FloatArray, IntArray
from gpuloc.signal.filters import Band, window_mean
from gpuloc.source.motion import Motion

PERIOD = 16
"""Samples in the dominant period."""
CLEAR_RISE = 1.3
"""The ratio of peaks, after an arrival and before it, at which a phase is seen."""


@dataclass(frozen=True, eq=False)
class Gather:
    """Records (station-phases, channels, samples) whose middle sample is the predicted arrival.

    Spreading is undone, and each phase is scaled so that its median station-phase has unit energy.
    """

    values: FloatArray
    step_s: float
    energy: FloatArray
    """Of each station-phase's strongest period near the arrival."""
    noise: FloatArray
    """Of a period well before it, for one channel."""

    @classmethod
    def of(
        cls,
        motions: Sequence[Sequence[Motion]],
        arrivals_s: FloatArray,
        distances_m: FloatArray,
        is_s: BoolArray,
        period_s: float,
        doubt_s: FloatArray,
        reach_s: float,
    ) -> "Gather":
        """Cut ``reach_s`` either side of arrivals that may be ``doubt_s`` early or late."""
        step_s = period_s / PERIOD
        half = round(reach_s / step_s)
        offsets_s = step_s * np.arange(-half, half + 1)
        values = _sampled(motions, arrivals_s, offsets_s) * distances_m[:, None, None]
        energies = PERIOD * window_mean(np.square(values).sum(axis=1), 0, PERIOD, least=1e-9)
        early_s = offsets_s + (doubt_s + period_s)[:, None]
        near = (early_s >= 0) & (offsets_s <= (doubt_s + period_s)[:, None])
        before = (early_s < -period_s) & (early_s >= -4 * period_s)
        energy = np.max(energies * near, axis=1)
        channels = np.array([len(own) for own in motions])
        noise = np.sum(energies * before, axis=1) / np.maximum(before.sum(axis=1), 1) / channels
        typical = np.ones(len(energy))
        for phase in phases(is_s):
            typical[phase] = np.median(energy[phase]) or 1.0
        scaled = values / np.sqrt(typical)[:, None, None]
        return cls(scaled, step_s, energy / typical, noise / typical)

    @property
    def middle(self) -> int:
        return self.values.shape[-1] // 2

    def variance(self, share: float | FloatArray) -> FloatArray:
        """Return each row's error if a share of its energy, and its noise, cannot be modelled.

        It grows with the row's own energy, so that a loud station does not outweigh the rest.
        """
        return share * (1 + self.energy) / 2 + self.noise

    def windows(self, starts: IntArray, length: int) -> FloatArray:
        """Return samples from ``starts`` (..., phases) as (..., phases, channels, samples)."""
        runs = sliding_window_view(self.values, length, axis=-1)
        return runs[np.arange(len(runs)), :, np.clip(starts, 0, runs.shape[2] - 1)]


def phases(is_s: BoolArray) -> list[IntArray]:
    """Return the station-phases of P and those of S, as far as there are any."""
    return [rows for rows in (np.flatnonzero(~is_s), np.flatnonzero(is_s)) if len(rows)]


def survey(
    motions: Sequence[Sequence[Motion]], arrivals_s: FloatArray, is_s: BoolArray, band_hz: Band
) -> tuple[BoolArray, float]:
    """Mark the rows of the phases that can be seen, and return their dominant period in seconds.

    A phase is seen if its median station-phase peaks above the time before it; the clearer always
    is. S often fails on vertical sensors, and P in weak events.
    """
    step_s, length_s = 1 / (4 * band_hz[1]), 3 / band_hz[0]
    offsets_s = np.arange(-length_s / 3, 2 * length_s / 3, step_s)
    during, before = (_sampled(motions, arrivals_s - t, offsets_s) for t in (0, length_s))
    rise = np.abs(during).max(axis=(1, 2)) / (np.abs(before).max(axis=(1, 2)) + 1e-30)
    clarity = np.zeros(len(rise))
    for phase in phases(is_s):
        clarity[phase] = np.median(rise[phase])
    seen = clarity >= min(CLEAR_RISE, clarity.max())

    power, background = (
        np.square(np.abs(np.fft.rfft(part[seen] * np.hanning(len(offsets_s))))).sum(axis=1)[:, 1:]
        for part in (during, before)
    )
    excess = np.sum((power - background) / (power + background + 1e-99).sum(axis=1)[:, None], 0)
    frequencies_hz = np.fft.rfftfreq(len(offsets_s), step_s)[1:]
    centre_hz = np.exp(np.average(np.log(frequencies_hz), weights=excess.clip(1e-9) ** 2))
    return seen, float(1 / np.clip(centre_hz, *band_hz))


def origin_shift_s(
    motions: Sequence[Sequence[Motion]], arrivals_s: FloatArray, period_s: float, limit_s: float
) -> float:
    """Return how late the onsets are, all together: envelopes time an origin only roughly."""
    step_s = period_s / PERIOD
    half = round(limit_s / step_s)
    offsets_s = step_s * np.arange(-half - 2 * PERIOD, half + PERIOD + 1)
    strength = onsets(_sampled(motions, arrivals_s, offsets_s)).sum(axis=0)
    return float(offsets_s[2 * PERIOD + strength[2 * PERIOD : -PERIOD].argmax()])


def onsets(values: FloatArray) -> FloatArray:
    """Return the log ratio of the power in the next period to that in the last two, by phase."""
    power = np.square(values).sum(axis=1)
    power += 0.01 * power.max(axis=1, keepdims=True) + 1e-99
    return np.nan_to_num(np.log(window_mean(power, 0, PERIOD) / window_mean(power, -2 * PERIOD, 0)))


def _sampled(
    motions: Sequence[Sequence[Motion]], arrivals_s: FloatArray, offsets_s: FloatArray
) -> FloatArray:
    values = np.zeros((len(motions), 3, len(offsets_s)))
    for row, own in enumerate(motions):
        for channel, motion in enumerate(own):
            values[row, channel] = motion.at(arrivals_s[row] + offsets_s)
    return values

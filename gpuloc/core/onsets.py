"""Windows of waveform in which a back end times onsets, and the bands that it filters them by."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False, kw_only=True)
class OnsetSearch:
    """A window is noise and then a wave, on some channels. Numbers with no note are `Constants`.

    Lengths and places count the differences of its samples, which are what is filtered: that keeps
    long periods from leaking into the spectra.
    """

    samples: FloatArray
    """The channels of all windows, end to end. Each has one sample more than its length."""
    firsts: IntArray
    """Where each window's first channel starts."""
    counts: IntArray
    """Of each window's channels."""
    lengths: IntArray
    expected: FloatArray
    reaches: FloatArray
    """The onset is sought so far either side of the expected one. The noise ends there."""
    waves: FloatArray
    """How long each wave may last."""
    flat_samples: int
    """A channel that rests for so many is left out."""
    spectrum_deviations: float
    heard_deviations: float
    spectrum_floor: float
    burst_periods: float
    burst_share: float

    @property
    def n_windows(self) -> int:
        return len(self.lengths)

    @property
    def octaves(self) -> IntArray:
        """Each window is padded by half or more, to two to this power."""
        return np.ceil(np.log2(1.5 * self.lengths)).astype(int)


class WindowOnsets(NamedTuple):
    """Columns, in samples. They are all zero where there is no onset."""

    samples: FloatArray
    errors: FloatArray
    """One standard deviation."""
    periods: FloatArray
    snr: FloatArray
    """The RMS amplitude after the onset over that before it."""
    clearest: FloatArray
    """The number of the channel that shows it best."""


class Bands(NamedTuple):
    """Triangles half an octave apart. The matrices are (bands, lines of a spectrum)."""

    centres: FloatArray
    """In cycles a sample."""
    widths: FloatArray
    means: FloatArray
    """From the powers of lines to those of bands."""
    log_gains: FloatArray
    """From the logarithms of the bands' gains to those of the lines."""
    phases: FloatArray
    """And to the least phase that a causal filter with those gains has."""


@lru_cache(maxsize=32)
def bands_of(size: int) -> Bands:
    """Return the bands of the spectrum of 2ᵏ samples."""
    centres = 0.5 / 2 ** (np.arange(2 * np.log2(size / 4))[::-1, None] / 2)
    lines = np.maximum(np.arange(size // 2 + 1), 0.5) / size
    triangles = (1 - np.abs(np.log2(lines / centres)) / 0.75).clip(0)
    log_gains = (1 - 2 * np.abs(np.log2(lines.clip(centres[0]) / centres))).clip(0)
    # A minimum-phase filter has the causal part of the cepstrum of its amplitudes.
    cepstra = np.fft.irfft(log_gains)[:, : size // 2 + 1]
    cepstra[:, 1:-1] *= 2
    widths = triangles.sum(axis=1)
    means, phases = triangles / widths[:, None], np.fft.rfft(cepstra, size).imag
    return Bands(centres[:, 0], widths / size, means, log_gains, phases)


def chance_ratio(freedom: FloatArray, deviations: float) -> FloatArray:
    """Return the ratio of powers that noise is under as often as a Gaussian is under k deviations.

    With ν degrees of freedom that is (1 + k √(2 / 9ν))³ (Wilson and Hilferty, 1931).
    """
    return (1 + deviations * np.sqrt(2 / (9 * freedom))) ** 3

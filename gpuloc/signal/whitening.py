"""The causal filter that brings a wave out of the noise before it best.

With the spectra N of the noise and (1 + s) N of the wave, the likelihood ratio is the energy behind
the filter |H|² = s / (1 + s) / N. It whitens the frequencies at which the wave stands above the
noise, and drops the others. Its phase is the minimum one, so nothing comes before an onset.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from gpuloc.core.arrays import Float32Array, FloatArray, IntArray
from gpuloc.core.constants import CONSTANTS

RAMP = 0.15
"""The share of the noise in which a trace is faded in, and which is of no use afterwards."""
_HIGHEST = 0.4
"""Of the sampling rate. A digitiser's filter rings before an onset at higher frequencies."""
_LEAST_CYCLES = 1.5
"""In the wave's window."""


class Whitened(NamedTuple):
    samples: Float32Array
    energies: FloatArray
    """Of each trace's wave, against its noise. Zero if no frequency stands out."""
    frequencies: FloatArray
    """The mean frequency of that energy, in cycles a sample."""


class _Bands(NamedTuple):
    """Triangles half an octave apart, between the lines of a spectrum and their own centres."""

    centres: FloatArray
    widths: FloatArray
    means: Float32Array
    interpolation: Float32Array


def whitened(samples: Float32Array, noise_ends: IntArray, ends: IntArray) -> Whitened:
    """Filter traces (n, 2ᵏ) that are noise, then a wave, and then zeros for a third or more."""
    from scipy.fft import irfft, rfft

    size, bands = samples.shape[1], _bands(samples.shape[1])
    starts, stops = (np.asarray(each, np.float32)[:, None] for each in (noise_ends, ends))
    noise = _spectra(samples, 0 * stops, starts, 0.3) @ bands.means + 1e-30
    ratios = _spectra(samples, starts, stops, 0.2) @ bands.means / noise

    cycles = bands.centres * (stops - starts) / _LEAST_CYCLES
    freedom = 1 + 2 * bands.widths / (1 / starts + 1 / (stops - starts))
    excess = (ratios - chance_ratio(freedom, CONSTANTS.spectrum_deviations)).clip(0)
    weights = excess / (1 + excess) * (bands.centres <= _HIGHEST) * (cycles >= 1)
    weights *= np.any(
        weights * (ratios > chance_ratio(freedom, CONSTANTS.heard_deviations)), axis=1
    )[:, None]
    floor = (
        CONSTANTS.spectrum_floor * weights.max(axis=1, keepdims=True) * np.minimum(1, cycles) ** 4
    )
    energies = (weights + floor) * ratios * bands.widths

    # A minimum-phase filter has the causal part of the cepstrum of its amplitudes.
    log_gains = (np.log(weights + floor + 1e-20) - np.log(noise)).astype(np.float32) / 2
    cepstra = irfft(log_gains @ bands.interpolation, size)
    cepstra[:, 1 : size // 2] *= 2
    logs = rfft(cepstra[:, : size // 2 + 1], size)
    gains = np.exp(logs.real) * (np.cos(logs.imag) + 1j * np.sin(logs.imag))
    faded = samples * _smooth_step(np.arange(size, dtype=np.float32) / (RAMP * starts))
    total = energies.sum(axis=1)
    frequencies = energies @ bands.centres / total.clip(1e-30)
    return Whitened(irfft(rfft(faded) * gains, size), total, frequencies)


def chance_ratio(freedom: FloatArray, deviations: float) -> FloatArray:
    """Return the ratio of powers that noise is under as often as a Gaussian is under k deviations.

    With ν degrees of freedom that is (1 + k √(2 / 9ν))³ (Wilson and Hilferty, 1931).
    """
    return (1 + deviations * np.sqrt(2 / (9 * freedom))) ** 3


def _spectra(
    samples: Float32Array, starts: Float32Array, stops: Float32Array, edge: float
) -> Float32Array:
    """Return the power spectra of windows that are tapered over a share ``edge`` at each end."""
    from scipy.fft import rfft

    middles = np.arange(int(stops.max()), dtype=np.float32) + 0.5
    inside = np.minimum(middles - starts, stops - middles)
    taper = _smooth_step(np.divide(inside, edge * (stops - starts), dtype=np.float32))
    spectra = rfft(samples[:, : len(middles)] * taper, samples.shape[1])
    return (spectra.real**2 + spectra.imag**2) / np.einsum("nt,nt->n", taper, taper)[:, None]


def _smooth_step(values: Float32Array) -> Float32Array:
    values = values.clip(0, 1)
    return values * values * (3 - 2 * values)


@lru_cache(maxsize=32)
def _bands(size: int) -> _Bands:
    centres = 0.5 / 2 ** (np.arange(2 * np.log2(size / 4))[::-1] / 2)
    lines = np.maximum(np.arange(size // 2 + 1), 0.5) / size
    triangles = (1 - np.abs(np.log2(lines[:, None] / centres)) / 0.75).clip(0)
    interpolation = (1 - 2 * np.abs(np.log2(lines.clip(centres[0]) / centres[:, None]))).clip(0)
    means = (triangles / triangles.sum(axis=0)).astype(np.float32)
    return _Bands(centres, triangles.sum(axis=0) / size, means, interpolation.astype(np.float32))

"""Filtering stretches of waveform by their spectra, and reading their amplitudes."""

import numpy as np

from gpuloc.core.arrays import FloatArray
from gpuloc.core.stretches import Filtered, Filtering


def filter_stretches(filtering: Filtering) -> Filtered:
    motions = np.full(len(filtering.samples), np.nan)
    readings = np.full((filtering.n_stretches, 5), np.nan)
    for number, (first, length) in enumerate(zip(filtering.firsts, filtering.lengths, strict=True)):
        samples = filtering.samples[first : first + length]
        if np.isfinite(samples).all():
            motion = motions[first : first + length] = _motion(filtering, number, samples)
            readings[number] = _readings(samples, motion, *filtering.windows[number])
    return Filtered(motions, *readings.T)


def _motion(filtering: Filtering, number: int, samples: FloatArray) -> FloatArray:
    size, length, steps = 2 ** filtering.octaves[number], len(samples), np.arange(len(samples))
    counts = samples - samples[:1]
    end = counts[filtering.levelled[number] :]
    counts = counts - end.sum() / max(len(end) * length, 1) * steps
    ramps = np.minimum(steps / filtering.heads[number], (length - steps) / filtering.tails[number])
    spectrum = np.fft.rfft(counts * np.sin(ramps.clip(0, 1) * np.pi / 2) ** 2, size)
    real, imaginary = filtering.transfers[filtering.first_factors[number] :][: size + 2].reshape(
        2, -1
    )
    return np.fft.irfft(spectrum * (real + 1j * imaginary))[:length]


def _readings(
    samples: FloatArray, motion: FloatArray, start: int, onset: int, stop: int, last: int
) -> tuple[float, ...]:
    noise, signal, end = (
        np.array([own.min(), own.max()] if len(own) else [0, 0])
        for own in (samples[start:onset], samples[onset:stop], samples[last:])
    )
    peak = np.abs(motion[onset:stop]).max(initial=0)
    root_mean_square = np.sqrt(np.sum(motion[start:onset] ** 2) / max(onset - start, 1))
    return peak, root_mean_square, np.ptp(noise), np.ptp(signal), bool(np.any(end == signal))

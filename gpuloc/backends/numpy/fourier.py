"""Fourier transforms on the host, by SciPy. The `cpu` back end uses these too."""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from gpuloc.core.arrays import ComplexArray, Float32Array, FloatArray, IntArray
from gpuloc.core.fourier import Filters, Fourier
from gpuloc.core.stack import Backend

_VALUES_AT_ONCE = 100_000
"""So many stay in the cache from one step to the next."""


def fourier_of(backend: Backend) -> Fourier:
    """Return a back end's own transforms, or else the host's."""
    return getattr(backend, "fourier", None) or HostFourier()


class HostFourier:
    def powers(self, samples: Float32Array, window: Float32Array, step: int) -> Float32Array:
        frames = sliding_window_view(samples, len(window), axis=1)[:, ::step]
        powers = np.empty((*frames.shape[:2], len(window) // 2 + 1), np.float32)
        for rows in _batches(*samples.shape):
            parts = scipy.fft.rfft(frames[rows] * window, overwrite_x=True).view(np.float32)
            np.square(parts, out=parts)
            np.add(parts[..., ::2], parts[..., 1::2], out=powers[rows])
        return powers

    def spectra(self, samples: Float32Array, filters: Filters) -> ComplexArray:
        spectra = np.empty((len(samples), filters.responses.shape[1]), np.complex64)
        for rows in _batches(*samples.shape):
            kept = scipy.fft.rfft(samples[rows])[:, : spectra.shape[1]]
            np.multiply(kept, _response(filters, rows), out=spectra[rows])
        return spectra

    def signals(self, spectra: ComplexArray, sources: IntArray, filters: Filters) -> Float32Array:
        signals = np.empty((len(sources), 2 * (spectra.shape[1] - 1)), np.float32)
        for rows in _batches(*signals.shape):
            filtered = _response(filters, rows)
            filtered *= spectra[sources[rows]]
            signals[rows] = scipy.fft.irfft(filtered, overwrite_x=True)
        return signals


def interpolated(rows: Float32Array, columns: FloatArray) -> Float32Array:
    """Return rows at fractional columns, and their last value beyond the end."""
    columns = np.minimum(columns, rows.shape[1] - 1)
    before = np.minimum(columns.astype(int), rows.shape[1] - 2)
    values = np.diff(rows).take(before, axis=1)
    values *= (columns - before).astype(np.float32)
    return np.add(values, rows.take(before, axis=1), out=values)


def _response(filters: Filters, rows: slice) -> ComplexArray:
    response, gains = filters.responses[filters.kinds[rows]], filters.gains[rows]
    columns = filters.step * np.arange(response.shape[1])
    response *= interpolated(gains, columns) if filters.step else gains[:, :1]
    return response


def _batches(n_rows: int, length: int) -> list[slice]:
    """SciPy transforms several rows at once, in the lanes of a vector."""
    count = 8 * max(1, _VALUES_AT_ONCE // (8 * length))
    return [slice(first, first + count) for first in range(0, n_rows, count)]

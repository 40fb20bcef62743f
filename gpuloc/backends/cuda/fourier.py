"""Fourier transforms on one GPU. Each call uploads its rows, and waits for its result."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.backends.cuda.gpu import THREADS, DeviceArray, Gpu, Work, require_indexable
from gpuloc.backends.numpy.fourier import HostFourier
from gpuloc.core.arrays import ComplexArray, Float32Array, IntArray
from gpuloc.core.fourier import Filters

_MOST_PRODUCTS = 2**26
"""Of one transform. A length with a large prime factor needs more, and is left to the host."""
_TERMS_A_PRODUCT = 16
"""Gathered terms that take as long as one complex product from global memory."""
_SCRATCH_VALUES = 2**24


class CudaFourier(HostFourier):
    def __init__(self, gpu: Gpu) -> None:
        self._gpu = gpu

    def powers(self, samples: Float32Array, window: Float32Array, step: int) -> Float32Array:
        (n_rows, n_samples), length = samples.shape, len(window)
        if _products(length) > _MOST_PRODUCTS or n_samples < length:
            return super().powers(samples, window, step)
        n_frames = (n_samples - length) // step + 1
        with self._gpu.work() as work:
            powers = work.empty((n_rows, n_frames, length // 2 + 1), np.float32)
            frames = _uploaded(work, samples, np.float32), n_samples, n_frames, int(step)
            arguments = *frames, _uploaded(work, window, np.float32), powers
            self._launch(work, "frame_powers", n_rows * n_frames, length, *arguments)
        return work.download(powers)

    def spectra(self, samples: Float32Array, filters: Filters) -> ComplexArray:
        (n_rows, length), n_kept = samples.shape, filters.responses.shape[1]
        if _products(length) > _MOST_PRODUCTS:
            return super().spectra(samples, filters)
        with self._gpu.work() as work:
            spectra = work.empty((n_rows, n_kept), np.complex64)
            arguments = _uploaded(work, samples, np.float32), n_kept, *_filters(work, filters)
            self._launch(work, "filtered_spectra", n_rows, length, *arguments, spectra)
        return work.download(spectra)

    def signals(self, spectra: ComplexArray, sources: IntArray, filters: Filters) -> Float32Array:
        length = 2 * (spectra.shape[1] - 1)
        if _products(length) > _MOST_PRODUCTS:
            return super().signals(spectra, sources, filters)
        with self._gpu.work() as work:
            signals = work.empty((len(sources), length), np.float32)
            given = _uploaded(work, spectra, np.complex64), _uploaded(work, sources, np.int32)
            arguments = *given, *_filters(work, filters), signals
            self._launch(work, "filtered_signals", len(sources), length, *arguments)
        return work.download(signals)

    def _launch(self, work: Work, name: str, n_items: int, length: int, *arguments: Any) -> None:
        require_indexable(n_items, "Fourier transforms", "Use fewer channels.")
        gpu, turns = self._gpu, work.upload(_turns(length))
        blocks = min(gpu.blocks(n_items), max(1, _SCRATCH_VALUES // (2 * length)))
        scratch = work.empty((blocks, 2, length), np.complex64)
        for items in gpu.launches(n_items, _TERMS_A_PRODUCT * _products(length)):
            common = items.start, items.stop, length, turns, scratch
            work.launch(gpu.kernel("fourier", name), blocks, THREADS, *common, *arguments)


def _uploaded(work: Work, array: NDArray[Any], dtype: type) -> DeviceArray:
    return work.upload(np.asarray(array, dtype))


def _filters(work: Work, filters: Filters) -> tuple[Any, ...]:
    return (
        _uploaded(work, filters.responses, np.complex64),
        _uploaded(work, filters.kinds, np.int32),
        _uploaded(work, filters.gains, np.float32),
        filters.gains.shape[1],
        np.float64(filters.step),
    )


@lru_cache(maxsize=16)
def _turns(length: int) -> ComplexArray:
    return np.exp(-2j * np.pi * np.arange(length) / length).astype(np.complex64)


@lru_cache(maxsize=16)
def _products(length: int) -> int:
    """Return the length times the sum of its prime factors.

    >>> _products(2 * 2 * 7) // 28
    11
    """
    total, left, factor = 0, length, 2
    while left > 1:
        if left % factor:
            factor += 1
        else:
            total, left = total + factor, left // factor
    return length * total

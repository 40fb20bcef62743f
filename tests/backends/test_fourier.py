"""Each back end's transforms against the sums that define them."""

import numpy as np
import pytest

from gpuloc.backends.numpy.fourier import fourier_of
from gpuloc.core.fourier import Filters


def dft(length):
    return np.exp(-2j * np.pi * np.outer(np.arange(length), np.arange(length)) / length)


def some_filters(rng, n_rows, n_frequencies, step):
    responses = rng.standard_normal((2, 2 * n_frequencies), np.float32).view(np.complex64)
    filters = Filters(responses, rng.integers(0, 2, n_rows), rng.random((n_rows, 4), "f4"), step)
    gains = [np.interp(step * np.arange(n_frequencies), range(4), own) for own in filters.gains]
    return filters, responses[filters.kinds] * gains


def assert_close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-5 * abs(expected).max())


@pytest.mark.parametrize("length", [2, 37, 2 * 3 * 4 * 5 * 7])
def test_spectra(backend, length):
    rng, n_kept = np.random.default_rng(length), length // 3 + 1
    samples = rng.standard_normal((9, length), np.float32)
    filters, plain = some_filters(rng, len(samples), n_kept, 4 / n_kept)
    found = fourier_of(backend).spectra(samples, filters)
    assert_close(found, (samples @ dft(length))[:, :n_kept] * plain)


@pytest.mark.parametrize("step", [0, 0.3])
def test_signals(backend, step):
    rng, sources = np.random.default_rng(0), np.array([2, 0, 2, 1] * 3)
    spectra = rng.standard_normal((3, 2 * 16), np.float32).view(np.complex64)
    filters, plain = some_filters(rng, len(sources), 16, step)
    both_signs = np.r_[1, [2] * 14, 1] * spectra[sources] * plain
    found = fourier_of(backend).signals(spectra, sources, filters)
    assert_close(found, (both_signs @ dft(30)[:16].conj()).real / 30)


def test_powers_of_overlapping_frames(backend):
    rng = np.random.default_rng(0)
    samples, window = rng.standard_normal((3, 50), np.float32), rng.random(15, np.float32)
    frames = np.stack([samples[:, first : first + 15] for first in range(0, 36, 7)], axis=1)
    found = fourier_of(backend).powers(samples, window, 7)
    assert_close(found, abs((frames * window) @ dft(15))[..., :8] ** 2)

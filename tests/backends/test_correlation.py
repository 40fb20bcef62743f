import numpy as np
import pytest

from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.errors import InputError


def problem(length, lags):
    rng = np.random.default_rng(length)
    waveforms = rng.normal(size=(3, lags + length - 1)).astype(np.float32)
    scales = rng.uniform(size=(3, lags)).astype(np.float32)
    templates = rng.normal(size=(3, 2, length)).astype(np.float32)
    return waveforms, scales, templates, np.array([[2, 0], [-1, 1], [-1, -1]], np.int32)


@pytest.mark.parametrize(("length", "lags"), [(1, 1), (17, 2100), (300, 129)])
def test_correlations_are_the_plain_sums_with_numpys_bits(backend, length, lags):
    waveforms, scales, templates, channels = problem(length, lags)
    found = backend.correlator(waveforms, scales).correlate(templates, channels)
    plain = np.zeros((3, lags))
    for (row, component), channel in np.ndenumerate(channels):
        if channel >= 0:
            taps = templates[row, component].astype(float)
            plain[row] += scales[channel] * np.correlate(waveforms[channel], taps)
    np.testing.assert_allclose(found, plain, atol=1e-4)
    expected = NumpyBackend().correlator(waveforms, scales).correlate(templates, channels)
    assert found.tobytes() == expected.tobytes()


def test_arguments_that_do_not_fit_are_refused(backend):
    waveforms, scales, templates, channels = problem(5, 9)
    with pytest.raises(InputError, match="do not fit"):
        backend.correlator(waveforms, scales[:2])
    correlator = backend.correlator(waveforms, scales)
    with pytest.raises(InputError, match="shape"):
        correlator.correlate(templates[..., :4], channels)
    with pytest.raises(InputError, match="no channel 3"):
        correlator.correlate(templates, channels + 1)

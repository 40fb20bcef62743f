"""The misfit of arrival times, on every back end."""

import numpy as np
import pytest

from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.errors import InputError
from tests.backends.cases import assert_same, distances

SHAPE = (9, 6, 5)
NORMS = pytest.mark.parametrize("norm", ["l1", "l2"])


def problem(rng, n_events, n_phases=9):
    """Return times, and noisy arrivals and weights with some picks missing."""
    times = (distances(rng, SHAPE, n_phases) / 5).astype(np.float32)
    arrivals = times[rng.integers(len(times), size=n_events)] + 3
    arrivals += rng.laplace(scale=0.05, size=arrivals.shape)
    weights = rng.choice([0, 0.3, 1, 1, 2.7], arrivals.shape).astype(np.float32)
    weights[:, 0] = 1
    return times, np.where(weights > 0, arrivals, np.nan), weights


@NORMS
def test_follows_the_definition(backend, norm):
    times, (arrivals,), (weights,) = problem(np.random.default_rng(7), 1)
    origins, used = (arrivals - times.astype(float))[:, weights > 0], weights[weights > 0]
    if norm == "l1":  # the median is the pick from which the others deviate least
        spread = np.abs(origins[:, :, None] - origins[:, None, :])
        expected = np.average(spread, axis=2, weights=used).min(axis=1)
    else:
        expected = [np.sqrt(np.cov(row, aweights=used, ddof=0)) for row in origins]
    volume = backend.misfit(times, SHAPE).volume(arrivals, weights, norm)
    np.testing.assert_allclose(volume, expected, atol=1e-6)


@NORMS
@pytest.mark.parametrize("tied", [False, True])
def test_gives_the_bits_of_numpy_pruned_or_not(backend, norm, tied):
    times, arrivals, weights = problem(np.random.default_rng(8), 5)
    if tied:
        times, arrivals, weights = np.rint(times), np.rint(arrivals), np.sign(weights)
    weights[-1, 1:] = 0  # one pick fits everywhere
    reference, misfit = NumpyBackend().misfit(times, SHAPE), backend.misfit(times, SHAPE)
    for prune in (False, True):
        found = misfit.minimum(arrivals, weights, norm, prune=prune)
        assert_same(found, reference.minimum(arrivals, weights, norm))
    event = arrivals[0], weights[0], norm
    assert_same([misfit.volume(*event)], [reference.volume(*event)])


def test_arguments_are_checked(backend):
    times, arrivals, weights = problem(np.random.default_rng(9), 2)
    with pytest.raises(InputError, match="do not fill"):
        backend.misfit(times, (2, 2, 2))
    misfit = backend.misfit(times, SHAPE)
    assert [len(part) for part in misfit.minimum(arrivals[:0], weights[:0], "l1")] == [0, 0]
    weights[1] = 0
    with pytest.raises(InputError, match="event 1 of the batch has no picks"):
        misfit.minimum(arrivals, weights, "l1")

"""The gather form, on every back end."""

from dataclasses import replace

import numpy as np
import pytest

from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.errors import InputError
from gpuloc.core.stack import Migration
from tests.backends.cases import (
    CONDITIONS,
    FEATURES,
    assert_same,
    hostile_features,
    random_migration,
)


def plain_image(migration, features, n_samples):
    """The equations of the protocol in float64, with the whole image in memory."""
    channels = np.arange(len(features))[:, None]
    terms = features.astype(float)[channels, migration.delays[..., None] + np.arange(n_samples)]
    if migration.weights is not None:
        terms *= migration.weights[..., None]
    if migration.condition == "product":
        groups = np.split(terms, np.cumsum(migration.groups)[:-1], axis=1)
        return np.prod([group.sum(axis=1).clip(0) for group in groups], axis=0)
    if migration.condition == "semblance":
        return terms.sum(axis=1).clip(0) ** 2 / ((terms**2).sum(axis=1) + 1)
    return terms.sum(axis=1)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("condition", CONDITIONS)
def test_follows_the_equations(backend, condition, weighted):
    rng = np.random.default_rng(1)
    migration = random_migration(rng, (4, 3, 3), 7, condition, weighted=weighted)
    features = hostile_features(rng, "noise", migration, 40)
    expected = plain_image(migration, features, 40)
    stack = backend.stack(migration)
    value, node = stack.maximum(features, 40)
    np.testing.assert_allclose(value, expected.max(axis=0), rtol=1e-5, atol=1e-6)
    np.testing.assert_array_equal(node, expected.argmax(axis=0))
    image = stack.image(features, 5, 16)
    np.testing.assert_allclose(image, expected[:, 5:16].max(axis=1), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize("condition", CONDITIONS)
def test_hostile_features_give_the_bits_of_numpy(backend, condition):
    rng = np.random.default_rng(2)
    for kind in FEATURES:
        shape, n_samples = tuple(rng.integers(1, 7, 3).tolist()), int(rng.integers(1, 70))
        migration = random_migration(
            rng, shape, rng.integers(1, 9), condition, weighted=rng.random() < 0.5
        )
        features = hostile_features(rng, kind, migration, n_samples)
        reference, stack = NumpyBackend().stack(migration), backend.stack(migration)
        value, node = reference.maximum(features, n_samples)
        assert_same(stack.maximum(features, n_samples), (value, node))
        assert_same(stack.maximum(features, n_samples, prune=True), (value, node))
        just_under = np.nextafter(value, np.float32(-np.inf))
        floor = np.choose(rng.integers(0, 4, n_samples), [value, just_under, -np.inf, np.inf])
        over = value > floor
        expected = np.where(over, value, -np.inf), np.where(over, node, -1)
        for prune in (False, True):
            assert_same(stack.maximum(features, n_samples, floor=floor, prune=prune), expected)
        run = n_samples // 2, n_samples
        assert_same([stack.image(features, *run)], [reference.image(features, *run)])


@pytest.mark.parametrize("shape", [(6, 5, 4), None])
def test_pruning_keeps_a_peak_one_node_and_one_sample_wide(backend, shape):
    rng = np.random.default_rng(3)
    migration = replace(random_migration(rng, (6, 5, 4), 8, slowness=5), shape=shape)
    features = hostile_features(rng, "noise", migration, 150) / 100
    features[np.arange(8), 131 + migration.delays[77]] = 1
    floor = np.full(150, 7.5, dtype=np.float32)
    value, node = backend.stack(migration).maximum(features, 150, floor=floor, prune=True)
    assert np.flatnonzero(node >= 0).tolist() == [131]
    assert (value[131], node[131]) == (8, 77)


def test_no_samples_give_empty_results(backend):
    stack = backend.stack(Migration(np.zeros((2, 3), dtype=np.int32)))
    empty = np.empty(0, dtype=np.float32), np.empty(0, dtype=np.int32)
    assert_same(stack.maximum(np.ones((3, 0), dtype=np.float32), 0), empty)
    assert stack.image(np.ones((3, 4), dtype=np.float32), 2, 2).tolist() == [-np.inf, -np.inf]


def test_strided_arrays_of_other_types_are_converted(backend):
    rng = np.random.default_rng(4)
    migration = random_migration(rng, (3, 2, 2), 4)
    features = hostile_features(rng, "noise", migration, 20)
    expected = NumpyBackend().stack(migration).maximum(features, 20)
    stack = backend.stack(Migration(np.asfortranarray(migration.delays, dtype=np.int64)))
    assert_same(stack.maximum(np.asfortranarray(features, dtype=float), 20), expected)


def test_arguments_are_checked(backend):
    with pytest.raises(InputError, match="from -1 to"):
        backend.stack(Migration(np.array([[0, -1]])))
    stack = backend.stack(Migration(np.array([[0, 3]])))
    with pytest.raises(InputError, match="need 8"):
        stack.maximum(np.zeros((2, 7)), 5)
    with pytest.raises(InputError, match="need 8"):
        stack.image(np.zeros((2, 7)), 4, 5)
    with pytest.raises(InputError, match="floor"):
        stack.maximum(np.zeros((2, 8)), 5, floor=np.zeros(4))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"shape": (2, 2, 1)}, "2 nodes do not fill"),
        ({"condition": "mean"}, "no condition 'mean'"),
        ({"condition": "product"}, "do not divide up 3"),
        ({"condition": "product", "groups": (3, 0)}, "do not divide up 3"),
        ({"weights": np.ones((3, 2))}, "weights have shape"),
        ({"weights": np.full((2, 3), -1)}, "not negative"),
        ({"weights": np.full((2, 3), np.nan)}, "finite"),
    ],
)
def test_migrations_are_checked(backend, change, message):
    migration = Migration(np.zeros((2, 3), dtype=np.int32), **change)
    for prepare in (backend.stack, backend.frames):
        with pytest.raises(InputError, match=message):
            prepare(migration)

"""The scatter form, on every back end."""

import numpy as np
import pytest

from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.errors import InputError
from gpuloc.core.stack import Migration
from tests.backends.cases import CONDITIONS, assert_same, hostile_features, random_migration


def gathered(migration, features):
    """Return every frame that the samples touch, from the gather form."""
    reach = int(migration.delays.max())
    padded = np.pad(features, [(0, 0), (reach, reach)])
    return NumpyBackend().stack(migration).maximum(padded, features.shape[1] + reach)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("condition", CONDITIONS)
def test_scatter_equals_gather_however_the_samples_arrive(backend, condition, weighted):
    rng = np.random.default_rng(5)
    migration = random_migration(rng, (4, 3, 2), 5, condition, weighted=weighted)
    features = np.rint(hostile_features(rng, "gaps", migration, 40) * 4) / 4  # sums are exact
    frames = backend.frames(migration)
    assert frames.depth == migration.delays.max() + 1
    results = [frames.push(packet) for packet in np.split(features, [1, 1, 4, 39], axis=1)]
    results.append(frames.unfinished())
    assert_same(map(np.concatenate, zip(*results, strict=True)), gathered(migration, features))


def test_scatter_equals_gather_to_rounding_and_looking_changes_nothing(backend):
    rng = np.random.default_rng(6)
    migration = random_migration(rng, (3, 3, 3), 6)
    features = hostile_features(rng, "noise", migration, 10)
    frames = backend.frames(migration)
    frames.push(features[:, :7])
    frames.unfinished()
    value, _ = frames.push(features[:, 7:])
    expected, _ = gathered(migration, features)
    np.testing.assert_allclose(value, expected[7 : features.shape[1]], atol=1e-5)


def test_a_ring_of_one_frame_has_none_open(backend):
    frames = backend.frames(Migration(np.zeros((3, 2), dtype=np.int32)))
    value, node = frames.push(np.array([[1, -2], [3, -4]], dtype=np.float32))
    assert (value.tolist(), node.tolist()) == ([4, -6], [0, 0])
    assert [len(part) for part in frames.unfinished()] == [0, 0]
    with pytest.raises(InputError, match="2 channels"):
        frames.push(np.zeros((3, 1), dtype=np.float32))

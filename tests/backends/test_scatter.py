"""Stacks made of a ring, on every back end."""

import numpy as np
import pytest

from gpuloc.backends.numpy import NumpyBackend
from gpuloc.backends.scatter import in_form, ring_bytes
from tests.backends.cases import CONDITIONS, assert_same, hostile_features, random_migration


@pytest.mark.parametrize("memory_bytes", [None, 20_000])
@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_ring_gives_the_gathered_maxima_call_after_call(backend, condition, memory_bytes):
    rng = np.random.default_rng(7)
    migration = random_migration(rng, (3, 3, 2), 4, condition, weighted=condition != "sum")
    stack = in_form(backend, "scatter", memory_bytes).stack(migration)
    gathered = NumpyBackend().stack(migration)
    floor = np.repeat(np.float32([np.inf, -np.inf, np.inf, 2]), [3, 9, 40, 8])
    for given in (None, floor, np.full(60, np.inf)):
        rows = hostile_features(rng, "ties", migration, 60)
        assert_same(stack.maximum(rows, 60, floor=given), gathered.maximum(rows, 60, floor=given))
    assert_same([stack.image(rows, 2, 9)], [gathered.image(rows, 2, 9)])


def test_rings_stay_within_the_memory(monkeypatch):
    sizes, frames = [], NumpyBackend.frames

    def measured(self, migration):
        sizes.append(ring_bytes(*migration.delays.shape, int(migration.delays.max()) + 1))
        return frames(self, migration)

    monkeypatch.setattr(NumpyBackend, "frames", measured)
    rng = np.random.default_rng(8)
    migration = random_migration(rng, (5, 5, 5), 3)
    backend = in_form(NumpyBackend(), "scatter", 80_000)
    backend.stack(migration).maximum(hostile_features(rng, "ties", migration, 2), 2)
    assert len(sizes) > 1
    assert max(sizes) + backend.memory_bytes <= 80_000

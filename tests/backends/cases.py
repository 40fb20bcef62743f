"""Small seeded problems, with features chosen to catch a search that cuts corners."""

import numpy as np

from gpuloc.core.stack import Migration

CONDITIONS = ["sum", "product", "semblance"]


def _gaps(rng, shape):
    features = rng.normal(size=shape)
    features[rng.random(shape[0]) < 0.3] = 0
    features[:, shape[1] // 3 : 2 * shape[1] // 3] = 0
    return features


def _plateaus(rng, shape):
    steps = rng.integers(-1, 3, (shape[0], shape[1] // 9 + 1))
    return np.repeat(steps, 9, axis=1)[:, : shape[1]] / 3


FEATURES = {
    "noise": lambda rng, shape: rng.normal(size=shape),
    "spikes": lambda rng, shape: rng.normal(size=shape) + 1e4 * (rng.random(shape) < 0.01),
    "plateaus": _plateaus,
    "ties": lambda rng, shape: rng.integers(0, 2, shape),
    "constant": lambda rng, shape: np.full(shape, rng.choice([0, 0.1, -3])),
    "gaps": _gaps,
    "negative": lambda rng, shape: -1 - rng.exponential(size=shape),
    "offset": lambda rng, shape: 1e6 + rng.normal(size=shape),
    "wide range": lambda rng, shape: rng.normal(size=shape) * 10 ** rng.uniform(-4, 9, shape),
    "steps of 1/256": lambda rng, shape: np.rint(rng.normal(size=shape) * 100) / 256,
}


def hostile_features(rng, kind, migration, n_samples):
    """Return features of a kind that are just long enough."""
    shape = (migration.delays.shape[1], n_samples + int(migration.delays.max()))
    return FEATURES[kind](rng, shape).astype(np.float32)


def distances(rng, shape, n_stations):
    """Return the distances, in cells, from the nodes of a grid to stations round it."""
    nodes = np.indices(shape).reshape(3, -1).T
    stations = rng.uniform(-2, np.array(shape) + 2, (n_stations, 3))
    return np.linalg.norm(nodes[:, None] - stations, axis=-1)


def random_migration(rng, shape, n_channels, condition="sum", *, weighted=False, slowness=2.0):
    """Return straight-station-phase delays. Weights, if any, are quarters, often with zeros."""
    delays = np.rint(slowness * distances(rng, shape, n_channels))
    weights = (rng.integers(rng.choice([0, 0, 1]), 5, delays.shape) / 4).astype(np.float32)
    groups = tuple(len(part) for part in np.array_split(range(n_channels), min(3, n_channels)))
    return Migration(
        delays.astype(rng.choice(["int32", "uint16"])),
        shape,
        weights if weighted else None,
        condition,
        groups if condition == "product" else (),
    )


def assert_same(found, expected):
    """Check values and nodes, and their types, exactly."""
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one, other, strict=True)

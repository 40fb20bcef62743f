"""The C++ kernels at sizes that reach their threads, chunks, channel sets and deeper levels."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gpuloc.backends.cpu import CpuBackend, instruction_sets
from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.stack import Migration
from tests.backends.cases import (
    CONDITIONS,
    FEATURES,
    assert_same,
    distances,
    hostile_features,
    random_migration,
)


def every_build(thread_counts=(1, 5)):
    return [CpuBackend(threads, name) for name in instruction_sets() for threads in thread_counts]


def check_maximum(migration, features, n_samples, floor=None):
    expected = NumpyBackend().stack(migration).maximum(features, n_samples, floor=floor)
    for backend in every_build():
        stack = backend.stack(migration)
        for prune in (False, True):
            assert_same(stack.maximum(features, n_samples, floor=floor, prune=prune), expected)
    return expected


@settings(max_examples=40)
@given(st.integers(0, 2**32))
def test_any_problem_gives_the_bits_of_numpy(seed):
    rng = np.random.default_rng(seed)
    shape, n_samples = tuple(rng.integers(1, 12, 3).tolist()), int(rng.integers(1, 300))
    migration = random_migration(
        rng,
        shape,
        rng.choice([1, 3, 8, 33, 70]),
        rng.choice(["sum", *CONDITIONS]),
        weighted=rng.random() < 0.3,
        slowness=rng.choice([0.2, 1, 7]),
    )
    migration = replace(migration, shape=shape if rng.random() < 0.8 else None)
    features = hostile_features(rng, rng.choice(list(FEATURES)), migration, n_samples)
    value, _ = check_maximum(migration, features, n_samples)
    floor = np.full(n_samples, rng.choice(value))
    floor[slice(*np.sort(rng.integers(n_samples, size=2)))] = np.inf
    check_maximum(migration, features, n_samples, floor)


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("n_samples", [20, 130])
def test_a_grid_of_several_levels_is_shared_between_threads(condition, n_samples):
    rng = np.random.default_rng(1)
    migration = random_migration(rng, (41, 35, 21), 9, condition, slowness=1)
    features = hostile_features(rng, "plateaus", migration, n_samples)
    check_maximum(migration, features, n_samples)
    expected = NumpyBackend().stack(migration).image(features, 3, 20)
    for backend in every_build():
        assert_same([backend.stack(migration).image(features, 3, 20)], [expected])


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("share_of_zeros", [0, 0.3, 0.95, 1])
def test_weights_in_place_and_packed(condition, share_of_zeros):
    rng = np.random.default_rng(10)
    migration = random_migration(rng, (11, 9, 7), 14, condition, slowness=0.5)
    weights = 1 / (1 + migration.delays.astype(np.float32))
    weights[rng.random(weights.shape) < share_of_zeros] = 0
    migration = replace(migration, delays=migration.delays.astype(np.uint16), weights=weights)
    check_maximum(migration, hostile_features(rng, "plateaus", migration, 70), 70)


@pytest.mark.parametrize("kind", list(FEATURES))
@pytest.mark.parametrize("heaviest", [1e-30, 1, 3e4])
def test_the_screen_holds_for_any_weights(kind, heaviest):
    rng = np.random.default_rng(11)
    migration = random_migration(rng, (7, 6, 5), 70, slowness=0.8)
    weights = heaviest * rng.random(migration.delays.shape) ** rng.choice([0, 1e-4, 1, 9], 70)
    weights[:, 3] = weights[0] = 0
    migration = replace(migration, weights=weights.astype(np.float32))
    check_maximum(migration, hostile_features(rng, kind, migration, 40), 40)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("n_channels", [100, 600])
def test_bounds_left_unfinished_lose_no_peak(n_channels, weighted):
    rng = np.random.default_rng(12)
    migration = random_migration(rng, (12, 10, 6), n_channels, weighted=weighted, slowness=1.5)
    bumps = rng.exponential(size=(n_channels, 200)) * (rng.random((n_channels, 200)) < 0.04)
    for node, origin in zip(rng.integers(720, size=4), (5, 40, 41, 100), strict=True):
        bumps[np.arange(n_channels), origin + migration.delays[node]] += rng.random(n_channels)
    features = (bumps - 0.1).astype(np.float32)
    value, _ = check_maximum(migration, features, 130)
    check_maximum(migration, features, 130, np.full(130, np.quantile(value, 0.9), np.float32))


def test_long_records_cross_chunks_and_skip_closed_runs():
    rng = np.random.default_rng(2)
    migration = random_migration(rng, (4, 4, 4), 5)
    features = hostile_features(rng, "spikes", migration, 13_000)
    floor = np.zeros(13_000, dtype=np.float32)
    floor[:7] = floor[8500:11_000] = floor[11_001:11_050] = floor[-1] = np.inf
    check_maximum(migration, features, 13_000, floor)
    expected = NumpyBackend().stack(migration).image(features, 100, 700)
    assert_same([CpuBackend().stack(migration).image(features, 100, 700)], [expected])


@pytest.mark.parametrize("kind", ["noise", "ties", "constant", "offset"])
def test_the_screen_holds_for_a_thousand_channels(kind):
    rng = np.random.default_rng(3)
    migration = random_migration(rng, (6, 5, 4), 1000, slowness=0.7)
    check_maximum(migration, hostile_features(rng, kind, migration, 64), 64)


def test_the_screen_keeps_differences_far_below_its_step():
    rng = np.random.default_rng(4)
    migration = random_migration(rng, (12, 12, 6), 40)
    features = 1 + hostile_features(rng, "noise", migration, 100) * np.float32(3e-5)
    features[:, -1] = 0  # sets the scale
    check_maximum(migration, features, 100)


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("size", [1e-41, 1e-25, 1e19, 8e37])
def test_underflow_and_overflow_are_those_of_numpy(condition, size):
    rng = np.random.default_rng(5)
    for weighted in (False, True):
        migration = random_migration(rng, (5, 5, 3), 12, condition, weighted=weighted)
        features = hostile_features(rng, "noise", migration, 50).clip(-4, 4) * np.float32(size)
        check_maximum(migration, features, 50)


def test_delays_too_wide_to_bound_are_searched_in_full():
    rng = np.random.default_rng(6)
    migration = Migration(rng.integers(0, 1_500_000, (40, 2), dtype=np.int32))
    features = rng.random((2, 1_500_010), dtype=np.float32)
    found = CpuBackend().stack(migration).maximum(features, 10, prune=True)
    assert_same(found, NumpyBackend().stack(migration).maximum(features, 10))


def test_python_threads_may_share_a_stack():
    rng = np.random.default_rng(7)
    migration = random_migration(rng, (16, 16, 8), 10)
    pages = [hostile_features(rng, "noise", migration, 200) for _ in range(6)]
    reference, stack = NumpyBackend().stack(migration), CpuBackend(2).stack(migration)
    with ThreadPoolExecutor(3) as pool:
        results = list(pool.map(lambda page: stack.maximum(page, 200, prune=True), pages))
    for page, found in zip(pages, results, strict=True):
        assert_same(found, reference.maximum(page, 200))


@pytest.mark.parametrize("condition", CONDITIONS)
def test_a_deep_ring_wraps_many_times(condition):
    rng = np.random.default_rng(8)
    migration = random_migration(rng, (14, 12, 6), 30, condition, weighted=True, slowness=25)
    reach = int(migration.delays.max())
    features = rng.integers(-2, 3, (30, 3 * reach)).astype(np.float32)
    padded = np.pad(features, [(0, 0), (reach, reach)])
    expected = CpuBackend().stack(migration).maximum(padded, 4 * reach)
    packets = np.split(features, np.sort(rng.integers(3 * reach, size=12)), axis=1)
    for backend in every_build([3]):
        frames = backend.frames(migration)
        results = [*map(frames.push, packets), frames.unfinished()]
        assert_same(map(np.concatenate, zip(*results, strict=True)), expected)


@pytest.mark.parametrize("norm", ["l1", "l2"])
@pytest.mark.parametrize("offset_s", [0, 5000])
def test_pruned_misfits_are_the_least_of_the_volume(norm, offset_s):
    rng = np.random.default_rng(9)
    shape = (40, 33, 15)
    times = (distances(rng, shape, 11) / 50).astype(np.float32)
    arrivals = times[rng.integers(len(times), size=20)] + offset_s
    arrivals += rng.laplace(size=arrivals.shape) * 10 ** rng.uniform(-5, 0, (20, 1))
    weights = rng.random(arrivals.shape) * (np.arange(11) < rng.integers(2, 12, (20, 1)))
    events = list(zip(arrivals, weights, strict=True))
    exhaustive = CpuBackend().misfit(times, shape)
    volumes = np.array([exhaustive.volume(*event, norm) for event in events])
    assert_same(volumes[:1], [NumpyBackend().misfit(times, shape).volume(*events[0], norm)])
    for backend in every_build([3]):
        found = backend.misfit(times, shape).minimum(arrivals, weights, norm)
        assert_same(found, (volumes.min(axis=1), volumes.argmin(axis=1).astype(np.int32)))

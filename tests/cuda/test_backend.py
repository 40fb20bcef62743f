"""What the suite shared by all back ends does not reach: this one's own paths, and its costs."""

import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest

from gpuloc.backends.cuda import CudaBackend, bricks, open_gpus
from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.errors import InputError
from gpuloc.core.stack import Migration
from tests.backends.cases import CONDITIONS, assert_same, hostile_features, random_migration
from tests.cuda.device import free_unused_memory, host_gpus


@pytest.fixture
def rng():
    return np.random.default_rng(5)


def assert_like_numpy(backend, migration, features, n_samples, floor=None):
    expected = NumpyBackend().stack(migration).maximum(features, n_samples, floor=floor)
    stack = backend.stack(migration)
    for prune in (False, True):
        assert_same(stack.maximum(features, n_samples, floor=floor, prune=prune), expected)
    return expected


def plant(features, migration, node, sample, height=3):
    features[np.arange(len(features)), sample + migration.delays[node].astype(int)] += height


def total(machine, *actions):
    return sum(entry.size for entry in machine.log if entry.action in actions)


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize("scale", [1e-42, 1e-21, 1e19, 1e38])
def test_denormals_and_overflow_give_the_bits_of_numpy(backend, rng, condition, scale):
    migration = random_migration(rng, (5, 4, 4), 9, condition, weighted=True)
    features = hostile_features(rng, "noise", migration, 30).clip(-3, 3) * np.float32(scale)
    assert_like_numpy(backend, migration, features, 30)


@pytest.mark.parametrize("spread", [192, 193, 256, 257, 70_000])
def test_delays_too_spread_for_shared_memory_or_for_16_bits(backend, rng, spread):
    delays = rng.integers(0, spread, (64, 2), dtype=np.int32)
    delays[:2, 0], delays[:, 1] = (0, spread), delays[:, 1] % 7
    migration = Migration(delays)
    for kind in ("noise", "steps of 1/256"):
        assert_like_numpy(backend, migration, hostile_features(rng, kind, migration, 128), 128)


@pytest.mark.parametrize("n_channels", [1, 7, 21])
@pytest.mark.parametrize("largest", [8191, 8192, 40_000])
def test_two_samples_a_word_are_exact_up_to_their_limit_and_unused_past_it(
    backend, rng, n_channels, largest
):
    migration = random_migration(rng, (4, 4, 3), n_channels)
    rows = hostile_features(rng, "constant", migration, 256)
    signs = np.repeat([-1, -1, 1, 1, 1, -1, -1], 64)[: rows.shape[1]]
    rows[:] = signs * (largest - (rng.random(rows.shape) < 0.1)) / 256
    assert_like_numpy(backend, migration, rows, 256)


@pytest.mark.slow
def test_sums_that_float32_would_round_are_not_paired(backend):
    migration = Migration(np.zeros((1, 2100), np.uint16))
    assert_like_numpy(backend, migration, np.full((2100, 1), 8191 / 256, np.float32), 1)


def test_two_samples_a_word_nearly_halve_the_loads(machine, gpu, rng):
    migration = random_migration(rng, (4, 4, 4), 40)
    stack, loads = CudaBackend([gpu]).stack(migration), []
    for kind in ("noise", "steps of 1/256"):
        machine.log.clear()
        stack.maximum(hostile_features(rng, kind, migration, 128), 128)
        loads.append(total(machine, "gather_maximum"))
    assert loads[1] < 0.6 * loads[0]


@pytest.mark.slow
def test_gpus_with_no_asynchronous_copy_stage_in_turn(rng):
    migration = random_migration(rng, (4, 4, 5), 19)
    with host_gpus(1, capability=71):
        backend = open_gpus()
        assert_like_numpy(backend, migration, hostile_features(rng, "noise", migration, 9), 9)


@pytest.mark.slow
def test_the_host_makes_no_copy_of_the_delays_and_the_device_hardly_any(
    machine, gpu, rng, monkeypatch
):
    monkeypatch.setattr(bricks, "_LEAST_PIECE", 1)
    backend, migration = CudaBackend([gpu]), random_migration(rng, (16, 16, 16), 200)
    migration = replace(migration, delays=migration.delays.astype(np.uint16, order="C"))
    backend.stack(random_migration(rng, (16, 16, 16), 1))  # compiles
    before = free_unused_memory(machine)
    tracemalloc.start()
    stack = backend.stack(migration)
    host_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert host_bytes < 0.2 * migration.delays.nbytes
    assert machine.peak[0] - before < 3 * migration.delays.size  # what --memory allows for
    rows = hostile_features(rng, "steps of 1/256", migration, 1)
    plant(rows, migration, 3000, 0)
    assert stack.maximum(rows, 1, floor=[500], prune=True)[1].tolist() == [3000]


@pytest.mark.parametrize("shape", [(17, 19, 18), (1, 70, 67), (9, 1, 1)])
@pytest.mark.parametrize("condition", CONDITIONS)
def test_pruning_on_several_levels_finds_events_in_corners(backend, rng, shape, condition):
    migration = random_migration(rng, shape, 5, condition, slowness=1)
    features = hostile_features(rng, "noise", migration, 100) / 10
    for node, sample in [(0, 3), (len(migration.delays) // 3, 50), (-1, 99)]:
        plant(features, migration, node, sample)
    value, _ = NumpyBackend().stack(migration).maximum(features, 100)
    floor = np.full(100, value[[3, 50, 99]].min() * 0.95, dtype=np.float32)
    expected = NumpyBackend().stack(migration).maximum(features, 100, floor=floor)
    assert_same(backend.stack(migration).maximum(features, 100, floor=floor, prune=True), expected)


@pytest.mark.parametrize("condition", CONDITIONS)
@pytest.mark.parametrize(("first", "last"), [(1, 9), (9, 1), (-9, -1), (2, 2)])
def test_bounds_hold_when_one_sample_decides_a_tile(backend, rng, condition, first, last):
    """On one channel the bound is tight, and a ramp has its maximum at an end of the delays."""
    migration = random_migration(rng, (8, 4, 8), 1, condition, weighted=first < 0)
    if migration.weights is not None:
        migration.weights[:] += 0.25
    features = np.linspace(first, last, 1100, dtype=np.float32)[None]
    value, _ = NumpyBackend().stack(migration).maximum(features, 1024)
    floor = np.where(np.arange(1024) % 129 == 0, np.nextafter(value, -np.inf), np.inf)
    assert_like_numpy(backend, migration, features, 1024, floor)


@pytest.mark.parametrize("condition", CONDITIONS)
def test_bricks_with_no_weight_at_all(backend, rng, condition):
    migration = random_migration(rng, (8, 4, 8), 6, condition, weighted=True)
    migration.weights[:128] = 0
    migration.weights[128:, :2].reshape(16, 8, 2)[:, :4] = 0
    assert_like_numpy(backend, migration, hostile_features(rng, "negative", migration, 20), 20)
    assert_like_numpy(backend, migration, hostile_features(rng, "noise", migration, 20), 20)


def test_the_ring_gives_the_bits_of_numpy_however_the_record_is_cut(backend, rng):
    migration = random_migration(rng, (3, 2, 2), 6, "semblance", weighted=True, slowness=30)
    features = hostile_features(rng, "wide range", migration, 400)
    reference, frames = NumpyBackend().frames(migration), backend.frames(migration)
    for part in np.split(features, [1, 1, 130, 400], axis=1):
        assert_same(frames.push(part), reference.push(part))
    assert_same(frames.unfinished(), reference.unfinished())


def test_threads_can_share_a_stack(backend, rng):
    migration = random_migration(rng, (5, 2, 2), 3)
    records = [hostile_features(rng, "noise", migration, 50) for _ in range(6)]
    stack, reference = backend.stack(migration), NumpyBackend().stack(migration)
    with ThreadPoolExecutor(3) as pool:
        found = list(pool.map(lambda record: stack.maximum(record, 50, prune=True), records))
    for record, result in zip(records, found, strict=True):
        assert_same(result, reference.maximum(record, 50))


def test_chunks_are_pinned_and_overlap_on_every_gpu(rng):
    migration = random_migration(rng, (12, 2, 2), 2)
    features = hostile_features(rng, "noise", migration, 9000)
    floor = np.where(np.arange(9000) % 1000 < 3, 0, np.inf).astype(np.float32)
    with host_gpus(3) as machine:
        stack = open_gpus().stack(migration)
    machine.log.clear()
    found = stack.maximum(features, 9000, floor=floor, prune=True)
    assert_same(found, NumpyBackend().stack(migration).maximum(features, 9000, floor=floor))
    assert total(machine, "upload") == 0 < total(machine, "pinned upload")
    first_wait = [entry.action for entry in machine.log].index("wait")
    queued = {entry.stream for entry in machine.log[:first_wait]}
    assert sorted(stream.device for stream in queued) == [0, 0, 1, 1, 2, 2]


def test_pruning_saves_work_and_costs_little_when_it_cannot(machine, gpu, rng):
    migration = random_migration(rng, (16, 16, 16), 12)
    features = hostile_features(rng, "noise", migration, 128)
    stack = CudaBackend([gpu]).stack(migration)

    def accesses(floor, prune):
        machine.log.clear()
        stack.maximum(features, 128, floor=np.full(128, floor), prune=prune)
        return total(machine, "gather_maximum", "sift_cells", "double_span")

    exhaustive = accesses(-np.inf, False)
    assert exhaustive < accesses(-np.inf, True) < 1.2 * exhaustive
    plant(features, migration, 1234, 60, height=20)
    assert accesses(200, True) < exhaustive / 4
    assert accesses(np.inf, False) == 0


def test_channels_of_zero_weight_take_no_work(machine, gpu, rng):
    few = random_migration(rng, (4, 4, 4), 4, weighted=True)
    columns = [(0, 0), (0, 40)]
    many = replace(few, delays=np.pad(few.delays, columns), weights=np.pad(few.weights, columns))
    costs = []
    for migration in (few, many):
        machine.log.clear()
        features = hostile_features(rng, "constant", migration, 9)
        CudaBackend([gpu]).stack(migration).image(features, 0, 9)
        costs.append(total(machine, "gather_image"))
    assert costs[0] == costs[1] > 0


def test_running_out_of_memory_is_explained_and_gives_the_memory_back(machine, gpu, rng):
    machine.setup.memory_bytes = free_unused_memory(machine) + 100_000
    backend = CudaBackend([gpu])
    room_bytes = backend.memory_bytes
    assert room_bytes >= 50_000
    large = random_migration(rng, (30, 30, 30), 20)
    for make in (backend.stack, backend.frames):
        with pytest.raises(InputError, match=r"GPU 0.*out of memory.*--backend cpu"):
            make(large)
    small = random_migration(rng, (2, 2, 2), 2)
    assert_like_numpy(backend, small, hostile_features(rng, "noise", small, 5), 5)
    free_unused_memory(machine)
    assert backend.memory_bytes == room_bytes

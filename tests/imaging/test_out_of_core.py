import tracemalloc
from dataclasses import dataclass
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest

from gpuloc.backends import open_backend
from gpuloc.config.model import ModelConfig
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Grid
from gpuloc.core.stack import Migration
from gpuloc.core.time import Clock
from gpuloc.imaging import out_of_core as streaming
from gpuloc.imaging import spill as shelf
from gpuloc.imaging.out_of_core import open_stack
from gpuloc.traveltime.delayed import DelayedTimes
from tests.traveltime.exact import local_times

GRID = Grid((0, 0, 0), (100, 100, 100), (7, 9, 5))
CLOCK, SAMPLES = Clock.from_rate(20), 60
UNIFORM = ModelConfig(vp_km_s=3, vs_km_s=1.7)
TIMES = DelayedTimes(
    local_times(UNIFORM, GRID, [(10, 20, 0), (700, 300, -50), (200, 900, 0)]),
    np.array([-0.2, 0, 0, 0, 0, 0.1]),
)
DELAYS = np.maximum(np.rint(TIMES.nodes() / CLOCK.period_s), 0).astype(np.int32)


def weigh(points_m):
    return ((points_m.sum(axis=1, keepdims=True) / 100 + np.arange(6)) % 3).astype(np.float32)


@dataclass
class SmallDevice:
    """The NumPy back end, with little room and a count of what it is sent."""

    memory_bytes: int
    uploads: int = 0

    def stack(self, migration):
        self.uploads += 1
        return open_backend("numpy").stack(migration)


@pytest.mark.parametrize("name", ["numpy", "auto"])
@pytest.mark.parametrize(
    ("memory_bytes", "condition", "weighted"),
    [
        (None, "sum", False),
        (3000, "sum", False),
        (1500, "product", False),
        (9000, "semblance", True),
    ],
)
def test_any_cut_gives_the_whole_grids_answer(name, memory_bytes, condition, weighted, monkeypatch):
    """Features of few levels tie at most samples."""
    monkeypatch.setattr(streaming, "_PIECE", 100)
    monkeypatch.setattr(streaming, "_BUNDLE", 4)
    rng = np.random.default_rng(0)
    features = rng.integers(-1, 2, (6, SAMPLES + DELAYS.max())).astype(np.float32)
    features[:, 30:] = 0
    weights = weigh(GRID.points()) if weighted else None
    whole = open_backend("numpy").stack(Migration(DELAYS, GRID.shape, weights, condition, (2, 4)))
    stack = open_stack(
        open_backend(name, 1),
        TIMES,
        CLOCK,
        condition=condition,
        groups=(2, 4),
        weigh=weigh if weighted else None,
        memory_bytes=memory_bytes,
    )
    assert (stack.resident_share == 1) == (memory_bytes is None)
    np.testing.assert_array_equal([stack.earliest, stack.latest], [DELAYS.min(0), DELAYS.max(0)])
    for floor in (None, rng.choice(np.float32([-1, 0, 3, np.inf]), SAMPLES)):
        np.testing.assert_array_equal(
            stack.maximum(features, SAMPLES, floor=floor, prune=True),
            whole.maximum(features, SAMPLES, floor=floor),
        )
    np.testing.assert_array_equal(stack.image(features, 4, 9), whole.image(features, 4, 9))


def test_a_small_device_keeps_what_fits_and_is_sent_the_rest_when_needed():
    device = SmallDevice(memory_bytes=3000)
    stack = open_stack(device, TIMES, CLOCK)
    assert 0.35 < stack.resident_share < 3000 / (3 * DELAYS.size)
    features, kept = np.ones((6, 200), np.float32), device.uploads
    stack.maximum(features, 5, floor=np.full(5, np.inf, np.float32))
    assert device.uploads == kept
    stack.maximum(features, 5)
    assert device.uploads > kept


@pytest.mark.parametrize("disk_bytes", [0, 1500, 10**9])
def test_times_are_asked_for_again_only_when_the_disk_is_full(disk_bytes, monkeypatch):
    monkeypatch.setattr(shelf.shutil, "disk_usage", lambda _: SimpleNamespace(free=disk_bytes))
    backend = open_backend("numpy")
    stack = open_stack(backend, TIMES, CLOCK, memory_bytes=3000)
    features = np.random.default_rng(0).random((6, 40), np.float32)
    with patch.object(
        DelayedTimes, "tabled", autospec=True, side_effect=DelayedTimes.tabled
    ) as nodes:
        found = stack.maximum(features, 9)
    assert nodes.called == (disk_bytes < 10**9)
    np.testing.assert_array_equal(found, backend.stack(Migration(DELAYS)).maximum(features, 9))


def test_delays_past_sixteen_bits():
    clock = Clock.from_rate(200_000)
    stack = open_stack(open_backend("numpy"), TIMES, clock, memory_bytes=5000)
    assert stack.latest.max() > 65535
    features = np.zeros((6, stack.latest.max() + 3), np.float32)
    delays = np.maximum(np.rint(TIMES.nodes()[200] / clock.period_s), 0).astype(int)
    features[np.arange(6), 1 + delays] = 1
    value, node = stack.maximum(features, 3)
    assert (value[1], node[1]) == (6, 200)


def test_memory_stays_within_the_limit(monkeypatch):
    monkeypatch.setattr(streaming, "_PIECE", 40_000)
    grid = Grid((0, 0, 0), (10, 10, 10), (100, 100, 20))
    times = local_times(UNIFORM, grid, np.random.default_rng(0).uniform(0, 1000, (10, 3)))
    backend = open_backend("numpy")
    tracemalloc.start()
    stack = open_stack(backend, times, CLOCK, memory_bytes=2_000_000, threads=1)
    stack.maximum(np.ones((20, 40), np.float32), 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2_000_000  # All the delays take 8 MB, and the times 16.


def test_what_cannot_be_stacked_is_refused():
    with pytest.raises(InputError, match="10 bytes are left"):
        open_stack(open_backend("numpy"), TIMES, CLOCK, memory_bytes=10)
    with pytest.raises(InputError, match="too long"):
        open_stack(open_backend("numpy"), DelayedTimes(TIMES, np.full(6, 1e9)), CLOCK)

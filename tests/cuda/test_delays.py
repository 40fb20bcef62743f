"""Delays made on the device from travel-time tables."""

import numpy as np
import pytest

from gpuloc.backends.cuda import CudaBackend, bricks
from gpuloc.backends.cuda.delays import RadialDelays
from gpuloc.backends.numpy import NumpyBackend
from gpuloc.backends.numpy.times import fill_nodes
from gpuloc.config.model import ModelConfig
from gpuloc.core.errors import InputError
from gpuloc.core.grid import WHOLE, Grid
from gpuloc.core.time import Clock
from gpuloc.imaging.out_of_core import open_stack
from gpuloc.traveltime.delayed import DelayedTimes
from tests.backends.cases import assert_same
from tests.traveltime.exact import local_times, profile_config

GRID = Grid((0, 0, 0), (100, 100, 100), (9, 11, 6))
STATIONS_M = [(10, 20, 0), (700, 300, -50), (200, 900, 230), (300, 400, 100)]
UNIFORM = ModelConfig(vp_km_s=3, vs_km_s=1.7)


@pytest.fixture(scope="module", params=["uniform", "gradient"])
def times(request, tmp_path_factory):
    gradient = profile_config(tmp_path_factory.mktemp("model"), [0, 600], [2000, 3500], "linear")
    model = UNIFORM if request.param == "uniform" else gradient
    return DelayedTimes(local_times(model, GRID, STATIONS_M), np.linspace(-0.2, 0.1, 8))


def test_delays_have_the_bits_of_numpy(gpu, times):
    """So short a period shows the last bit of a time."""
    tabled, period_s = times.tabled(WHOLE), 2.0**-26
    fill_nodes(tabled, expected := np.empty(tabled.shape, np.int32), period_s)
    expected = expected.reshape(GRID.size, -1)
    delays = RadialDelays(*tabled, period_s)
    assert_same(delays.limits(gpu, GRID.size), [expected.min(axis=0), expected.max(axis=0)])
    with gpu.work() as work:
        assert_same(work.download(delays(gpu, work, slice(7, 500))), expected[7:500])


@pytest.mark.parametrize("memory_bytes", [None, 9000])
@pytest.mark.parametrize("weigh", [None, lambda m: np.float32(m[:, :1] // 300 + np.arange(8) % 2)])
def test_a_grid_gives_numpys_maxima_however_it_is_cut(
    backend, times, memory_bytes, weigh, monkeypatch
):
    monkeypatch.setattr(bricks, "_LEAST_PIECE", 2000)
    clock, options = Clock.from_rate(20), {"weigh": weigh, "threads": 1}
    expected = open_stack(NumpyBackend(), times, clock, **options)
    room = memory_bytes and memory_bytes * (5 if weigh else 1)
    stack = open_stack(backend, times, clock, memory_bytes=room, **options)
    assert (stack.resident_share < 1) == bool(memory_bytes)
    assert_same([stack.earliest, stack.latest], [expected.earliest, expected.latest])
    rows = np.random.default_rng(0).integers(0, 9, (8, 9 + stack.latest.max())).astype(np.float32)
    assert_same(stack.maximum(rows, 9, prune=True), expected.maximum(rows, 9))


def test_no_delays_are_uploaded(machine, gpu):
    grid = Grid((0, 0, 0), (100, 100, 100), (12, 12, 12))
    times = local_times(UNIFORM, grid, STATIONS_M * 5)
    open_stack(CudaBackend([gpu]), times, Clock.from_rate(20))
    assert 0 < machine.costs()["upload_bytes"] < 0.2 * 2 * grid.size * len(times.station_phases)


@pytest.mark.parametrize("added_s", [np.nan, 1e9])
def test_times_that_make_no_delay_are_refused(backend, added_s):
    times = DelayedTimes(local_times(UNIFORM, GRID, STATIONS_M), np.full(8, added_s))
    with pytest.raises(InputError, match="not finite, or too long"):
        open_stack(backend, times, Clock.from_rate(20))

"""Indices past 32 bits. The arrays are huge, but the host backs only the pages that are used."""

import numpy as np
import pytest

from gpuloc.backends.cuda.gpu import MOST_INDEX
from gpuloc.backends.cuda.keys import floor_keys, split_keys
from gpuloc.core.errors import InputError
from gpuloc.core.stack import Migration
from tests.cuda.device import free_unused_memory

ROWS, WIDTH = 5, MOST_INDEX
"""The last row begins at element 2^32."""


@pytest.fixture
def work(machine, gpu):
    machine.setup.memory_bytes, machine.setup.seek_races = 2**40, False
    with gpu.work() as work:
        yield work
    work.wait()
    free_unused_memory(machine)


def huge(work, shape, dtype, place, values):
    array = work.empty(shape, dtype)
    work.upload(np.asarray(values, dtype), into=array[place])
    return array


def ints(work, *values):
    return work.upload(np.array(values, np.int32))


def no_keys(work, count):
    return work.upload(floor_keys(np.full(count, -np.inf, np.float32)))


def test_the_last_brick_and_row_are_bounded_and_stacked(gpu, work):
    n_bricks, ramp, low = MOST_INDEX // 32, np.arange(128), WIDTH - 128
    rows = huge(work, (ROWS, WIDTH), np.float32, np.s_[-1, low:], ramp)
    counts = huge(work, n_bricks, np.int32, np.s_[-1:], [1])
    windows = huge(work, (n_bricks, ROWS, 4), np.int32, (-1, 0), [ROWS - 1, low, 0, 0])
    ranges = huge(work, (n_bricks, ROWS, 2), np.float32, (-1, 0), [1, 1])
    children = huge(work, n_bricks + 1, np.int32, np.s_[-2:], [n_bricks - 1, n_bricks])
    starts, best = work.zeros(32, np.int32), no_keys(work, (32, 128))
    kept = ints(work, 0), ints(work, 0)
    work.launch(
        *(gpu.kernel("prune", "sift_cells"), 1, 32, rows, ROWS, WIDTH, starts),
        *(ints(work, MOST_INDEX - 1), ints(work, 1), 0, 1, n_bricks, 0, counts, counts, windows),
        *(ranges, children, best, *kept),
    )
    nodes = huge(work, (n_bricks, 64), np.int32, -1, 2**31 - 65 + np.arange(64))
    delays = huge(work, (n_bricks, ROWS, 64), np.int32, (-1, -1), np.full(64, low))
    defines = "CONDITION=0", "WEIGHTED=0", "DELAY_BITS=32"
    work.launch(
        *(gpu.kernel("gather", "gather_maximum", defines), 1, 256, rows, None, ints(work, 1)),
        *(WIDTH, starts, *kept, 0, 1, n_bricks, nodes, ROWS, counts, windows, delays, None, best),
    )
    value, node = split_keys(work.download(best)[-1])
    assert (value.tolist(), set(node.tolist())) == (ramp.tolist(), {2**31 - 65})


def test_the_last_node_of_a_huge_ring_is_reduced(gpu, work):
    ring = work.empty((ROWS, WIDTH), np.float32)
    for node in range(ROWS):
        work.upload(np.float32([node]), into=ring[node, -1:])
    best = no_keys(work, 1)
    arguments = 1, 0, 0, ROWS, 0, 1, WIDTH, WIDTH - 1, ring, best, None
    work.launch(gpu.kernel("scatter", "reduce_frames"), 1, 256, *arguments)
    assert [part.tolist() for part in split_keys(work.download(best))] == [[4], [4]]


def test_the_last_row_of_huge_travel_times_is_fitted(gpu, work):
    times = huge(work, (ROWS, WIDTH), np.float32, np.s_[-1, :32], np.arange(32))
    work.upload(np.zeros(32, np.float32), into=times[0, :32])
    volume, ones = work.empty(32, np.float32), work.upload(np.ones(2, np.float32))
    arguments = times, WIDTH, 0, 2, ints(work, 0, ROWS - 1), ones, ones, volume
    work.launch(gpu.kernel("misfit", "misfit_volume"), 1, 32, *arguments)
    assert work.download(volume).tolist() == (np.arange(32) / 2).tolist()


def test_counts_past_the_limits_are_refused(backend, gpu, work):
    with pytest.raises(InputError, match="frames are more than"):
        backend.frames(Migration(np.array([[0, MOST_INDEX]])))
    with pytest.raises(OverflowError):
        work.launch(gpu.kernel("prune", "double_span"), 1, 32, None, 2**31, 1, 1, None)

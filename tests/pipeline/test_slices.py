import numpy as np

from gpuloc.core.time import Clock
from gpuloc.pipeline.slices import Slicer
from gpuloc.plotting.view import Slices
from tests.picks.uniform import GRID, TIMES

CLOCK = Clock.from_rate(20)


def test_the_planes_are_those_of_the_whole_image():
    rng, xyz_m = np.random.default_rng(0), GRID.positions(GRID.size // 3)
    delays = np.rint(TIMES.nodes() / np.float32(CLOCK.period_s)).astype(int)
    rows = rng.integers(9, size=(delays.shape[1], delays.max())).astype(np.float32)
    padded = np.pad(rows, ((0, 0), (0, 9)))
    image = np.max([padded[np.arange(len(rows)), t + delays].sum(axis=1) for t in (4, 5, 6)], 0)
    expected = Slices.through(image, GRID, xyz_m)
    found = Slicer(TIMES, CLOCK, "stack").through(xyz_m, rows, (4, 7))
    assert (found.grid, found.limits) == (expected.grid, expected.limits)
    assert all(map(np.array_equal, found.planes, expected.planes))

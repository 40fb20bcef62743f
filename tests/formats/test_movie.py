from pathlib import Path

import h5py
import numpy as np

from gpuloc.core.grid import Grid
from gpuloc.core.place import Projection
from gpuloc.formats.movie import write_movie

SAMPLE = Path(__file__).parents[1] / "samples" / "movie-1.h5"


def write(path):
    grid = Grid((-100.0, 0.0, 50.0), (100.0, 20.0, 5.0), (2, 3, 4))
    frames = np.arange(48, dtype=np.float32).reshape(2, 24)
    write_movie(path, grid, Projection.centred(60, 10), [10**9, 2 * 10**9], frames, "stack")


def test_what_read_the_stored_sample_of_format_1_still_reads_a_new_movie(tmp_path):
    write(tmp_path / "movie.h5")
    with h5py.File(SAMPLE) as old, h5py.File(tmp_path / "movie.h5") as new:
        assert dict(old.attrs).items() <= dict(new.attrs).items()
        assert old["frames"][1, 0, 2, 3] == 35
        for name, values in old.items():
            np.testing.assert_allclose(new[name][:], values[:], rtol=1e-12, strict=True)

"""`function = "envelope"` gives the papers' images, here against plain NumPy and SciPy."""

import numpy as np
import pytest

from bench.papers import movie, plain_envelopes, plain_frames, write_project
from tests.cuda.device import host_gpus


@pytest.mark.slow
@pytest.mark.parametrize(("condition", "backend"), [("sum", "cpu"), ("groups", "numpy")])
def test_a_lasting_source_has_the_image_of_the_equation(tmp_path, condition, backend):
    data, frames = write_project(tmp_path, condition), movie(tmp_path, backend)[0]
    for analytic, tolerance in ((False, 1e-5), (True, 0.01)):
        expected = plain_frames(plain_envelopes(data, analytic=analytic), condition)
        np.testing.assert_allclose(frames, expected, rtol=tolerance)
    assert frames.min() > 6 * 10


@pytest.mark.slow
def test_a_gpu_scatters_them_into_its_ring(tmp_path, monkeypatch):
    from gpuloc.backends.cuda.frames import CudaFrames

    write_project(tmp_path, "groups")
    pushes, push_image = [], CudaFrames.push_image
    monkeypatch.setattr(CudaFrames, "push_image", lambda *a: pushes.append(1) or push_image(*a))
    with host_gpus(1, seek_races=False):
        frames, result = movie(tmp_path, "cuda")
    assert (result.choices["imaging"]["form"], len(pushes)) == ("scatter", 4)
    np.testing.assert_allclose(frames, movie(tmp_path, "numpy")[0], rtol=1e-4)

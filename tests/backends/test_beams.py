"""The coherent stack on every back end, against its equation in float64."""

from dataclasses import replace

import numpy as np
import pytest

from gpuloc.core.beams import Beams
from gpuloc.core.errors import InputError


def problem(n_rows, cell_sizes, n_tensors, n_origins):
    rng = np.random.default_rng(n_rows)
    delays = rng.integers(0, 30, (sum(cell_sizes), n_rows)).astype(np.uint16)
    return Beams(
        rng.standard_normal((n_rows, n_origins + int(delays.max())), np.float32),
        delays,
        rng.standard_normal((len(cell_sizes), n_rows, n_tensors), np.float32),
        np.cumsum([0, *cell_sizes], dtype=np.int32),
        n_origins,
    )


def plain_energies(beams):
    cells = np.repeat(np.arange(len(beams.patterns)), np.diff(beams.cell_starts))
    columns = beams.delays[..., None].astype(int) + np.arange(beams.n_origins)
    moved = beams.traces[np.arange(len(beams.traces))[:, None], columns].astype(float)
    return np.square(np.einsum("nrk,nrt->nkt", beams.patterns[cells], moved)).sum(axis=1)


@pytest.mark.parametrize(
    "sizes", [(1, [1], 5, 1), (7, [9, 1, 3], 5, 300), (101, [2, 3], 6, 97), (50, [1, 2], 5, 80)]
)
def test_the_image_and_its_maxima_are_those_of_the_equation(backend, sizes):
    beams = problem(*sizes)
    expected = plain_energies(beams)
    np.testing.assert_allclose(backend.beam_energies(beams), expected, rtol=1e-4, atol=1e-4)
    value, node = backend.beam_maxima(beams)
    np.testing.assert_allclose(value, expected.max(axis=0), rtol=1e-4)
    assert np.array_equal(node, expected.argmax(axis=0))


def test_the_lowest_node_wins_a_tie(backend):
    beams = problem(3, [2, 2, 2], 5, 20)
    same = replace(beams, delays=beams.delays[[0] * 6], patterns=beams.patterns[[0] * 3])
    assert not backend.beam_maxima(same)[1].any()


@pytest.mark.parametrize(
    "change",
    [
        {"n_origins": 21},
        {"cell_starts": np.array([0, 5, 4], np.int32)},
        {"cell_starts": np.array([0, 2, 4])},
        {"patterns": np.zeros((2, 3, 4), np.float32)},
    ],
)
def test_arrays_that_a_kernel_would_overrun_are_refused(change):
    with pytest.raises(InputError):
        replace(problem(3, [2, 2], 5, 20), **change)

"""The coherent stack, a node at a time: a matrix product with the traces that it gathers."""

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.beams import Beams


def beam_energies(beams: Beams) -> Float32Array:
    return np.array(list(_node_energies(beams)))


def beam_maxima(beams: Beams) -> tuple[Float32Array, Int32Array]:
    best, best_node = np.zeros(beams.n_origins, np.float32), np.zeros(beams.n_origins, np.int32)
    for node, energy in enumerate(_node_energies(beams)):
        best_node[energy > best] = node
        np.maximum(best, energy, out=best)
    return best, best_node


def _node_energies(beams: Beams) -> Iterator[Float32Array]:
    windows = sliding_window_view(beams.traces, beams.n_origins, axis=1)
    rows = np.arange(len(windows))
    cells = np.split(beams.delays, beams.cell_starts[1:-1])
    for patterns, cell in zip(beams.patterns, cells, strict=True):
        for delays in cell:
            yield np.square(patterns.T @ windows[rows, delays]).sum(axis=0)

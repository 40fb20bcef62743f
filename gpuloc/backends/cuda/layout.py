"""How the nodes of a grid are shared among GPUs, and grouped into bricks and cells on each."""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from gpuloc.core.arrays import BoolArray, Int32Array, IntArray

Shape = tuple[int, ...]

BRICK = 64
"""Nodes that one block of the gather kernel stacks."""

_CHILDREN = 8
_MOST_LEVELS = 4
_LEAST_SLAB = 4
"""Planes of the grid, which is one layer of bricks."""


def slabs(shape: Shape, n_gpus: int) -> list[tuple[slice, Shape]]:
    """Cut a grid into at most one run of nodes a GPU, and give the shape of each.

    >>> slabs((1, 10, 3), 2)
    [(slice(0, 12, None), (1, 4, 3)), (slice(12, 30, None), (1, 6, 3))]
    """
    axis = next((axis for axis, length in enumerate(shape) if length > 1), 0)
    layers, plane = math.ceil(shape[axis] / _LEAST_SLAB), math.prod(shape[axis + 1 :])
    count = min(n_gpus, layers)
    cuts = [min(layers * i // count * _LEAST_SLAB, shape[axis]) for i in range(count + 1)]
    return [
        (slice(low * plane, high * plane), (*shape[:axis], high - low, *shape[axis + 1 :]))
        for low, high in pairwise(cuts)
    ]


@dataclass(frozen=True)
class Tree:
    """Bricks of neighbouring nodes, ordered so that each larger cell is a run of smaller ones."""

    nodes: Int32Array
    """Shape (bricks, 64), ascending in each. A brick at the grid's edge repeats nodes."""
    first_child: list[Int32Array]
    """For each level above the bricks, where its cells begin in the level below, then the end."""


@lru_cache(4)  # The boxes of a grid that is streamed have few shapes.
def build_tree(shape: Shape) -> Tree:
    """Group nodes into 4×4×4 bricks and those by 2×2×2, or the like where the grid is thin."""
    boxes, shape = _boxes(shape, BRICK)
    levels: list[Int32Array] = []
    while len(levels) + 1 < _MOST_LEVELS and math.prod(shape) > _CHILDREN:
        children, shape = _boxes(shape, _CHILDREN)
        levels.append(children)
    order: IntArray = np.arange(math.prod(shape))
    first_child = []
    for children in reversed(levels):
        ordered = children[order]
        distinct = np.diff(ordered, prepend=-1) > 0
        first_child.append(run_starts(distinct))
        order = ordered[distinct]
    return Tree(boxes[order], first_child[::-1])


def _boxes(shape: Shape, size: int) -> tuple[Int32Array, Shape]:
    """Cover a grid with near-cubes of a power of two; return their members, and their own grid."""
    edges = [1] * len(shape)
    while math.prod(edges) < size:
        edges[min(range(len(shape)), key=lambda a: (edges[a] >= shape[a], edges[a], -a))] *= 2
    counts = tuple(math.ceil(length / edge) for length, edge in zip(shape, edges, strict=True))
    numbers = np.arange(math.prod(shape), dtype=np.int32).reshape(shape)
    excess = [(0, -length % edge) for length, edge in zip(shape, edges, strict=True)]
    padded = np.pad(numbers, excess, mode="edge")
    split = padded.reshape([n for pair in zip(counts, edges, strict=True) for n in pair])
    return np.sort(split.transpose(0, 2, 4, 1, 3, 5).reshape(-1, size), axis=1), counts


def run_starts(chosen: BoolArray) -> Int32Array:
    """Return where each row's chosen entries begin once they are packed, and then the end."""
    return np.concatenate([[0], np.cumsum(chosen.sum(axis=1))]).astype(np.int32)


def sample_bricks(nodes: Int32Array) -> Int32Array:
    """Return bricks made of one inner node from each of the given ones."""
    inner = nodes[:, 21]  # at (1, 1, 1) of 4×4×4
    return np.sort(np.pad(inner, (0, -len(inner) % BRICK), mode="edge").reshape(-1, BRICK), axis=1)

"""The gather form on one GPU: its share of the nodes, and the launches that search them."""

from dataclasses import dataclass

import numpy as np

from gpuloc.backends.cuda.gpu import CONDITION_CODES, THREADS, WARPS, DeviceArray, Gpu, Work
from gpuloc.backends.cuda.keys import Keys
from gpuloc.backends.cuda.layout import (
    Ranges,
    Shape,
    build_tree,
    pack_bricks,
    run_starts,
    sample_bricks,
)
from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.stack import Migration

TILE = 128
"""Samples that a block stacks at once."""

CHUNK_TILES = 32
"""The most tiles in one upload."""


@dataclass(frozen=True)
class Chunk:
    """Tiles to search, in pinned memory. The features reach to the end of every tile."""

    features: Float32Array
    starts: Int32Array
    """The column of the features at which each tile begins."""
    floor: Keys
    """Shape (tiles, 128)."""


@dataclass(frozen=True)
class _Tiles:
    """A chunk on the device."""

    maxima: DeviceArray
    """Shape (spans, channels, width): running maxima over 1, 2, 4, ... samples."""
    starts: DeviceArray
    best: DeviceArray


@dataclass(frozen=True)
class _Items:
    """Pairs of a tile and a cell to visit. Only the device knows how many survived pruning."""

    items: DeviceArray
    count: DeviceArray


class _Gather:
    """Bricks on the device, and the kernels that stack them."""

    def __init__(self, gpu: Gpu, work: Work, migration: Migration, nodes: Int32Array) -> None:
        bricks = pack_bricks(migration, nodes)
        self.ranges, self.size = bricks.ranges, len(nodes)
        self._gpu = gpu
        self._nodes = work.upload(nodes)
        tables = bricks.first_ray, bricks.station_phases, bricks.offsets, bricks.weights
        self._tables = [work.upload(table) for table in tables]
        self._defines = (
            f"CONDITION={CONDITION_CODES[migration.condition]}",
            f"WEIGHTED={int(migration.weights is not None)}",
            f"OFFSET_BITS={8 * bricks.offsets.itemsize}",
        )

    def maximum(self, work: Work, tiles: _Tiles, visit: _Items) -> None:
        work.launch(
            self._gpu.kernel("gather", "gather_maximum", self._defines),
            self._gpu.blocks(self.size * len(tiles.starts)),
            THREADS,
            *(tiles.maxima, tiles.maxima.shape[2], tiles.starts, visit.items, visit.count),
            *(self.size, self._nodes, *self._tables, tiles.best),
        )

    def image(self, work: Work, features: DeviceArray, n_samples: int) -> DeviceArray:
        peaks = work.empty(self._nodes.shape, np.float32)
        kernel = self._gpu.kernel("gather", "gather_image", self._defines)
        arguments = features, features.shape[1], n_samples, *self._tables, peaks
        work.launch(kernel, self.size, THREADS, *arguments)
        return peaks


class _Level:
    """Cells of one size on the device, and the kernel that bounds them."""

    def __init__(
        self,
        gpu: Gpu,
        work: Work,
        migration: Migration,
        ranges: Ranges,
        lowest_node: Int32Array,
        first_child: Int32Array,
    ) -> None:
        needed, station_phases = ranges.station_phases(migration)
        weights = np.stack([ranges.least[needed], ranges.greatest[needed]], axis=1)
        tables = lowest_node, run_starts(needed), station_phases, weights, first_child
        self.size = len(lowest_node)
        self._gpu, self._condition = gpu, CONDITION_CODES[migration.condition]
        self._n_children = int(first_child[-1])
        self._tables = [work.upload(table) for table in tables]

    def sift(self, work: Work, tiles: _Tiles, visit: _Items) -> _Items:
        """Return the children of the cells that could hold a maximum."""
        n_tiles = len(tiles.starts)
        kept = _Items(work.empty(self._n_children * n_tiles, np.int32), work.zeros(1, np.int32))
        work.launch(
            self._gpu.kernel("prune", "sift_cells"),
            self._gpu.blocks(self.size * n_tiles, WARPS),
            THREADS,
            *(tiles.maxima, *tiles.maxima.shape[1:], tiles.starts, visit.items, visit.count),
            *(self._condition, self.size, *self._tables, tiles.best, kept.items, kept.count),
        )
        return kept


class PrunedSearch:
    """A slab of the grid, uploaded once."""

    def __init__(self, gpu: Gpu, migration: Migration, run: slice, shape: Shape) -> None:
        tree = build_tree(shape)
        self.gpu = gpu
        self.nodes = tree.nodes + np.int32(run.start)
        with gpu.work() as work:
            self._bricks = _Gather(gpu, work, migration, self.nodes)
            self._sample = _Gather(gpu, work, migration, sample_bricks(self.nodes))
            self._all = work.upload(np.arange(len(self.nodes) * CHUNK_TILES, dtype=np.int32))
            ranges, lowest = self._bricks.ranges, self.nodes[:, 0]
            itself = np.arange(len(lowest) + 1, dtype=np.int32)
            self._levels = [_Level(gpu, work, migration, ranges, lowest, itself)]
            for first_child in tree.first_child:
                ranges = ranges.merged(first_child)
                lowest = np.minimum.reduceat(lowest, first_child[:-1])
                self._levels.insert(0, _Level(gpu, work, migration, ranges, lowest, first_child))
        work.wait()  # the other stream reads these too
        self._n_spans = (int((ranges.high - ranges.low).max()) + 1).bit_length()

    def maximum(self, chunk: Chunk, turn: int, *, prune: bool) -> tuple[Work, DeviceArray]:
        """Queue the search of a chunk, and return where its keys will be.

        Pruning first stacks one node of each brick, which gives the bounds a value to beat.
        """
        with self.gpu.work(turn) as work:
            maxima = work.empty((self._n_spans if prune else 1, *chunk.features.shape), np.float32)
            work.upload(chunk.features, into=maxima[0])
            tiles = _Tiles(maxima, work.upload(chunk.starts), work.upload(chunk.floor))
            if prune:
                self._fill_maxima(work, maxima)
                self._sample.maximum(work, tiles, self._every(work, tiles, self._sample.size))
                visit = self._every(work, tiles, self._levels[0].size)
                for level in self._levels:
                    visit = level.sift(work, tiles, visit)
            else:
                visit = self._every(work, tiles, self._bricks.size)
            self._bricks.maximum(work, tiles, visit)
        return work, tiles.best

    def image(self, features: Float32Array, n_samples: int) -> tuple[Work, DeviceArray]:
        """Queue the largest value of each of ``nodes``, and return where they will be."""
        with self.gpu.work() as work:
            return work, self._bricks.image(work, work.upload(features), n_samples)

    def _every(self, work: Work, tiles: _Tiles, n_cells: int) -> _Items:
        count = self.gpu.pinned((1,), np.int32)
        count[0] = n_cells * len(tiles.starts)
        return _Items(self._all, work.upload(count))

    def _fill_maxima(self, work: Work, maxima: DeviceArray) -> None:
        n_spans, n_channels, width = maxima.shape
        kernel = self.gpu.kernel("prune", "double_span")
        blocks = self.gpu.blocks(n_channels * width, THREADS)
        for k in range(n_spans - 1):
            work.launch(kernel, blocks, THREADS, maxima[k], 2**k, n_channels, width, maxima[k + 1])

"""The gather form on one GPU: its share of the nodes, and the launches that search them."""

from dataclasses import dataclass

import numpy as np

from gpuloc.backends.cuda.bricks import DeviceBricks, Level, SlabTables
from gpuloc.backends.cuda.delays import DeviceMigration
from gpuloc.backends.cuda.gpu import (
    CONDITION_CODES,
    THREADS,
    WARPS,
    DeviceArray,
    Gpu,
    Work,
    require_indexable,
)
from gpuloc.backends.cuda.keys import Keys
from gpuloc.backends.cuda.layout import BRICK, Shape, build_tree
from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.device import ResidentRows

Rows = Float32Array | ResidentRows

TILE = 128
"""Samples that a block stacks at once."""

CHUNK_TILES = 32
"""The most tiles in one upload."""

_TERMS_A_BOUND = 16 * TILE
"""What a channel's bound over a tile costs: its two loads come from global memory."""
_LARGEST_PAIRED = 2**13 - 1
"""In 256ths: four such samples add up within 16 bits."""
_EXACT_IN_FLOAT = 2**24

WorkList = tuple[DeviceArray, DeviceArray]
"""Pairs of a tile and a cell to visit, and their number, which only the device knows."""
_EVERYTHING: WorkList = None, None


@dataclass(frozen=True)
class Chunk:
    """Tiles to search, in pinned memory or on the GPU. The rows reach to the end of every tile."""

    rows: Rows
    starts: Int32Array
    """The column at which each tile begins."""
    floor: Keys
    """Shape (tiles, 128)."""


@dataclass(frozen=True)
class _Tiles:
    """A chunk on the device."""

    maxima: DeviceArray
    """Shape (spans, channels, width): running maxima over 1, 2, 4, ... samples."""
    pairs: tuple[DeviceArray, DeviceArray]
    """The rows at two samples a word, and whether that loses anything. For the plain sum only."""
    starts: DeviceArray
    best: DeviceArray


class PrunedSearch:
    """A slab of the grid, uploaded once."""

    def __init__(self, gpu: Gpu, migration: DeviceMigration, run: slice, shape: Shape) -> None:
        tree = build_tree(shape)
        require_indexable(len(tree.nodes) * CHUNK_TILES, "tiles of bricks", "Use a lower --memory.")
        self._gpu, self._nodes, self._run = gpu, tree.nodes, run
        with gpu.work() as work:
            self._tables = SlabTables(gpu, work, migration, run, tree)
        work.wait()  # the other stream reads these too
        self._condition = CONDITION_CODES[migration.condition]
        self._is_plain = migration.condition == "sum" and migration.weights is None
        self._defines = (
            f"CONDITION={self._condition}",
            f"WEIGHTED={int(migration.weights is not None)}",
            f"DELAY_BITS={8 * self._tables.bricks.delays.itemsize}",
        )

    def maximum(self, chunk: Chunk, turn: int, *, prune: bool) -> tuple[Work, DeviceArray]:
        """Queue the search of a chunk, and return where its keys will be.

        Pruning first stacks one node of each brick, which gives the bounds a value to beat.
        """
        n_spans = (self._tables.widest_spread + 1).bit_length() if prune else 1
        with self._gpu.work(turn) as work:
            maxima = work.empty((n_spans, *chunk.rows.shape), np.float32)
            rows = self._loaded(work, chunk.rows, maxima[0])
            pairs = self._paired(work, rows) if self._is_plain else (None, None)
            tiles = _Tiles(maxima, pairs, work.upload(chunk.starts), work.upload(chunk.floor))
            visit = _EVERYTHING
            if prune:
                self._fill_maxima(work, maxima)
                self._gather(work, self._tables.sample, tiles, _EVERYTHING)
                for level in self._tables.levels:
                    visit = self._sift(work, level, tiles, visit)
            self._gather(work, self._tables.bricks, tiles, visit)
        return work, tiles.best

    def image(self, rows: Rows, n_samples: int) -> tuple[Work, DeviceArray]:
        """Queue the largest value of each node, and return where they will be."""
        bricks = self._tables.bricks
        with self._gpu.work() as work:
            window = self._loaded(work, rows, work.empty(rows.shape, np.float32))
            peaks = work.empty(bricks.nodes.shape, np.float32)
            for run in self._gpu.launches(len(peaks), BRICK * len(window) * n_samples):
                work.launch(
                    self._gpu.kernel("gather", "gather_image", self._defines),
                    run.stop - run.start,
                    THREADS,
                    *(window, rows.shape[1], n_samples, *_arguments(bricks, run), peaks[run]),
                )
        return work, peaks

    def place(self, peaks: Float32Array, image: Float32Array) -> None:
        """Put what `image` found among the values of all the grid's nodes."""
        image[self._run][self._nodes] = peaks

    def _loaded(self, work: Work, rows: Rows, into: DeviceArray) -> DeviceArray:
        """Bring rows into an array. Resident ones must have been waited for."""
        if not isinstance(rows, ResidentRows):
            return work.upload(rows, into=into)
        work.launch(
            self._gpu.kernel("layout", "cut_rows"),
            self._gpu.blocks(into.size, THREADS),
            THREADS,
            *(rows.whole.array, *rows.whole.array.shape, rows.columns.start, rows.columns.step),
            *(rows.shape[1], into),
        )
        return into

    def _paired(self, work: Work, rows: DeviceArray) -> tuple[DeviceArray, DeviceArray]:
        pairs = work.empty(rows.shape, np.uint32), work.zeros(1, np.int32)
        work.launch(
            self._gpu.kernel("gather", "pair_samples", self._defines),
            self._gpu.blocks(rows.size, THREADS),
            THREADS,
            *(rows, *rows.shape, min(_LARGEST_PAIRED, _EXACT_IN_FLOAT // len(rows)), *pairs),
        )
        return pairs

    def _fill_maxima(self, work: Work, maxima: DeviceArray) -> None:
        n_spans, n_channels, width = maxima.shape
        kernel = self._gpu.kernel("prune", "double_span")
        blocks = self._gpu.blocks(n_channels * width, THREADS)
        for k in range(n_spans - 1):
            work.launch(kernel, blocks, THREADS, maxima[k], 2**k, n_channels, width, maxima[k + 1])

    def _gather(self, work: Work, bricks: DeviceBricks, tiles: _Tiles, visit: WorkList) -> None:
        n_bricks, n_channels = bricks.delays.shape[:2]
        for run in self._gpu.launches(len(tiles.starts) * n_bricks, BRICK * n_channels * TILE):
            work.launch(
                self._gpu.kernel("gather", "gather_maximum", self._defines),
                self._gpu.blocks(run.stop - run.start),
                THREADS,
                *(tiles.maxima[0], *tiles.pairs, tiles.maxima.shape[2], tiles.starts, *visit),
                *(run.start, run.stop, n_bricks, bricks.nodes, *_arguments(bricks), tiles.best),
            )

    def _sift(self, work: Work, level: Level, tiles: _Tiles, visit: WorkList) -> WorkList:
        """Return the children of the cells that could hold a maximum."""
        n_tiles, n_cells, listed = len(tiles.starts), len(level.lowest_node), level.listed
        kept = work.empty(level.n_children * n_tiles, np.int32), work.zeros(1, np.int32)
        for run in self._gpu.launches(n_tiles * n_cells, _TERMS_A_BOUND * tiles.maxima.shape[1]):
            work.launch(
                self._gpu.kernel("prune", "sift_cells"),
                self._gpu.blocks(run.stop - run.start, WARPS),
                THREADS,
                *(tiles.maxima, *tiles.maxima.shape[1:], tiles.starts, *visit, run.start, run.stop),
                *(n_cells, self._condition, level.lowest_node),
                *(listed.counts, listed.windows, listed.weights),
                *(level.first_child, tiles.best, *kept),
            )
        return kept


def _arguments(bricks: DeviceBricks, run: slice | None = None) -> tuple[object, ...]:
    """Return the fields of the gather kernel's ``Bricks``, for a run of them or for all."""
    tables = bricks.counts, bricks.windows, bricks.delays, bricks.weights
    parts = (table if run is None or table is None else table[run] for table in tables)
    return bricks.delays.shape[1], *parts

"""The delays and weights of a slab on one GPU, in bricks and in the cells that bound them.

Delays come a piece at a time, and the host makes no copy of them. The kernels of layout.cu do the
rest.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np

from gpuloc.backends.cuda.delays import DeviceMigration
from gpuloc.backends.cuda.gpu import LANES, THREADS, DeviceArray, Gpu, Work
from gpuloc.backends.cuda.layout import BRICK, Tree, sample_bricks

_PIECES, _LEAST_PIECE = 16, 1 << 20
"""Uploads of a table, and the fewest delays in one."""


@dataclass(frozen=True)
class Windows:
    """The channels that have weight in each cell of a level."""

    counts: DeviceArray
    """Shape (cells,)."""
    windows: DeviceArray
    """The kernels' ``Window``: shape (cells, channels, 4), filled as far as the count."""
    weights: DeviceArray
    """The least and the greatest: shape (cells, channels, 2)."""


@dataclass(frozen=True)
class DeviceBricks:
    """What the gather kernel reads."""

    nodes: DeviceArray
    """Shape (bricks, 64)."""
    counts: DeviceArray
    windows: DeviceArray
    delays: DeviceArray
    """Samples: shape (bricks, channels, 64), uint16 if they fit."""
    weights: DeviceArray | None


@dataclass(frozen=True)
class Level:
    """Cells of one size, as the pruning kernel reads them."""

    lowest_node: DeviceArray
    first_child: DeviceArray
    n_children: int
    listed: Windows


class SlabTables:
    """Queues the making of a slab's tables. ``run`` is its nodes, which ``tree`` numbers from 0."""

    def __init__(
        self, gpu: Gpu, work: Work, migration: DeviceMigration, run: slice, tree: Tree
    ) -> None:
        self._gpu, self._work, self._n_channels = gpu, work, migration.n_channels
        closes = np.zeros(self._n_channels, np.int32)
        closes[np.cumsum(migration.groups) - 1] = migration.condition == "product"
        n_bricks = len(tree.nodes)
        nodes = np.concatenate([tree.nodes, sample_bricks(tree.nodes)])
        nodes += run.start
        # A brick is its own child, so that the last level lists bricks.
        first_child = [np.arange(n_bricks + 1, dtype=np.int32), *tree.first_child]
        lowest = [nodes[:n_bricks, 0]]
        for starts in tree.first_child:
            lowest.append(np.minimum.reduceat(lowest[-1], starts[:-1]))
        self._closes, nodes, *uploaded = work.upload_together(closes, nodes, *lowest, *first_child)

        delays, weights = self._fill(migration, run, nodes)
        ranges = work.empty((len(nodes), self._n_channels, 4), np.int32)
        arguments = delays, delays.itemsize, weights, *ranges.shape[:2], ranges
        self._launch("brick_ranges", LANES * len(nodes) * self._n_channels, *arguments)
        listed = self._list(ranges)
        self.bricks, self.sample = (
            DeviceBricks(
                *(nodes[part], listed.counts[part], listed.windows[part], delays[part]),
                None if weights is None else weights[part],
            )
            for part in (slice(n_bricks), slice(n_bricks, None))
        )
        """Every node, and one node of each brick."""

        self.levels: list[Level] = []
        """From the largest cells to the bricks."""
        for level, starts in enumerate(first_child):
            lowest_node, children = uploaded[level :: len(first_child)]
            if level:
                ranges = self._merged(ranges, children)
                listed = self._list(ranges)
            self.levels.insert(0, Level(lowest_node, children, int(starts[-1]), listed))
        largest = work.download(ranges[: len(lowest[-1])])
        self.widest_spread = int((largest[..., 1] - largest[..., 0]).max())
        """Of the delays of a channel in a cell, in samples."""
        del self._work  # It holds the host's tables.

    def _fill(
        self, migration: DeviceMigration, run: slice, nodes: DeviceArray
    ) -> tuple[DeviceArray, DeviceArray | None]:
        work, shape = self._work, (len(nodes), self._n_channels, BRICK)
        delays = work.empty(shape, np.uint16 if migration.reach < 2**16 else np.int32)
        weights = None if migration.weights is None else work.empty(shape, np.float32)
        fill = partial(self._launch, "fill_bricks", LANES * nodes.size)
        step = 1 + max((run.stop - run.start) // _PIECES, _LEAST_PIECE // self._n_channels)
        for first in range(run.start, run.stop, step):
            piece = slice(first, min(first + step, run.stop))
            given = migration.delays(self._gpu, work, piece)
            fill(
                *(given, given.itemsize),
                None if migration.weights is None else work.upload(migration.weights[piece]),
                *(first, piece.stop - first, self._n_channels, len(nodes), nodes),
                *(delays, delays.itemsize, weights),
            )
            del given  # The next piece takes its memory.
        return delays, weights

    def _merged(self, children: DeviceArray, first_child: DeviceArray) -> DeviceArray:
        shape = len(first_child) - 1, self._n_channels
        ranges = self._work.empty((*shape, 4), np.int32)
        self._launch("cell_ranges", shape[0] * shape[1], children, first_child, *shape, ranges)
        return ranges

    def _list(self, ranges: DeviceArray) -> Windows:
        work, shape = self._work, ranges.shape[:2]
        counts, windows = work.empty(shape[0], np.int32), work.empty((*shape, 4), np.int32)
        weights = work.empty((*shape, 2), np.float32)
        arguments = ranges, self._closes, *shape, counts, windows, weights
        self._launch("list_windows", LANES * shape[0], *arguments)
        return Windows(counts, windows, weights)

    def _launch(self, name: str, n_threads: int, *arguments: object) -> None:
        kernel = self._gpu.kernel("layout", name)
        self._work.launch(kernel, self._gpu.blocks(n_threads, THREADS), THREADS, *arguments)

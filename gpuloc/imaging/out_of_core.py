"""The stack over a whole grid, in bounded memory.

A grid whose delays do not fit is cut into boxes. As many as there is room for stay on the back
end. The delays of the others are read back from disk whenever they are needed or, if the disk is
full too, made again from the travel times. A GPU makes them for itself from the tables of a
1-D model. The result does not depend on the cut.
"""

import logging
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import product
from typing import Any

import numpy as np

from gpuloc.backends.cpu import usable_cores
from gpuloc.backends.host import host_backend
from gpuloc.core.arrays import Float32Array, FloatArray, Int32Array, IntArray
from gpuloc.core.errors import InputError
from gpuloc.core.grid import Box
from gpuloc.core.radial import RadialNodes
from gpuloc.core.stack import Backend, Condition, Migration, Stack
from gpuloc.core.tabled import TabledStacker
from gpuloc.core.time import Clock
from gpuloc.core.times import TravelTimes
from gpuloc.imaging.spill import SpillFile
from gpuloc.traveltime.tabled import node_times

Weigh = Callable[[FloatArray], Float32Array]
SlabShape = tuple[int, int, int]

_INDEX_BYTES, _WEIGHT_BYTES = 1, 13
"""For a node and a phase: a back end's pruning bounds, and a weight while it is being packed."""
_PIECE = 1 << 21
"""Times held as floats at once, by each thread."""
_BUNDLE = 128
_PASSING_SHARE = 6
"""A box that is streamed takes at most one part in this many of the memory."""
_UINT16_MAX = 65535

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Migrations:
    """Makes the delays and weights of any box, a piece at a time."""

    times: TravelTimes
    clock: Clock
    condition: Condition
    groups: tuple[int, ...]
    weigh: Weigh | None
    threads: int

    def migration(self, box: Box, dtype: type[np.integer[Any]]) -> Migration | None:
        """Return a box's migration, or None if its delays overflow the type."""
        shape, n_phases = _shape(box), len(self.times.station_phases)
        delays = np.empty((*shape, n_phases), dtype)

        def fill(task: tuple[Box, slice, TravelTimes]) -> bool:
            piece, columns, times = task
            output = delays[_within(piece, box)][..., columns]
            return host_backend().fill_nodes(node_times(times, piece), output, self.clock.period_s)

        tasks = [(piece, *bundle) for bundle in self._bundles for piece in _pieces(box, bundle[1])]
        with ThreadPoolExecutor(self.threads) as pool:
            if not all(pool.map(fill, tasks) if self.threads > 1 else map(fill, tasks)):
                return None
        weights = self._weights(box, self.weigh) if self.weigh else None
        return Migration(delays.reshape(-1, n_phases), shape, weights, self.condition, self.groups)

    def on_device(
        self, backend: Backend, box: Box, dtype: type[np.integer[Any]]
    ) -> tuple[Stack, IntArray] | None:
        """Return a box's stack and its delays' limits, if the back end makes them from tables."""
        stacker: TabledStacker | None = getattr(backend, "tabled_stack", None)
        corner = (slice(0, 1),) * 3
        if not (stacker and isinstance(node_times(self.times, corner).source, RadialNodes)):
            return None
        weights = self._weights(box, self.weigh) if self.weigh else None
        given = self.clock.period_s, weights, self.condition, self.groups
        return stacker(node_times(self.times, box), *given, most_delay=np.iinfo(dtype).max)

    def _weights(self, box: Box, weigh: Weigh) -> Float32Array:
        weights = np.empty((*_shape(box), len(self.times.station_phases)), np.float32)
        for piece in _pieces(box, self.times):
            part = weights[_within(piece, box)]
            part[...] = weigh(self.times.grid.points(piece)).reshape(part.shape)
        return weights.reshape(-1, weights.shape[-1])

    @cached_property
    def _bundles(self) -> list[tuple[slice, TravelTimes]]:
        """Return a few phases at a time, so that a piece is wide enough to cover stored chunks."""
        runs = _runs(slice(0, len(self.times.station_phases)), _BUNDLE)
        return [(run, self.times.select(range(run.start, run.stop))) for run in runs]


class GridStack:
    """A `core.stack.Stack` over a whole grid. Make one with `open_stack`."""

    earliest: IntArray
    """The least delay of each station-phase."""
    latest: IntArray
    """The greatest."""

    def __init__(self, backend: Backend, migrations: _Migrations, room_bytes: int) -> None:
        self._backend, self._migrations = backend, migrations
        self._grid = migrations.times.grid
        # The farthest nodes are at the corners, unless a slow body lies within.
        nx, ny, nz = (slice(0, None, max(1, count - 1)) for count in self._grid.shape)
        is_short = (
            migrations.times.nodes((nx, ny, nz)).max() <= _UINT16_MAX * migrations.clock.period_s
        )
        if not (
            (is_short and self._load(np.uint16, room_bytes)) or self._load(np.int32, room_bytes)
        ):
            raise InputError(
                "some travel times are not finite, or too long for the sampling rate.",
                remedy="Check the units of the speeds, the grid and the stations.",
            )

    @property
    def resident_share(self) -> float:
        """Return the share of the nodes whose delays are kept."""
        kept = self._boxes[: len(self._resident)]
        return sum(math.prod(_shape(box)) for box in kept) / self._grid.size

    def maximum(
        self,
        features: Float32Array,
        n_samples: int,
        *,
        floor: Float32Array | None = None,
        prune: bool = False,
    ) -> tuple[Float32Array, Int32Array]:
        """Carry the best so far from box to box, as the floor of the next."""
        best, node = np.full(n_samples, -np.inf, np.float32), np.full(n_samples, -1, np.int32)
        if floor is not None and np.isposinf(floor).all():
            return best, node
        for box in range(len(self._boxes)):
            tied = np.nextafter(best, -np.inf)  # A later box may hold a lower node, which wins.
            raised = floor if box == 0 else tied if floor is None else np.maximum(floor, tied)
            value, inner = self._stack(box).maximum(features, n_samples, floor=raised, prune=prune)
            found = self._numbers(self._boxes[box], np.maximum(inner, 0))
            wins = (inner >= 0) & ((value > best) | ((value == best) & (found < node)))
            best[wins], node[wins] = value[wins], found[wins]
        return best, node

    def image(self, features: Float32Array, start: int, stop: int) -> Float32Array:
        image = np.empty(self._grid.shape, np.float32)
        for index, box in enumerate(self._boxes):
            image[box] = self._stack(index).image(features, start, stop).reshape(_shape(box))
        return image.reshape(-1)

    def _load(self, dtype: type[np.integer[Any]], room_bytes: int) -> bool:
        """Cut the grid and keep the boxes that fit. Return False if delays overflow the type."""
        migrations = self._migrations
        needed = node_bytes(len(migrations.times.station_phases), bool(migrations.weigh), dtype)
        self._boxes, n_kept = _divide(self._grid.shape, needed, room_bytes)
        self._resident: list[Stack] = []
        self._streamed: list[Callable[[], Migration | tuple[Stack, IntArray] | None]] = []
        self._shelf = SpillFile()
        limits = []
        for box in self._boxes:
            is_kept = len(self._resident) < n_kept
            on_device = partial(migrations.on_device, self._backend, box, dtype)
            # Weights are quicker to read back than to make again.
            if (is_kept or not migrations.weigh) and (made := on_device()):
                limits.append(made[1])
                self._resident += [made[0]] if is_kept else []
                self._streamed += [] if is_kept else [on_device]
                del made
                continue
            migration = migrations.migration(box, dtype)
            if migration is None:
                return False
            limits.append(_limits(migration.delays))
            if is_kept:
                self._resident.append(self._backend.stack(migration))
            else:
                again = partial(migrations.migration, box, dtype)
                self._streamed.append(_shelved(migration, self._shelf) or again)
            del migration  # Before the next one is made.
        self.earliest, self.latest = _limits(np.concatenate(limits)).astype(np.int64)
        return True

    def _stack(self, index: int) -> Stack:
        if index < len(self._resident):
            return self._resident[index]
        migration = self._streamed[index - len(self._resident)]()
        assert migration is not None
        return migration[0] if isinstance(migration, tuple) else self._backend.stack(migration)

    def _numbers(self, box: Box, inner: IntArray) -> IntArray:
        """Return the grid's numbers of nodes that are numbered within a box."""
        indices = np.unravel_index(inner, _shape(box))
        shifted = tuple(index + part.start for index, part in zip(indices, box, strict=True))
        return np.asarray(np.ravel_multi_index(shifted, self._grid.shape))


def open_stack(
    backend: Backend,
    times: TravelTimes,
    clock: Clock,
    *,
    condition: Condition = "sum",
    groups: tuple[int, ...] = (),
    weigh: Weigh | None = None,
    memory_bytes: int | None = None,
    threads: int | None = None,
) -> GridStack:
    """Return the stack whose delays are the travel times in whole samples, and at least zero.

    ``weigh`` gives the weights (n, station-phases) at points (n, 3). ``memory_bytes`` bounds the
    delays, the weights and the back end's index of them; by default, to half the memory available.
    """
    if memory_bytes is None:
        import psutil

        memory_bytes = psutil.virtual_memory().available // 2
    room_bytes = min(memory_bytes, backend.memory_bytes or memory_bytes)
    threads = threads or min(8, usable_cores())
    migrations = _Migrations(times, clock, condition, groups, weigh, threads)
    stack = GridStack(backend, migrations, room_bytes)
    if stack.resident_share < 1:
        logger.info(
            "The delays do not fit in %.0f MB: %.0f%% are kept, and the rest streamed.",
            room_bytes / 1e6,
            100 * stack.resident_share,
        )
    return stack


def _shelved(migration: Migration, shelf: SpillFile) -> Callable[[], Migration] | None:
    """Return a function that reads a migration back from a shelf, if there is room on it."""
    delays = shelf.put(migration.delays)
    weights = None if migration.weights is None else shelf.put(migration.weights)
    if delays is None or (weights is None and migration.weights is not None):
        return None
    shape, condition, groups = migration.shape, migration.condition, migration.groups
    return lambda: Migration(delays(), shape, weights() if weights else None, condition, groups)


def node_bytes(n_phases: int, weighted: bool, dtype: type[np.integer[Any]] = np.uint16) -> int:
    """Return the memory that one node takes while its delays are kept."""
    return n_phases * (np.dtype(dtype).itemsize + _INDEX_BYTES + _WEIGHT_BYTES * weighted)


def _divide(shape: SlabShape, each_bytes: int, room_bytes: int) -> tuple[list[Box], int]:
    """Return boxes that fill a grid, and how many of them can stay while another passes."""
    whole = (slice(0, shape[0]), slice(0, shape[1]), slice(0, shape[2]))
    room = room_bytes // each_bytes
    if room >= math.prod(shape):
        return [whole], 1
    if room < 1:
        raise InputError(
            f"{max(room_bytes, 0):,} bytes are left for the delays, and one node's "
            f"take {each_bytes:,}.",
            remedy="Allow more memory.",
        )
    boxes = cut(whole, max(1, room // _PASSING_SHARE))
    sizes = [math.prod(_shape(box)) for box in boxes]
    return boxes, int(np.searchsorted(np.cumsum(sizes), room - max(sizes), side="right"))


def cut(box: Box, most_nodes: int) -> list[Box]:
    """Return compact boxes that fill a box, with sides in powers of two, which suit pruning.

    Columns stay whole as long as they can: travel times come fastest by the column.

    >>> [_shape(part) for part in cut((slice(0, 24), slice(0, 8), slice(0, 5)), 700)]
    [(16, 8, 5), (8, 8, 5)]
    """
    sides = list(_shape(box))
    while math.prod(sides) > most_nodes:
        axis = 2 if sides[:2] == [1, 1] else int(sides[1] > sides[0])
        sides[axis] = 2 ** ((sides[axis] - 1).bit_length() - 1)
    return [(x, y, z) for x, y, z in product(*map(_runs, box, sides))]


def _pieces(box: Box, times: TravelTimes) -> list[Box]:
    return cut(box, max(1, _PIECE // len(times.station_phases)))


def _within(piece: Box, box: Box) -> tuple[slice, ...]:
    pairs = zip(piece, box, strict=True)
    return tuple(slice(part.start - whole.start, part.stop - whole.start) for part, whole in pairs)


def _runs(part: slice, length: int) -> Iterator[slice]:
    for start in range(part.start, part.stop, length):
        yield slice(start, min(start + length, part.stop))


def _shape(box: Box) -> SlabShape:
    x, y, z = (part.stop - part.start for part in box)
    return x, y, z


def _limits(delays: Any) -> Any:
    return np.array([delays.min(axis=0), delays.max(axis=0)])

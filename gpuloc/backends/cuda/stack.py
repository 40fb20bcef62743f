"""The gather form: time is cut into chunks, and each is uploaded while the last is searched."""

import math
from collections import deque

import numpy as np

from gpuloc.backends.arguments import checked_features, checked_floor
from gpuloc.backends.cuda.delays import DeviceMigration
from gpuloc.backends.cuda.gpu import N_STREAMS, DeviceArray, Gpu, Work, require_indexable
from gpuloc.backends.cuda.keys import Keys, collect_keys, floor_keys, split_keys
from gpuloc.backends.cuda.layout import slabs
from gpuloc.backends.cuda.search import CHUNK_TILES, TILE, Chunk, PrunedSearch, Rows
from gpuloc.core.arrays import Float32Array, Int32Array, IntArray
from gpuloc.core.device import ResidentRows


class CudaStack:
    """A migration whose delays stay on the GPUs."""

    def __init__(self, gpus: list[Gpu], migration: DeviceMigration) -> None:
        self._n_nodes, self._n_channels = math.prod(migration.shape), migration.n_channels
        self._reach, shares = (
            migration.reach,
            zip(gpus, slabs(migration.shape, len(gpus)), strict=False),
        )
        self._searches = [PrunedSearch(gpu, migration, *share) for gpu, share in shares]
        self._gpus, self._pinned = gpus[: len(self._searches)], gpus[0].pinned

    def maximum(
        self,
        features: Float32Array,
        n_samples: int,
        *,
        floor: Float32Array | None = None,
        prune: bool = False,
    ) -> tuple[Float32Array, Int32Array]:
        rows = self._checked(features, 0, n_samples)
        floor = checked_floor(floor, n_samples)
        floor = np.pad(floor, (0, -len(floor) % TILE), constant_values=np.inf).reshape(-1, TILE)
        keys = floor_keys(floor)
        chunks = _chunks(np.flatnonzero((floor < np.inf).any(axis=1)))

        queued: deque[tuple[IntArray, list[tuple[Work, DeviceArray]]]] = deque()
        for turn, tiles in enumerate(chunks):
            chunk = self._staged(rows, tiles, keys[tiles])
            queued.append((tiles, [s.maximum(chunk, turn, prune=prune) for s in self._searches]))
            while len(queued) >= (N_STREAMS if turn + 1 < len(chunks) else 1):
                done, results = queued.popleft()
                keys[done] = collect_keys(results)

        value, node = split_keys(keys.ravel()[:n_samples])
        value[node < 0] = -np.inf
        return value, node

    def image(self, features: Float32Array, start: int, stop: int) -> Float32Array:
        rows = self._checked(features, start, stop)
        largest = np.full(self._n_nodes, -np.inf, dtype=np.float32)
        image = np.empty_like(largest)
        for first in range(start, stop, CHUNK_TILES * TILE):
            count = int(min(CHUNK_TILES * TILE, stop - first))
            window = self._window(rows, first, math.ceil(count / TILE))
            results = [search.image(window, count) for search in self._searches]
            for search, (work, peaks) in zip(self._searches, results, strict=True):
                search.place(work.download(peaks), image)
            np.maximum(largest, image, out=largest)
        return largest

    def _checked(self, features: Rows, start: int, stop: int) -> Rows:
        """Return rows as they are if the only GPU has them, and else in the host's memory."""
        if (
            isinstance(features, ResidentRows)
            and [getattr(features.whole.device, "gpu", None)] == self._gpus
            and features.shape[0] == self._n_channels
            and 0 <= start <= stop <= features.shape[1] - self._reach
        ):
            return features
        return checked_features(
            features, self._n_channels, start=start, stop=stop, reach=self._reach
        )

    def _staged(self, features: Rows, tiles: IntArray, floor: Keys) -> Chunk:
        first, last = int(tiles[0]), int(tiles[-1])
        chunk = Chunk(
            self._window(features, first * TILE, last + 1 - first),
            self._pinned(tiles.shape, np.int32),
            self._pinned(floor.shape, np.uint64),
        )
        chunk.starts[:], chunk.floor[:] = (tiles - first) * TILE, floor
        return chunk

    def _window(self, features: Rows, start: int, n_tiles: int) -> Rows:
        """Copy what whole tiles read to pinned memory, so that kernels need not check the end."""
        width = n_tiles * TILE + self._reach
        require_indexable(width, "samples", "Use a lower sampling rate.")
        if isinstance(features, ResidentRows):
            first, step = features.columns[start], features.columns.step
            return ResidentRows(features.whole, range(first, first + width * step, step))
        window = self._pinned((self._n_channels, width), np.float32)
        given = features[:, start : start + window.shape[1]]
        window[:, : given.shape[1]] = given
        window[:, given.shape[1] :] = 0
        return window


def _chunks(tiles: IntArray) -> list[IntArray]:
    """Group ascending tile numbers by the upload that they fall in.

    >>> [chunk.tolist() for chunk in _chunks(np.array([5, 36, 37, 900]))]
    [[5, 36], [37], [900]]
    """
    if not tiles.size:
        return []
    return np.split(tiles, np.flatnonzero(np.diff((tiles - tiles[0]) // CHUNK_TILES)) + 1)

"""The scatter form: the ring of frames lives on the GPUs, and only maxima come back."""

import math

import numpy as np

from gpuloc.backends.arguments import checked_features, checked_migration
from gpuloc.backends.cuda.gpu import (
    CONDITION_CODES,
    LANES,
    THREADS,
    WARPS,
    DeviceArray,
    Gpu,
    Work,
    require_indexable,
)
from gpuloc.backends.cuda.keys import Keys, collect_keys, floor_keys, split_keys
from gpuloc.backends.cuda.layout import slabs
from gpuloc.backends.numpy.conditions import count_sums, group_of_channels
from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.stack import Migration

_BATCH = 128
"""Samples added by one launch. The ring has that many slots beyond its open frames."""
_TERMS_A_SAMPLE = 16
"""Gathered terms that take as long as one addition to the ring, which is in global memory."""
_SORTED_AT_ONCE = 1 << 18
"""Delays. Putting them in order of arrival takes the host about 40 bytes each."""


class CudaFrames:
    """A ring of frames, with the nodes shared among the GPUs."""

    def __init__(self, gpus: list[Gpu], migration: Migration) -> None:
        migration, reach = checked_migration(migration)
        n_nodes, self._n_channels = migration.delays.shape
        require_indexable(reach + _BATCH, "frames", "Use a lower sampling rate.")
        self.depth = reach + 1
        shares = zip(gpus, slabs((n_nodes,), len(gpus)), strict=False)
        self._rings = [_Ring(gpu, migration, run, reach) for gpu, (run, _) in shares]
        self._pinned = gpus[0].pinned

    def push(self, samples: Float32Array) -> tuple[Float32Array, Int32Array]:
        samples = checked_features(samples, self._n_channels)
        if not samples.size:
            return split_keys(_no_keys(0))
        batches = self._batches(samples)
        return split_keys(collect_keys([ring.push(batches) for ring in self._rings]))

    def push_image(self, samples: Float32Array) -> Float32Array:
        """Add samples as `push` does; return each node's largest value in the finished frames."""
        batches = self._batches(checked_features(samples, self._n_channels))
        results = [ring.push(batches, by_node=True) for ring in self._rings]
        return split_keys(np.concatenate([work.download(keys) for work, keys in results]))[0]

    def unfinished(self) -> tuple[Float32Array, Int32Array]:
        if self.depth == 1:
            return split_keys(_no_keys(0))
        return split_keys(collect_keys([ring.peek(self.depth - 1) for ring in self._rings]))

    def _batches(self, samples: Float32Array) -> list[Float32Array]:
        batches = []
        for start in range(0, samples.shape[1], _BATCH):
            given = samples[:, start : start + _BATCH]
            batches.append(self._pinned(given.shape, np.float32))
            batches[-1][:] = given
        return batches


class _Ring:
    """The frames of a run of nodes, on one GPU."""

    def __init__(self, gpu: Gpu, migration: Migration, run: slice, reach: int) -> None:
        self._gpu, self._first_node, self._n_nodes = gpu, run.start, run.stop - run.start
        self._n_slots, self._head = reach + _BATCH, 0
        n_planes = count_sums(migration)
        self._layout = CONDITION_CODES[migration.condition], n_planes, self._n_slots
        with gpu.work() as work:
            shape = self._n_nodes, migration.delays.shape[1]
            terms, weights = work.empty((*shape, 2), np.int32), work.empty(shape, np.float32)
            self._tables = (
                terms,
                weights,
                work.upload(group_of_channels(migration).astype(np.int32)),
            )
            self._ring = work.zeros((self._n_nodes, n_planes, self._n_slots), np.float32)
        step = 1 + _SORTED_AT_ONCE // shape[1]
        for first in range(0, self._n_nodes, step):
            nodes = slice(run.start + first, min(run.start + first + step, run.stop))
            with gpu.work() as work:
                for piece, table in zip(
                    _arrival_order(migration, nodes, reach), (terms, weights), strict=True
                ):
                    work.upload(piece, into=table[first : first + step])
            work.wait()

    def push(self, batches: list[Float32Array], by_node: bool = False) -> tuple[Work, DeviceArray]:
        """Queue samples. Return where the best keys of their finished frames, or nodes, will be."""
        with self._gpu.work() as work:
            best = work.upload(_no_keys(sum(batch.shape[1] for batch in batches)))
            peaks = work.upload(_no_keys(self._n_nodes)) if by_node else None
            for index, samples in enumerate([work.upload(batch) for batch in batches]):
                self._scatter(work, samples)
                self._reduce(
                    work, best[index * _BATCH : (index + 1) * _BATCH], peaks, finished=True
                )
                self._head = (self._head + samples.shape[1]) % self._n_slots
        return work, peaks if by_node else best

    def peek(self, n_frames: int) -> tuple[Work, DeviceArray]:
        """Queue the keys so far of the oldest open frames."""
        with self._gpu.work() as work:
            best = work.upload(_no_keys(n_frames))
            self._reduce(work, best, None, finished=False)
        return work, best

    def _scatter(self, work: Work, samples: DeviceArray) -> None:
        terms, weights, planes = self._tables
        for nodes in self._gpu.launches(self._n_nodes, _TERMS_A_SAMPLE * samples.size):
            count = nodes.stop - nodes.start
            work.launch(
                self._gpu.kernel("scatter", "scatter_samples"),
                self._gpu.blocks(count, WARPS),
                THREADS,
                *(samples, *samples.shape, count, terms[nodes], weights[nodes], planes),
                *(*self._layout, self._head, self._ring[nodes]),
            )

    def _reduce(self, work: Work, best: DeviceArray, peaks: DeviceArray, *, finished: bool) -> None:
        work.launch(
            self._gpu.kernel("scatter", "reduce_frames"),
            (math.ceil(len(best) / LANES), self._gpu.blocks(self._n_nodes, WARPS)),
            THREADS,
            *(len(best), finished, self._first_node, self._n_nodes),
            *(*self._layout, self._head, self._ring, best, peaks),
        )


def _arrival_order(migration: Migration, run: slice, reach: int) -> tuple[Int32Array, Float32Array]:
    """Return each node's ``Term`` records and weights: by delay, and with zero weights last."""
    delays = migration.delays[run].astype(np.int32)
    weights = (
        np.ones(delays.shape, np.float32) if migration.weights is None else migration.weights[run]
    )
    channels = np.lexsort((delays, weights == 0))
    leads = reach - np.take_along_axis(delays, channels, axis=1)
    terms = np.stack([channels, leads], axis=2, dtype=np.int32)
    return terms, np.take_along_axis(weights, channels, axis=1)


def _no_keys(n_frames: int) -> Keys:
    return floor_keys(np.full(n_frames, -np.inf, dtype=np.float32))

"""The misfit of arrival times, for a whole batch of events in one launch."""

import math

import numpy as np

from gpuloc.backends.arguments import checked_picks, checked_times
from gpuloc.backends.cuda.gpu import DeviceArray, Gpu, Work
from gpuloc.backends.cuda.keys import collect_keys, split_keys
from gpuloc.backends.cuda.layout import run_starts, slabs
from gpuloc.core.arrays import Float32Array, Int32Array
from gpuloc.core.stack import Norm

_THREADS = 128
_TERMS_A_PICK = 64
"""Gathered terms that take as long as a pick at a node, with the passes of a median."""


class CudaMisfit:
    """Travel times that stay on the GPUs. Every node is evaluated, whatever ``prune`` says."""

    def __init__(self, gpus: list[Gpu], times_s: Float32Array, shape: tuple[int, int, int]) -> None:
        times_s = checked_times(times_s, shape)
        n_nodes, self._n_phases = times_s.shape
        shares = zip(gpus, slabs((n_nodes,), len(gpus)), strict=False)
        self._slabs = [_Slab(gpu, times_s, run) for gpu, (run, _) in shares]

    def minimum(
        self, arrivals: Float32Array, weights: Float32Array, norm: Norm, *, prune: bool = True
    ) -> tuple[Float32Array, Int32Array]:
        arrivals, weights = checked_picks(arrivals, weights, norm, self._n_phases)
        if not len(arrivals):
            return np.empty(0, dtype=np.float32), np.empty(0, dtype=np.int32)
        results = [slab.minimum(arrivals, weights, norm) for slab in self._slabs]
        negated, node = split_keys(collect_keys(results))
        return -negated, node

    def volume(self, arrivals: Float32Array, weights: Float32Array, norm: Norm) -> Float32Array:
        arrivals, weights = checked_picks([arrivals], [weights], norm, self._n_phases)
        results = [slab.volume(arrivals, weights, norm) for slab in self._slabs]
        return np.concatenate([work.download(volume) for work, volume in results])


class _Slab:
    """The times of a run of nodes, on one GPU."""

    def __init__(self, gpu: Gpu, times_s: Float32Array, run: slice) -> None:
        self._gpu, self._first_node, self._n_nodes = gpu, run.start, run.stop - run.start
        self._blocks = math.ceil(self._n_nodes / _THREADS)
        with gpu.work() as work:
            self._times = work.upload(times_s[run].T)
        work.wait()

    def minimum(
        self, arrivals: Float32Array, weights: Float32Array, norm: Norm
    ) -> tuple[Work, DeviceArray]:
        """Queue a batch. A block keeps its times in cache for as many events as it can."""
        with self._gpu.work() as work:
            best = work.zeros(len(arrivals), np.uint64)
            first_picks = work.upload(run_starts(weights > 0))
            picks = _picks(work, arrivals, weights)
            for run in self._gpu.launches(len(best), _TERMS_A_PICK * self._times.size):
                n_events = run.stop - run.start
                rows = math.ceil(self._gpu.blocks(self._blocks * n_events) / self._blocks)
                work.launch(
                    self._gpu.kernel("misfit", "misfit_minimum"),
                    (self._blocks, rows),
                    _THREADS,
                    *(self._times, self._first_node, self._n_nodes, norm == "l1", n_events),
                    *(first_picks[run.start :], *picks, best[run]),
                )
        return work, best

    def volume(
        self, arrivals: Float32Array, weights: Float32Array, norm: Norm
    ) -> tuple[Work, DeviceArray]:
        with self._gpu.work() as work:
            picks, volume = _picks(work, arrivals, weights), work.empty(self._n_nodes, np.float32)
            arguments = self._times, self._n_nodes, norm == "l1", len(picks[0]), *picks, volume
            work.launch(
                self._gpu.kernel("misfit", "misfit_volume"), self._blocks, _THREADS, *arguments
            )
        return work, volume


def _picks(work: Work, arrivals: Float32Array, weights: Float32Array) -> list[DeviceArray]:
    """Upload the phase, arrival and weight of each pick, so that a missing one costs nothing."""
    picked = weights > 0
    station_phases = np.nonzero(picked)[1].astype(np.int32)
    return [work.upload(column) for column in (station_phases, arrivals[picked], weights[picked])]

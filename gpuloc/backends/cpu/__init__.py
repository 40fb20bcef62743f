"""The tuned back end: the threaded, vectorised C++ in kernels/cpu."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gpuloc.backends.compiled.model import CompiledModel
from gpuloc.backends.cpu import resampling
from gpuloc.backends.cpu.adapters import CpuFrames, CpuMisfit, CpuStack
from gpuloc.backends.cpu.beams import beam_energies, beam_maxima
from gpuloc.backends.cpu.builds import instruction_sets, kernels
from gpuloc.backends.cpu.correlation import CpuCorrelator
from gpuloc.backends.cpu.device import CpuDevice
from gpuloc.core.arrays import Float32Array, FloatArray, Int32Array, IntArray
from gpuloc.core.beams import Beams
from gpuloc.core.block import Block
from gpuloc.core.powers import MeanPowers, PowerRuns
from gpuloc.core.radial import NodeTimes, RadialNodes, RadialTable
from gpuloc.core.resampling import Resampling
from gpuloc.core.stack import Migration


def filter_sections(sections: FloatArray, samples: FloatArray, state: FloatArray) -> None:
    """Run sections (n, 6) over samples (rows, k) from a state (rows, n, 2), both in place."""
    if samples.ndim != 2 or state.shape != (len(samples), len(sections), 2):
        raise ValueError("the state does not fit the samples and the sections")
    kernels().filter_sections(sections, samples, state)


def usable_cores() -> int:
    """Return how many cores this process may run on, which a batch system may have limited."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class CpuBackend:
    """Runs the kernels on every usable core with the best instruction set, unless told which."""

    name = "cpu"
    memory_bytes = None

    def __init__(self, threads: int | None = None, instruction_set: str | None = None) -> None:
        instruction_set = instruction_set or instruction_sets()[0]
        self._kernels = kernels(instruction_set)
        self._threads = threads or usable_cores()
        self.device = CpuDevice(self._kernels, self._threads)
        self.model = CompiledModel(self.device)
        plural = "s" if self._threads > 1 else ""
        self.description = f"{instruction_set}, {self._threads} thread{plural}"

    def mean_powers(
        self, runs: PowerRuns, exponents: Sequence[int], shape: tuple[int, int, int]
    ) -> MeanPowers:
        return self.device.mean_powers(runs, exponents, shape)

    def flat_stretches(self, block: Block, fewest: IntArray) -> IntArray:
        """Do as `gpuloc.backends.numpy.powers.flat_stretches` does."""
        segments = np.array([block.first, block.first + block.length, fewest], np.int64).T.copy()
        is_inside = (block.first >= 0) & (segments[:, 1] <= len(block.samples))
        if not np.all(is_inside & (block.length > 0) & (fewest > 1)):
            raise ValueError("the segments do not fit the samples")
        found = self._kernels.flat_stretches(block.samples, segments)
        return np.array(found, np.int64).reshape(-1, 2)

    def resample(self, task: Resampling) -> Float32Array:
        return resampling.resample(self._kernels, task, self._threads)

    def convolve_rows(self, samples: Float32Array, filters: FloatArray) -> Float32Array:
        return resampling.convolve_rows(self._kernels, samples, filters, self._threads)

    def inverse_norms(self, samples: Float32Array, length: int) -> Float32Array:
        return resampling.inverse_norms(self._kernels, samples, length, self._threads)

    def fill_nodes(self, times: NodeTimes, output: NDArray[Any], period_s: float = 1.0) -> bool:
        """Write float32 seconds, or uint16 or int32 delays; return False if one does not fit."""
        if not output.size:
            return True
        is_dense = output.shape[3] == 1 or output.strides[3] == output.itemsize
        if (output.shape, len(times.added_s)) != (times.shape, times.shape[3]) or not is_dense:
            raise ValueError("the output does not fit the times")
        source, rest = times.source, (times.added_s, period_s, output, self._threads)
        if isinstance(source, RadialNodes):
            x_m, y_m, _ = source.axes_m
            return self._kernels.fill_from_table(source.table, x_m, y_m, source.down2(), *rest)
        return self._kernels.fill_from_times(source, *rest)

    def radial_at(
        self, table: RadialTable, points_m: FloatArray, gradient: bool = False
    ) -> FloatArray:
        """Return the times (n, station-phases) from points (n, 3), or their gradients (..., 3)."""
        points_m = np.ascontiguousarray(points_m, float)
        if points_m.shape[1:] != (3,):
            raise ValueError(f"points have shape {points_m.shape}, not (n, 3)")
        shape = len(points_m), len(table.stations_m)
        output = np.empty((*shape, 3) if gradient else shape)
        self._kernels.radial_at(table, points_m, output)
        return output

    def stack(self, migration: Migration) -> CpuStack:
        return CpuStack(self._kernels, migration, self._threads)

    def frames(self, migration: Migration) -> CpuFrames:
        return CpuFrames(self._kernels, migration, self._threads)

    def beam_energies(self, beams: Beams) -> Float32Array:
        return beam_energies(self._kernels, beams, self._threads)

    def beam_maxima(self, beams: Beams) -> tuple[Float32Array, Int32Array]:
        return beam_maxima(self._kernels, beams, self._threads)

    def misfit(self, times_s: Float32Array, shape: tuple[int, int, int]) -> CpuMisfit:
        return CpuMisfit(self._kernels, times_s, shape, self._threads)

    def correlator(self, waveforms: Float32Array, scales: Float32Array) -> CpuCorrelator:
        return CpuCorrelator(self._kernels, waveforms, scales, self._threads)

"""The kernels that are shared with CUDA, with one thread for a warp."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpuloc.backends.arguments import check_runs
from gpuloc.core.powers import MeanPowers, PowerRuns, power_type

_VALUES_A_THREAD = 50_000
"""Fewer do not repay a thread's start."""


class CpuDevice:
    def __init__(self, kernels: ModuleType, threads: int) -> None:
        self._kernels, self._threads = kernels, threads

    def warps(self, n_items: int, item_size: int) -> int:
        return max(1, min(self._threads, n_items, n_items * item_size // _VALUES_A_THREAD))

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        return np.empty(shape, dtype)

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
        return np.zeros(shape, dtype)

    def upload(self, array: NDArray[Any]) -> NDArray[Any]:
        return array if array.flags.carray else np.array(array, order="C")

    def download(self, array: NDArray[Any]) -> NDArray[Any]:
        return array

    def mean_powers(
        self, runs: PowerRuns, exponents: Sequence[int], shape: tuple[int, int, int]
    ) -> MeanPowers:
        check_runs(runs, exponents, shape)
        powers = np.empty((len(exponents), *shape), power_type(exponents))
        given = runs.samples, *runs.tables(), runs.sections, runs.state, exponents
        self._kernels.fill_powers(*given, powers, self._threads)
        return powers

    def run(self, kernel: str, warps: int, *arguments: Any) -> None:
        getattr(self._kernels, kernel.partition(".")[2])(warps, *arguments)

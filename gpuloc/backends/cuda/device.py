"""The kernels that are shared with the CPU, on one GPU."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from gpuloc.backends.cuda.gpu import LANES, Gpu
from gpuloc.backends.cuda.powers import queue_powers
from gpuloc.core.device import DeviceArray
from gpuloc.core.powers import PowerRuns


class CudaDevice:
    """All its work is queued on one stream, so threads that read ahead can share it."""

    def __init__(self, gpu: Gpu) -> None:
        self.gpu = gpu

    def warps(self, n_items: int, item_size: int) -> int:
        return max(1, self.gpu.blocks(n_items))

    def empty(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        with self.gpu.work() as work:
            return work.empty(shape, dtype)

    def zeros(self, shape: int | tuple[int, ...], dtype: DTypeLike) -> DeviceArray:
        with self.gpu.work() as work:
            return work.zeros(shape, dtype)

    def upload(self, array: NDArray[Any]) -> DeviceArray:
        """The driver has taken its copy of ordinary memory by the time that this returns."""
        with self.gpu.work() as work:
            return work.upload(array)

    def download(self, array: DeviceArray) -> NDArray[Any]:
        with self.gpu.work() as work:
            return work.download(array)

    def mean_powers(
        self, runs: PowerRuns, exponents: Sequence[int], shape: tuple[int, int, int]
    ) -> DeviceArray:
        return queue_powers(self.gpu, runs, exponents, shape)[0]

    def run(self, kernel: str, warps: int, *arguments: Any) -> None:
        file, _, name = kernel.partition(".")
        given = (np.float64(a) if isinstance(a, float) else a for a in arguments)
        with self.gpu.work() as work:
            work.launch(self.gpu.kernel(file, name), warps, LANES, *given)

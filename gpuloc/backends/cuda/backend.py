"""Finding the GPUs, and proving that they run kernels."""

from collections import Counter

import numpy as np

from gpuloc.backends.cuda.correlation import CudaCorrelator
from gpuloc.backends.cuda.frames import CudaFrames
from gpuloc.backends.cuda.gpu import Gpu
from gpuloc.backends.cuda.misfit import CudaMisfit
from gpuloc.backends.cuda.stack import CudaStack
from gpuloc.core.arrays import Float32Array
from gpuloc.core.errors import GpulocError, require
from gpuloc.core.stack import Migration


class CudaBackend:
    """Shares the nodes among the GPUs that ``CUDA_VISIBLE_DEVICES`` leaves visible."""

    name = "cuda"

    def __init__(self) -> None:
        cupy = require("cupy", "cuda12")
        try:
            count = cupy.cuda.runtime.getDeviceCount()
            self._gpus = [Gpu(cupy, index) for index in range(count)]
            for gpu in self._gpus:
                _probe(gpu)
        except (RuntimeError, OSError) as error:  # of the driver, or of loading NVRTC
            raise GpulocError(f"CuPy cannot use a GPU ({error}).") from error
        if not self._gpus:
            raise GpulocError("CuPy finds no GPU.")

    @property
    def description(self) -> str:
        kinds = Counter(gpu.description for gpu in self._gpus)
        return ", ".join(f"{count} × {kind}" for kind, count in kinds.items())

    @property
    def memory_bytes(self) -> int:
        """Half of what is free: features, their running maxima and work lists need the rest."""
        return min(gpu.free_bytes() for gpu in self._gpus) * len(self._gpus) // 2

    def stack(self, migration: Migration) -> CudaStack:
        return CudaStack(self._gpus, migration)

    def frames(self, migration: Migration) -> CudaFrames:
        return CudaFrames(self._gpus, migration)

    def misfit(self, times_s: Float32Array, shape: tuple[int, int, int]) -> CudaMisfit:
        return CudaMisfit(self._gpus, times_s, shape)

    def correlator(self, waveforms: Float32Array, scales: Float32Array) -> CudaCorrelator:
        return CudaCorrelator(self._gpus, waveforms, scales)


def _probe(gpu: Gpu) -> None:
    """Compile and launch, for a driver alone does not show that either works."""
    tiny = np.finfo(np.float32).smallest_subnormal
    with gpu.work() as work:
        narrow = work.upload(np.array([0, tiny, 0, 2], dtype=np.float32))
        wide = work.empty(4, np.float32)
        work.launch(gpu.kernel("prune", "double_span"), 1, 32, narrow, 1, 1, 4, wide)
    if work.download(wide).tolist() != [tiny, tiny, 2, 2]:
        raise GpulocError(f"GPU {gpu.index} ({gpu.description}) ran a test kernel wrongly.")

"""Finding the GPUs, and keeping those that run every kernel rightly."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

from gpuloc.backends.arguments import checked_migration
from gpuloc.backends.check import cause_of, check_backend
from gpuloc.backends.compiled.model import CompiledModel
from gpuloc.backends.cuda.beams import beam_energies, beam_maxima
from gpuloc.backends.cuda.correlation import CudaCorrelator
from gpuloc.backends.cuda.delays import OVERFLOWED, DeviceMigration, RadialDelays
from gpuloc.backends.cuda.device import CudaDevice
from gpuloc.backends.cuda.fourier import CudaFourier
from gpuloc.backends.cuda.frames import CudaFrames
from gpuloc.backends.cuda.gpu import Gpu
from gpuloc.backends.cuda.library import import_cupy
from gpuloc.backends.cuda.misfit import CudaMisfit
from gpuloc.backends.cuda.powers import queue_powers
from gpuloc.backends.cuda.stack import CudaStack
from gpuloc.core.arrays import Float32Array, Int32Array, IntArray
from gpuloc.core.beams import Beams
from gpuloc.core.errors import GpulocError
from gpuloc.core.powers import MeanPowers, PowerRuns
from gpuloc.core.radial import NodeTimes, RadialNodes
from gpuloc.core.stack import Condition, Migration

logger = logging.getLogger(__name__)


class CudaBackend:
    """Shares the nodes among some GPUs. `open_gpus` finds them."""

    name = "cuda"

    def __init__(self, gpus: Sequence[Gpu], left_out: Sequence[str] = ()) -> None:
        self._gpus, self._left_out = list(gpus), left_out
        self.device = CudaDevice(self._gpus[0])
        self.model = CompiledModel(self.device)
        self.fourier = CudaFourier(self._gpus[0])

    @property
    def description(self) -> str:
        kinds = Counter(gpu.description for gpu in self._gpus)
        used = ", ".join(f"{count} × {kind}" for kind, count in kinds.items())
        return "; not ".join([used, *self._left_out])

    @property
    def memory_bytes(self) -> int:
        """Half of what is free: the rows, their running maxima and work lists need the rest."""
        return min(gpu.free_bytes() for gpu in self._gpus) * len(self._gpus) // 2

    def mean_powers(
        self, runs: PowerRuns, exponents: Sequence[int], shape: tuple[int, int, int]
    ) -> MeanPowers:
        powers, states = queue_powers(self._gpus[0], runs, exponents, shape)
        runs.state[:] = self.device.download(states)
        return self.device.download(powers)

    def stack(self, migration: Migration) -> CudaStack:
        return CudaStack(self._gpus, DeviceMigration.of(*checked_migration(migration)))

    def tabled_stack(
        self,
        times: NodeTimes,
        period_s: float,
        weights: Float32Array | None = None,
        condition: Condition = "sum",
        groups: tuple[int, ...] = (),
        *,
        most_delay: int = OVERFLOWED,
    ) -> tuple[CudaStack, IntArray] | None:
        """See `core.tabled.TabledStacker`."""
        assert isinstance(times.source, RadialNodes)
        delays, shape = RadialDelays(times.source, times.added_s, period_s), times.shape[:3]
        limits = delays.limits(self._gpus[0], math.prod(shape))
        if limits.max() > min(most_delay, OVERFLOWED - 1):
            return None
        ends = DeviceMigration.of(
            *checked_migration(Migration(limits, None, None, condition, groups))
        )
        migration = replace(ends, delays=delays, shape=shape, weights=weights)
        return CudaStack(self._gpus, migration), limits

    def frames(self, migration: Migration) -> CudaFrames:
        return CudaFrames(self._gpus, migration)

    def beam_energies(self, beams: Beams) -> Float32Array:
        return beam_energies(self._gpus, beams)

    def beam_maxima(self, beams: Beams) -> tuple[Float32Array, Int32Array]:
        return beam_maxima(self._gpus, beams)

    def misfit(self, times_s: Float32Array, shape: tuple[int, int, int]) -> CudaMisfit:
        return CudaMisfit(self._gpus, times_s, shape)

    def correlator(self, waveforms: Float32Array, scales: Float32Array) -> CudaCorrelator:
        return CudaCorrelator(self._gpus, waveforms, scales)


def open_gpus() -> CudaBackend:
    """Return the back end on each GPU that ``CUDA_VISIBLE_DEVICES`` shows and that passes."""
    cupy = import_cupy()
    try:
        count = cupy.cuda.runtime.getDeviceCount()
    except RuntimeError as error:
        raise GpulocError(f"CuPy cannot list the GPUs ({error}).") from error
    gpus, left_out = [], []
    for index in range(count):
        try:
            gpu = Gpu(cupy, index)
            check_backend(CudaBackend([gpu]))
            gpus.append(gpu)
        except Exception as error:  # the driver and NVRTC raise types of their own
            left_out.append(f"GPU {index} ({cause_of(error).removesuffix('.')})")
    if not gpus:
        raise GpulocError(f"cannot use {', '.join(left_out)}." if count else "CuPy finds no GPU.")
    for each in left_out:
        logger.warning("Leaving out %s.", each)
    return CudaBackend(gpus, left_out)

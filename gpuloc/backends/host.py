"""The back end for work whose results are wanted in the host's memory."""

from functools import cache

from gpuloc.backends.cpu import CpuBackend
from gpuloc.backends.numpy import NumpyBackend
from gpuloc.core.errors import GpulocError

HostBackend = CpuBackend | NumpyBackend


@cache
def host_backend(threads: int = 1) -> HostBackend:
    """Return the compiled kernels or, where there are none, NumPy. They agree but for rounding."""
    try:
        return CpuBackend(threads)
    except GpulocError:
        return NumpyBackend()

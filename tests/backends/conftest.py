import pytest

from gpuloc.backends.cpu import CpuBackend, instruction_sets
from gpuloc.backends.numpy import NumpyBackend

CPU_BUILDS = [f"cpu-{name}" for name in instruction_sets()]


@pytest.fixture(scope="session", params=["numpy", *CPU_BUILDS, "cuda"])
def backend(request):
    """Each back end in turn. `cuda` is a real GPU if there is one, or else the host stand-in."""
    if request.param == "cuda":
        from gpuloc.backends.cuda import CudaBackend
        from tests.cuda.device import cuda_device

        with cuda_device():
            return CudaBackend()
    if request.param in CPU_BUILDS:
        return CpuBackend(3, request.param.removeprefix("cpu-"))
    return NumpyBackend()

import pytest

from gpuloc.backends.cpu import CpuBackend, instruction_sets
from gpuloc.backends.numpy import NumpyBackend

CPU_BUILDS = [f"cpu-{name}" for name in instruction_sets()]


@pytest.fixture(scope="session", params=["numpy", *CPU_BUILDS, "cuda"])
def backend(request):
    """Each back end in turn. `cuda` is a real GPU if there is one, or else the host's."""
    if request.param == "cuda":
        from gpuloc.backends.cuda import open_gpus
        from tests.cuda.device import cuda_device

        with cuda_device():
            return open_gpus()
    if request.param in CPU_BUILDS:
        return CpuBackend(3, request.param.removeprefix("cpu-"))
    return NumpyBackend()

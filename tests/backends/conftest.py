import pytest

from gpuloc.backends.numpy import NumpyBackend


@pytest.fixture(scope="session", params=["numpy", "cuda"])
def backend(request):
    """Each back end in turn. `cuda` is a real GPU if there is one, or else the host stand-in."""
    if request.param == "cuda":
        from gpuloc.backends.cuda import CudaBackend
        from tests.cuda import cuda_device

        with cuda_device():
            return CudaBackend()
    return NumpyBackend()

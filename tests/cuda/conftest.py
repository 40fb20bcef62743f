import shutil

import pytest

from gpuloc.backends.cuda import compiler, open_gpus
from gpuloc.backends.cuda.gpu import Gpu
from tests.cuda.device import cuda_device, host_gpus

collect_ignore = ["in_worker.py"]  # Importing it gives a process its GPU for good.


@pytest.fixture(scope="module")
def backend():
    with cuda_device():
        return open_gpus()


@pytest.fixture
def machine():
    """The host's two GPUs."""
    with host_gpus() as machine:
        yield machine


@pytest.fixture
def cupy(machine):
    import cupy

    return cupy


@pytest.fixture
def gpu(cupy):
    return Gpu(cupy, 0)


@pytest.fixture
def kernels(tmp_path, monkeypatch):
    """A copy of the kernels' folder, which is used in its place."""
    folder = shutil.copytree(compiler.kernel_folder(), tmp_path / "kernels")
    monkeypatch.setattr(compiler, "kernel_folder", lambda: folder)
    return folder
